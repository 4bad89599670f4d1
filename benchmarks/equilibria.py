"""All equilibria, and whole bifurcation diagrams, in units of one simulation of the same model."""

import numpy as np

import epidsl
from harness import report, seconds

GROUPS = """
time 0 to 365
index a = 1..100
parameters { size[a] = 100 * a; beta[a] = 0.5 + 0.03 * a }
compartments { S[a] = 0.99 * size[a]; E[a]; I[a] = 0.01 * size[a]; R[a] }
infected E, I
let N[a] = S[a] + E[a] + I[a] + R[a]
flows {
  S[a] -> E[a] at beta[a] * (0.9 * I[a] / N[a] + 0.1 * sum(I) / sum(N))
  E[a] -> I[a] at 1
  I[a] -> R[a] at 1
  R[a] -> S[a] at 0.1
}
"""


def main() -> None:
    model = epidsl.load("leishmaniasis").scenario("backward")
    for backend in ("auto", "scipy"):
        found = model.equilibria(backend=backend)["I_d"]
        np.testing.assert_allclose(found, [0, 135.6595715, 628.5017788], rtol=1e-9)
        report(
            f"All equilibria of 12 states ({backend})",
            seconds(lambda backend=backend: model.equilibria(backend=backend)),
            seconds(lambda backend=backend: model.simulate(backend=backend)),
            "one simulation",
            100,
        )
    one = seconds(model.simulate)
    swept = model.sweep(beta_fd=np.linspace(0.3, 0.7, 200))
    report("The same, for each of 200", seconds(swept.equilibria) / 200, one, "one simulation", 100)
    diagram = seconds(lambda: model.bifurcation("beta_fd", 0.3, 0.7))
    report("Its bifurcation diagram", diagram, one, "one simulation", None)
    large = epidsl.loads(GROUPS)
    assert large.equilibria()["stable"].values.tolist() == [False, True]
    ours = seconds(large.equilibria, budget=0)
    report("All equilibria of 400 states", ours, seconds(large.simulate), "one simulation", None)


if __name__ == "__main__":
    main()
