"""R0 over a large batch, beside simulations of the same model; and R0 of a large model."""

import sys

import numpy as np

import epidsl
from harness import cold, report, report_value, seconds

LARGE = """
index group = 1..1000
parameters { beta = 0.3; sigma = 0.5; gamma = 0.2; mu = 1e-4
  C[a in group, b in group] = exp(-abs(a - b) / 50) / 100 }
compartments { S[group] = 500; E[group]; I[group] = 1; R[group] }
infected E, I
let N[a in group] = S[a] + E[a] + I[a] + R[a]
flows {
  outside -> S[a] total 1000 * mu
  S[a] -> E[a] at beta * sum(C[a, b] * I[b] / N[b] for b in group)
  E[a] -> I[a] at sigma
  I[a] -> R[a] at gamma
  S[a], E[a], I[a], R[a] -> outside at mu
}
"""


def batch(name: str, model: epidsl.Model, parameter: str, power: float) -> None:
    """R0 goes as `parameter` to this power, in the first cycle."""
    base = model.parameters[parameter]
    many, few = (
        model.sweep(**{parameter: base * np.linspace(0.5, 1.5, n)}) for n in (10_000, 1000)
    )
    expected = float(model.r0().R0_cycle[0]) * np.linspace(0.5, 1.5, 10_000) ** power
    np.testing.assert_allclose(many.r0().R0_cycle[:, 0], expected, rtol=1e-9)
    work = f"R0 of 10,000 parameter sets, {name}"
    report(work, seconds(many.r0), seconds(few.simulate), "1,000 simulations in one batch", 1)


def large() -> None:
    model = epidsl.loads(LARGE)
    found = float(model.r0().R0)
    mixing = np.linalg.eigvalsh(model.parameters["C"])[-1]
    np.testing.assert_allclose(found, 0.3 * mixing * 0.5 / (0.5001 * 0.2001), rtol=1e-9)


if __name__ == "__main__":
    if sys.argv[1:] == ["large"]:
        large()
    else:
        elapsed, memory = cold([sys.executable, __file__, "large"], repeats=1)
        report_value("R0 with 2,000 infected states that all mix, memory", memory, "GB", 1)
        report_value("The same, in a fresh process", elapsed, "s", None)
        batch("leishmaniasis", epidsl.load("leishmaniasis").scenario("backward"), "beta_fd", 0.5)
        batch("monkeypox", epidsl.load("monkeypox"), "beta_ss", 1)
        batch("rotavirus", epidsl.load("rotavirus"), "Lambda", 1)
