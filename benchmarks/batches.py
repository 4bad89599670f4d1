"""A sweep of a million members that keeps one output."""

import sys

import numpy as np

import epidsl
from harness import cold, report, report_value, seconds

SWEPT = {
    "rabies_game": ("beta", "I", 2),
    "monkeypox": ("beta_ss", "I_s", 0.5),
    "leishmaniasis": ("b_fd", "E_h", 30),
}


def sweep(model: epidsl.Model, name: str, members: int) -> None:
    parameter, output, time = SWEPT[name]
    values = model.parameters[parameter] * np.linspace(0.5, 1.5, members)
    result = model.sweep(**{parameter: values}).simulate([time], keep=[output])
    alone = model.set(**{parameter: values[-1]}).simulate([time], backend="scipy")
    np.testing.assert_allclose(result[output][-1], alone[output], rtol=1e-6)


if sys.argv[1:]:
    sweep(epidsl.load(sys.argv[1]), sys.argv[1], 10**6)
else:
    for name in SWEPT:
        model = epidsl.load(name)
        few, many = (seconds(lambda m=model, x=name, n=n: sweep(m, x, n)) for n in (10**5, 10**6))
        report(f"A million members, {name}", many, few, "100,000", 11)
        report_value("Its memory", cold([sys.executable, __file__, name], 1)[1], "GB", 1)
