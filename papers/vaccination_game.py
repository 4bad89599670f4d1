"""Zhao (2017), Eqs. 2.2 and 2.3: voluntary vaccination stays below the elimination threshold."""

from pathlib import Path

import numpy as np

import epidsl
from papers._games import save


def draw(folder: Path) -> None:
    risks = np.linspace(0.002, 1, 250)
    save(epidsl.load("vaccination_game").sweep(r=risks).nash(), folder, "vaccination_game_eq_2_2")
