"""Whether chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

from __future__ import annotations

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

from epidsl.ir.expressions import Array


def diagnostics(draws: Array) -> dict[str, Array]:
    """For draws with axes for chains, draws and estimates. Too few, or none that differ, give NaN."""
    half = draws.shape[1] // 2
    if half < 2:
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.full(draws.shape[2], np.nan))
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    tails = [split <= end for end in np.quantile(split, [0.05, 0.95], axis=(0, 1))]
    with np.errstate(all="ignore"):
        return {
            "r_hat": np.maximum(gelman_rubin(bulk), gelman_rubin(folded)),
            "ess_bulk": _effective(bulk),
            "ess_tail": np.minimum(*(_effective(1.0 * tail) for tail in tails)),
        }


def _normal_scores(draws: Array) -> Array:
    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _effective(draws: Array) -> Array:
    """Short chains that alternate can seem to be worth any number of draws, so it is capped."""
    count = draws.shape[0] * draws.shape[1]
    size, most = effective_sample_size(draws), count * np.log10(count)
    return np.where(size < 0, most, np.minimum(size, most))
