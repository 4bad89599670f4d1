"""Figures 5.5 to 5.15 of Zhao's dissertation: the optimal control of visceral leishmaniasis."""

from pathlib import Path

import epidsl

CASES = {
    "equal_costs": {},
    "dear_dog_protection": {"B1": 100},
    "dear_spraying": {"B2": 100},
    "dear_personal_protection": {"B3": 100},
    "little_personal_protection": {"u3_max": 0.1},
}
OUTCOMES = ["E_h", "I_h", "I_f"]


def draw(folder: Path) -> None:
    model = epidsl.load("leishmaniasis")
    for number, (case, values) in zip(range(5, 15, 2), CASES.items(), strict=True):
        result = model.set(**values).control()
        changed = "".join(f", {name} = {value}" for name, value in values.items())
        result.attrs["title"] = (
            f"Leishmaniasis under optimal control{changed}: J = {result.objective:.1f}"
        )
        figure = epidsl.plot(result, names=OUTCOMES)
        figure.savefig(folder / f"leishmaniasis_5.{number}-5.{number + 1}_{case}.png")
    culling = model.sweep(d_d=[0.01, 0.05, 0.1]).simulate()
    culling.attrs["title"] = "Culling infectious dogs, with no other control"
    figure = epidsl.plot(culling, names=["I_d", "I_f", "E_h"])
    figure.savefig(folder / "leishmaniasis_5.15_culling.png")
