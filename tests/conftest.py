import os
import signal

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the test workers share the cores
    os.environ.setdefault(variable, "1")

# A shell's background job ignores Ctrl-C, and so would the runs that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

import epidsl  # noqa: E402


@pytest.fixture(params=epidsl.backends())
def backend(request):
    return request.param
