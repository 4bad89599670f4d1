"""How often 95% intervals hold the true value, on data that SciPy and NumPy simulate."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epidsl
from harness import report_value

REPEATS = 500
PEOPLE = 100_000
TRUTH = {"beta": 0.5, "gamma": 0.25, "I0": 10, "rho": 0.4, "k": 15}

MODEL = f"""
time 0 to 100 days
parameters {{
  N = {PEOPLE}; beta = 1 in [0, inf]; gamma = 0.1 in [0, inf]; I0 = 1 in [0, N]
  rho = 0.8 in [0, 1]; k = 5 in [0, inf]
}}
compartments {{ S = N - I0; I = I0; R }}
flows {{ infection: S -> I at beta * I / N; I -> R at gamma }}
fit {{
  estimate beta, gamma, I0, rho, k
  observe "cases" ~ NegBinomial(rho * new(infection), k)
  observe "positive" ~ Binomial(200, I / N)
}}
"""


def coverage(step: int) -> None:
    days = np.arange(step, 101.0, step)
    beta, gamma, first, rho, k = truth = np.array(list(TRUTH.values()))

    def rates(_: float, y: np.ndarray) -> list[float]:
        infection = beta * y[0] * y[1] / PEOPLE
        return [-infection, infection - gamma * y[1]]

    start = [PEOPLE - first, first]
    susceptible, infected = solve_ivp(rates, (0, 100), start, t_eval=days, rtol=1e-11, atol=1e-9).y
    expected = -rho * np.diff(susceptible, prepend=start[0])
    model, random, fits = epidsl.loads(MODEL), np.random.default_rng(0), []
    for _ in range(REPEATS):
        cases = random.negative_binomial(k, k / (k + expected))
        positive = random.binomial(200, infected / PEOPLE)
        result = model.fit(pd.DataFrame({"day": days, "cases": cases, "positive": positive}))
        assert result["converged"]
        fits.append([result[name].values for name in ("estimate", "lower", "upper")])
    estimates, lower, upper = np.swapaxes(fits, 0, 1)
    misses = 100 * ((truth < lower) | (truth > upper)).mean(axis=0)
    biases = 100 * np.abs(np.median(estimates, axis=0) / truth - 1)
    most = 5 + 300 * np.sqrt(0.05 * 0.95 / REPEATS)  # three standard errors above 5%
    for name, missed, bias in zip(TRUTH, misses, biases, strict=True):
        report_value(f"95% intervals that miss `{name}`, {len(days)} rows", missed, "%", most)
        report_value(f"Median estimate of `{name}`, off by", bias, "%", None)


if __name__ == "__main__":
    warnings.simplefilter("ignore", epidsl.EpiWarning)
    for days_between_rows in (1, 2):
        coverage(days_between_rows)
