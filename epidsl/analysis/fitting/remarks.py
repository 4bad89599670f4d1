"""What a reader must be told about a fit, and why one failed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from epidsl.analysis.fitting.information import Information
from epidsl.analysis.fitting.search import Peak
from epidsl.analysis.fitting.surface import FINE, Surface
from epidsl.backend import select_members
from epidsl.errors import DataError, EpiError, SolverError
from epidsl.ir.expressions import Array
from epidsl.ir.node import reads

_ALMOST_TIED = 0.995


def listed(labels: Iterable[str]) -> str:
    names = [f"`{label}`" for label in labels]
    names = names if len(names) <= 12 else [*names[:10], f"{len(names) - 10} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def remarks(
    surface: Surface, peak: Peak, information: Information, correlation: Array, member: int
) -> Iterator[tuple[str, bool]]:
    """Sentences about one member, each with whether it deserves a warning."""
    labels = np.array(surface.unknowns.labels)
    if not peak.converged[member] or information.is_saddle[member]:
        advice = "Try other first guesses, more `starts`, narrower ranges or fewer estimates."
        yield f"The fit did not converge, so these are not the best values. {advice}", True
    elif peak.agreeing[member] == 1 < peak.starts[member]:
        yield "Only one start reached this peak, so more `starts` may find a higher one.", False
    yield from ties_in(surface.unknowns.labels, information, member)
    for group in _groups(np.abs(correlation[member]) > _ALMOST_TIED):
        if len(group) > 1:
            fault = f"The data can hardly tell {listed(labels[group])} apart"
            yield f"{fault}: their correlation is beyond {_ALMOST_TIED}.", False
    if (on_bound := information.on_bound[member]).any():
        advice = "Go by the interval there, not by the standard error."
        yield f"On an end of the range: {listed(labels[on_bound])}. {advice}", False
    if information.expected[member] and peak.converged[member]:
        sharp = labels[peak.sharp[member]]
        cause = f"has a corner in {listed(sharp)}" if len(sharp) else "is almost flat one way"
        yield f"The peak {cause}, so standard errors are from the expected information.", False


def ties_in(
    labels: Sequence[str], information: Information, member: int
) -> Iterator[tuple[str, bool]]:
    is_open = np.isinf(information.error[member])
    for group in _groups(information.ties[member]):
        names, rescued = listed(labels[at] for at in group), not is_open[group].any()
        if len(group) == 1 and rescued:
            fault = f"The data say nothing of {names} directly."
        elif len(group) == 1:
            fault = f"The data do not determine {names}: near its estimate the fit ignores it."
        else:
            fault = f"The data cannot tell {names} apart: other values of them fit equally well."
        advice = "Only the priors decide." if rescued else "Fix a value, or add a prior or data."
        yield f"{fault} {advice}", not rescued


def _groups(linked: np.ndarray) -> list[list[int]]:
    """The connected sets among the elements that are linked to themselves."""
    groups: list[set[int]] = []
    for at in np.flatnonzero(linked.diagonal()):
        own = set(np.flatnonzero(linked[at]).tolist())
        groups = [g for g in groups if not g & own] + [own.union(*(g for g in groups if g & own))]
    return sorted(map(sorted, groups))


def explain_failure(surface: Surface, x: Array, member: int) -> EpiError:
    """Why the likelihood is 0 at `x`, the best point that the search found."""
    study, graphs, unknowns = surface.study, surface.graphs, surface.unknowns
    at = ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(unknowns.labels[:8], x, strict=False)
    )
    values = select_members(surface.values, member)
    for name, value in surface.by_name(x[None], np.array([member])).items():
        values[study.workspace.inputs[name]] = value[0, ...]
    _, failures = graphs.likelihood.course.run(study, values, surface.data.times)
    if failures:
        return SolverError(f"No start could be solved. With {at}: {failures[0]}")
    cells = surface.evaluate(graphs.cells, x[None], np.array([member]), FINE)
    for stream, (stack,) in zip(surface.data.streams, cells, strict=True):
        density, *arguments = stack.reshape(len(stack), -1)
        if np.isfinite(density).all():
            continue
        cell = int(np.argmin(np.isfinite(density)))
        time, equations = stream.times[cell // stream.values[0].size], study.equations
        written = stream.observation.distribution.args
        counts_new = any(
            reads(equations.lower(arg, stream.observation.over), equations.recalled)
            for arg in written
        )
        advice = "Change the first guesses or the model, or allow for a background of cases."
        if counts_new and time == equations.start:
            advice = (
                "`new` counts from the start, so it is 0 there. Start the `time` statement one "
                "interval earlier, or empty this cell."
            )
        given = ", ".join(f"{argument[cell]:.6g}" for argument in arguments)
        return DataError(
            f"{stream.cell(cell)}: {stream.values.flat[cell]:.10g} at t = {time:g} cannot come from "
            f"{stream.distribution}({given}), which is what the model gives with {at}. No other "
            f"values that were tried do better. {advice}"
        )
    return SolverError(
        f"No start gives a finite height and slope. With {at}, a prior's density is 0 or infinite, "
        "a parameter is outside its range, or the derivatives grow without bound."
    )
