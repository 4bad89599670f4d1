"""Figures 4.6 to 4.22 of Zhao's dissertation, and an answer to its closing question."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import epidsl
from papers._games import BLUE, GREEN, ORANGE, RED, panels, save

OUTLINES = Path(__file__).parent.parent / "models" / "kansas" / "counties.geojson"
COUNTIES = ["Cheyenne", "Thomas", "Ness", "Riley", "Sedgwick", "Johnson"]
LABELS = {"I": "infected", "S_a": "switchers", "alarm": "$m_1$"}
KEEP = list(LABELS)


def draw(folder: Path) -> None:
    ode, game = epidsl.load("kansas_ode"), epidsl.load("kansas_game")
    base, daily = ode.simulate(keep=KEEP), game.simulate(keep=KEEP)
    plain = {name: ode.scenario(name).simulate(keep=KEEP) for name in ode.scenarios}
    commuting = {
        "differential": ode.scenario("no_travel"),
        "daily game": game.scenario("no_travel"),
    }
    drawn = {"runs": 1, "seed": 1, "random": ["draws"], "keep": KEEP}
    levels = {f"$m_1$ = {m}": ode.set(m1=m).simulate(keep=KEEP) for m in (0, 100, 1000, 5000)}
    alert = {
        "$m_1$ = 100": base,
        "1000 in the hubs": plain["alert_hubs"],
        "1000 everywhere": plain["alert_everywhere"],
    }
    memory = {
        "no memory": base,
        "memory": plain["memory"],
        "memory with noise": ode.scenario("memory").simulate(**{**drawn, "random": ["noise"]}),
    }
    figures = {
        "4.7_fixed_contacts": ("I", {k: m.simulate(keep=KEEP) for k, m in commuting.items()}),
        "4.8_random_contacts": ("I", {k: m.simulate(**drawn) for k, m in commuting.items()}),
        "4.9_travel": (
            "I",
            {"differential": base, "daily game": daily, "no travel": plain["no_travel"]},
        ),
        "4.11-4.12_game": ("I", {"with the game": base, "without": plain["no_game"]}),
        "4.13_information": ("I", levels),
        "4.14_information_switchers": ("S_a", levels),
        "4.15_4.17_4.19_hubs": ("I", alert),
        "4.16_4.18_hubs_switchers": ("S_a", alert),
        "4.21_memory_perception": ("alarm", memory),
        "4.22_memory": ("I", memory),
    }
    for title, (name, results) in figures.items():
        save(compared(name, results), folder, f"kansas_{title}")
    shares = ode.scenario("no_travel").simulate(keep="p")
    save(epidsl.plot(shares, geojson=OUTLINES), folder, "kansas_4.6_4.10_spread_without_travel")
    epidsl.save(
        shares, folder / "kansas_4.10_spread_without_travel.gif", geojson=OUTLINES, frames=60
    )
    save(epidsl.plot(base, geojson=OUTLINES), folder, "kansas_4.10_counties")
    hill(ode, folder)
    information(folder)


def compared(name: str, results: Mapping[str, xr.Dataset]) -> Figure:
    """The state, and the six counties that the dissertation follows."""
    figure, (state, *counties, key) = panels(4, 2, height=2.6)
    for (label, result), colour in zip(results.items(), (BLUE, RED, GREEN, ORANGE), strict=False):
        values = result[name].squeeze(drop=True)
        whole = values.median("county") if name == "alarm" else values.sum("county")
        state.plot(values["time"], whole, color=colour, label=label)
        for panel, county in zip(counties, COUNTIES, strict=True):
            panel.plot(values["time"], values.sel(county=county), color=colour)
    places = ["The median county" if name == "alarm" else "Kansas", *COUNTIES]
    for panel, place in zip([state, *counties], places, strict=True):
        scale = "log" if name == "alarm" else "linear"
        panel.set(title=place, xlabel="day", ylabel=LABELS[name], yscale=scale)
    key.legend(*state.get_legend_handles_labels(), loc="center", frameon=False)
    key.set_axis_off()
    return figure


def hill(model: epidsl.Model, folder: Path) -> None:
    half = model.parameters["K"]
    cases, (figure, (panel,)) = np.linspace(0, 4 * half, 200), panels(1)
    for n in (1, 2, 4):
        panel.plot(cases, cases**n / (half**n + cases**n), label=f"n = {n}")
    panel.set(xlabel="new cases a day in the block", ylabel="growth rate of $m_1$ (1/day)")
    panel.legend(frameon=False)
    save(figure, folder, "kansas_4.20_hill")


def information(folder: Path) -> None:
    model = epidsl.load("kansas_information")
    plan, idle = model.control(), model.simulate()
    figure, (infected, spending, intensity) = panels(3)
    infected.plot(idle["time"], idle["prevalence"], color=RED, label="no campaign")
    infected.plot(plan["time"], plan["prevalence"], color=BLUE, label="the best campaign")
    spending.plot(plan["time"], plan["spending"], color=BLUE)
    for county in COUNTIES:
        intensity.plot(plan["time"], plan["intensity"].sel(county=county), label=county)
    infected.set(xlabel="day", ylabel="infected in Kansas", ylim=(0, 40_000))
    spending.set(xlabel="day", ylabel="spending")
    intensity.set(xlabel="day", ylabel="strength of the campaign")
    infected.legend(frameon=False)
    intensity.legend(frameon=False)
    save(figure, folder, "kansas_information_when")
    plan.attrs["view"] = "simulate"
    maps = epidsl.plot(
        plan, names=["intensity"], geojson=OUTLINES, time=[10, 60, 120, 180, 230, 280]
    )
    save(maps, folder, "kansas_information_where")
