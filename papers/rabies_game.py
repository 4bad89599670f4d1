"""Campo and others (2022): vaccination and restricted movement, Figs. 2 to 7."""

import itertools
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import epidsl
from papers._games import BLUE, ORANGE, RED, only, panels, save

_LEVELS = np.linspace(0, 1, 101)
_COSTS = [0.2, 0.6, 0.7, 0.75, 1]
_LAST_WITH_THREE = 0.8349548297  # the largest such C_M at C_V = 0.7

_READINGS = """
let prevalence = I / N
let pi_V = prob(S -> I)
let pi_M = prob(S -> I given r = 0)
"""


def draw(folder: Path) -> None:
    model = epidsl.loads(epidsl.load("rabies_game").source + _READINGS)
    states = model.sweep(v=_LEVELS[::2], r=_LEVELS[::2]).equilibria()
    states = states.where(states["stable"]).max("equilibrium").transpose("r", "v", ...)

    figure, axes = panels(3)
    titles = {"prevalence": "$I / N$", "pi_V": r"$\pi^V$", "pi_M": r"$\pi^M$"}
    for panel, (name, title) in zip(axes, titles.items(), strict=True):
        figure.colorbar(panel.contourf(states["v"], states["r"], states[name], 20), ax=panel)
        panel.set(xlabel="$v$", ylabel="$r$", title=title)
    save(figure, folder, "rabies_game_fig_2")

    for number, chosen, other, cost in ((3, "v", "r", "C_V"), (4, "r", "v", "C_M")):
        found = only(model.sweep(**{cost: _COSTS, other: _LEVELS}).nash())
        figure, axes = panels(2)
        for panel, name, text in zip(
            axes, (chosen, "prevalence"), (f"${chosen}_{{NE}}$", "$I / N$"), strict=True
        ):
            panel.plot(_LEVELS, found[name].T, label=[f"${cost} = {x}$" for x in _COSTS])
            panel.set(xlabel=f"${other}$", ylabel=text)
        axes[1].legend(frameon=False)
        save(figure, folder, f"rabies_game_fig_{number}")

    figure, axes = panels(3, 5, height=3.4)
    for panel, (c_m, c_v) in zip(
        axes, itertools.product((1, 0.9, 0.8, 0.6, 0.25), (0.25, 0.7, 1)), strict=True
    ):
        _best_responses(panel, model, states, c_v, c_m)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    save(figure, folder, "rabies_game_fig_5")

    costs = np.linspace(0.002, 0.998, 250)
    save(model.sweep(C_V=costs, C_M=costs + 0.001).nash(), folder, "rabies_game_fig_6")

    figure, axes = panels(2, height=3.9)
    for panel, c_m in zip(axes, (0.7, _LAST_WITH_THREE - 1e-10), strict=True):
        _best_responses(panel, model, states, 0.7, c_m)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    save(figure, folder, "rabies_game_fig_7")


def _best_responses(
    panel: Axes, model: epidsl.Model, states: xr.Dataset, c_v: float, c_m: float
) -> None:
    """Over the cost to society: what each measure comes to, given the other, and where they meet."""
    model = model.set(C_V=c_v, C_M=c_m)
    cost = (states["V"] * c_v + states["S"] * states["r"] * c_m + states["I"]) / states["N"]
    panel.contourf(
        states["v"],
        states["r"],
        cost.transpose("r", "v"),
        20,
        cmap="Greys",
        vmax=float(2 * cost.max() - cost.min()),
    )
    for chosen, other, colour in (("v", "r", BLUE), ("r", "v", RED)):
        swept = model.sweep(**{other: _LEVELS[:-1]})
        for found, dashes, text in (
            (only(swept.nash()), "-", "NE"),
            (swept.optimum(), "--", "opt"),
        ):
            name = f"${chosen}_{{{text}}}({other})$"
            panel.plot(
                found["v"],
                found["r"],
                dashes,
                color=colour,
                label=name,
                clip_on=False,
                in_layout=False,
            )
    best, found = model.optimum(), model.nash()
    on_top = {"clip_on": False, "in_layout": False, "zorder": 5, "markeredgecolor": "black"}
    panel.plot(best["v"], best["r"], "*", color=ORANGE, markersize=14, label="optimum", **on_top)
    for stable, colour, text in (
        (True, "black", "convergent stable"),
        (False, "white", "other equilibrium"),
    ):
        chosen_ones = found.isel(equilibrium=found["convergent_stable"].values == stable)
        panel.plot(chosen_ones["v"], chosen_ones["r"], "o", color=colour, label=text, **on_top)
    title = f"$C_V = {c_v}$, $C_M = {c_m:.4g}$"
    panel.set(xlabel="$v$", ylabel="$r$", xlim=(0, 1), ylim=(0, 1), title=title)
