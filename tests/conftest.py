import os

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the test workers share the cores
    os.environ.setdefault(variable, "1")

import epidsl  # noqa: E402


@pytest.fixture(params=epidsl.backends())
def backend(request):
    return request.param
