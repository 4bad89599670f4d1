"""Figures 2.1, 3.5 to 3.15 and 4.3 of Zhao's dissertation: games on a lattice."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import epidsl
from papers._games import BLUE, GREEN, GREY, RED, panels, save

RUNS = 200
SCENARIOS = {
    "no_switchers": ("no switchers", GREY),
    "base": ("scenario 1", BLUE),
    "cautious": ("scenario 2", RED),
}
SWEEPS = {
    "3.10_cost": {"k_c": ("$k_c$", 20)},
    "3.11_kept_risk": {"lambda": (r"$\lambda$", 1)},
    "3.12_information": {"m1": ("$m_1$", 1000), "m2": ("$m_2$", 1000)},
    "3.13_reassurance": {"c1": ("$c_1$", 10), "c2": ("$c_2$", 10)},
    "3.14_selection": {"theta": (r"$\theta$", 2)},
    "3.15_protection": {"gamma1": (r"$\gamma_1$", 1), "gamma2": (r"$\gamma_2$", 1)},
}


def draw(folder: Path) -> None:
    scores(folder)
    model = epidsl.load("spatial_game")
    curves(model, folder)
    centre(model, folder)
    run = model.simulate(runs=1, seed=1, keep="I")
    save(epidsl.plot(run, time=[2, 4, 6, 8, 10, 15, 20, 30, 60]), folder, "spatial_3.9_spread")
    epidsl.save(run, folder / "spatial_3.9_spread.gif")
    sweeps(model, folder)


def scores(folder: Path) -> None:
    result = epidsl.load("lattice_game").simulate([0, 1])
    figure, axes = panels(2)
    for panel, turn in zip(axes, (0, 1), strict=True):
        now = result.sel(time=turn)
        panel.imshow(now["A"], cmap="Blues", vmin=-0.2, vmax=2)
        for (row, column), score in np.ndenumerate(now["score"].values):
            strategy = "A" if now["A"][row, column] else "B"
            panel.text(column, row, f"{strategy}\n{score:g}", ha="center", va="center")
        panel.set_title(f"Strategies and scores on turn {turn + 1}")
        panel.set_axis_off()
    save(figure, folder, "lattice_2.1_4.3_scores")


def band(panel: Axes, runs: xr.DataArray, colour: str, label: str) -> None:
    """The mean over the runs that are not NaN, and the middle 90% of them."""
    mean = runs.mean("run")
    x = mean[mean.dims[0]]
    panel.fill_between(x, *runs.quantile([0.05, 0.95], "run"), color=colour, alpha=0.2, linewidth=0)
    panel.plot(x, mean, color=colour, label=label)


def curves(model: epidsl.Model, folder: Path) -> None:
    result = model.scenario().simulate(runs=RUNS, seed=1, keep=["prevalence", "cases"])
    outbreaks = result["prevalence"].where(result["cases"].isel(time=-1) >= 50)
    figure, (panel,) = panels(1)
    for scenario, (label, colour) in SCENARIOS.items():
        band(panel, outbreaks.sel(scenario=scenario), colour, label)
    panel.set(xlabel="day", ylabel="infected", title="Runs that reach 50 cases")
    panel.legend(frameon=False)
    save(figure, folder, "spatial_3.5_curves")


def centre(model: epidsl.Model, folder: Path) -> None:
    keep = ["S_n", "S_s", "sick", "R", "p_n", "P", "cases"]
    cell = model.simulate(runs=RUNS, seed=1, keep=keep).sel(row=3, column=3)
    cell = cell.isel(run=cell["cases"].isel(time=-1).values >= 50)
    figure, (counts, shares, chance) = panels(3)
    kinds = ("normal", "switchers", "infected", "recovered")
    for name, label, colour in zip(keep, kinds, (BLUE, GREEN, RED, GREY), strict=False):
        band(counts, cell[name], colour, label)
    susceptible = cell["S_n"] + cell["S_s"] > 0
    band(shares, cell["p_n"].where(susceptible), BLUE, "normal")
    band(shares, 1 - cell["p_n"].where(susceptible), GREEN, "switchers")
    band(chance, cell["P"], GREEN, "P")
    counts.set(xlabel="day", ylabel="people in cell (3, 3)")
    shares.set(xlabel="day", ylabel="share of its susceptible")
    chance.set(xlabel="day", ylabel="chance of switching, P")
    counts.legend(frameon=False)
    save(figure, folder, "spatial_3.6-3.8_centre")


def sweeps(model: epidsl.Model, folder: Path) -> None:
    for title, swept in SWEEPS.items():
        figure, axes = panels(len(swept), sharey=True)
        for panel, (name, (symbol, top)) in zip(axes, swept.items(), strict=True):
            batch = model.sweep(**{name: np.linspace(0, top, 11)})
            cases = batch.simulate([60], runs=RUNS // 4, seed=1, keep="cases")["cases"].isel(time=0)
            band(panel, cases.where(cases >= 50), BLUE, "runs that reach 50 cases")
            plain = batch.simulate([60], keep="cases")["cases"].isel(time=0)
            panel.plot(plain[name], plain, "--", color=RED, label="expected values")
            panel.set_xlabel(symbol)
        axes[0].set_ylabel("ever infected by day 60")
        axes[0].legend(frameon=False)
        save(figure, folder, f"spatial_{title}")
