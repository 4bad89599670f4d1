"""Zhao (2017), chapter 5: the backward bifurcation of leishmaniasis, Figs. 5.2 and 5.3."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import epidsl

_AXES = {
    "beta_fd": (r"$\beta_{fd}$, chance that a bite infects a dog", np.linspace(0.3, 0.7, 41)),
    "mu1": (r"$\mu_1$, death rate of flies", np.linspace(0.016, 0.031, 16)),
    "beta_fh": (r"$\beta_{fh}$, chance that a bite infects a person", np.linspace(0.1, 0.9, 5)),
}


def draw(folder: Path) -> None:
    model = epidsl.load("leishmaniasis").scenario("backward")
    branches = model.bifurcation("beta_fd", 0.44, 0.56)
    epidsl.plot(branches, x="R0", y="I_d").savefig(folder / "leishmaniasis_fig_5_2.png", dpi=200)

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = figure.subplots(1, len(_AXES), sharey=True)
    for axes, (name, (text, values)) in zip(panels, _AXES.items(), strict=True):
        swept = model.sweep(**{name: values})
        critical = _critical_number(model if name == "beta_fd" else swept)
        critical = np.broadcast_to(critical, values.shape)
        axes.fill_between(values, critical, 1, color="0.88", label="two stable states")
        axes.plot(values, swept.r0()["R0"], color="#0072B2", label="$R_0$")
        axes.plot(values, critical, "--", color="#D55E00", label="$R_c$")
        axes.set(xlabel=text, xlim=values[[0, -1]], ylim=(0.7, 1.3))
        axes.locator_params(axis="x", nbins=4)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("reproduction number")
    panels[0].legend(frameon=False)
    figure.savefig(folder / "leishmaniasis_fig_5_3.png", dpi=200)


def _critical_number(model: epidsl.Model) -> xr.DataArray:
    """R0 at the fold that `beta_fd` leads to, or 1 where the bifurcation is forward."""
    branches = model.bifurcation("beta_fd", 0.05, 2)
    folds = branches["critical_R0"].where(branches["critical_kind"] == "fold")
    return folds.fillna(1).min("critical")
