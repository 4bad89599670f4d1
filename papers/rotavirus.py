"""Aquiningoc, Babac and Morales: two vaccines against rotavirus."""

from pathlib import Path

import numpy as np

import epidsl
from papers._games import BLUE, only, panels, reproduction_curve, save


def draw(folder: Path) -> None:
    model = epidsl.load("rotavirus")
    figure, (left, right) = panels(2)
    reproduction_curve(left, model, "g", np.linspace(0, 1.5, 600), color=BLUE)
    reproduction_curve(right, model, "p", np.linspace(0, 1, 21), color=BLUE)
    left.set(xlabel="$g$, Rotarix rate per day", yscale="log")
    right.set(xlabel="$p$, share of newborns given RV3-BB", ylim=(660, 680))
    save(figure, folder, "rotavirus_r0")

    # Each vaccine goes from full use to none within a sliver of costs.
    costs = np.unique([np.linspace(1e-4, 0.015, 150), 0.0129682 - np.geomspace(1e-8, 1e-4, 150)])
    save(model.sweep(C_g=costs).nash(choose=["g"]), folder, "rotavirus_rotarix_game")
    steps = np.linspace(69, 72.5, 141)
    found = only(model.sweep(C_p=0.0129681 + 1e-9 * steps).nash(choose=["p"]))
    figure, axes = panels(2)
    for panel, name, text in zip(axes, ("p", "R0"), ("$p_{NE}$", "$R_0$ at $p_{NE}$"), strict=True):
        panel.plot(steps, found[name], color=BLUE)
        panel.set(xlabel=r"$(C_p - 0.0129681) \times 10^9$", ylabel=text)
    save(figure, folder, "rotavirus_newborn_game")
