"""Sobol indices and partial rank correlations of any analysis's output, over ranges of parameters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.analysis.global_indices import rank_correlations, sobol_design, sobol_indices
from epidsl.analysis.study import Study, warn
from epidsl.analysis.variants import with_values
from epidsl.errors import EpiError, EpiWarning, SolverError
from epidsl.ir.expressions import Array
from epidsl.ir.lowering import element_name
from epidsl.ir.problems import Function
from epidsl.results.datasets import Field, ours
from epidsl.results.settings import (
    checked_count,
    checked_seed,
    find_parameter,
    known_name,
    setting_of,
    suggestion,
)

if TYPE_CHECKING:
    import xarray as xr

_SAMPLES = 1024
_MOST_PARAMETERS = 1000
_DEFAULT_OUTPUTS = {"r0": "R0", "control": "objective", "optimum": "welfare"}
_ANALYSES = ("simulate", "equilibria", "r0", "threshold", "nash", "optimum", "control", "fit")


@dataclass(frozen=True, eq=False)
class _Ranges:
    """The ends of each element of the parameters `names`, in one vector."""

    names: tuple[str, ...]
    labels: tuple[str, ...]
    low: Array
    high: Array


def global_sensitivity(
    study: Study,
    run: Callable[..., xr.Dataset],
    analysis: str,
    output: str | None,
    parameters: Sequence[str] | None,
    options: Mapping[str, Any],
    method: str,
    ranges: Mapping[str, Any] | None,
    samples: int | None,
    seed: int | None,
) -> xr.Dataset:
    """`run(batch, **options)` runs the analysis."""
    from scipy.stats import qmc

    _check_request(analysis, method)
    output = output or _default_output(analysis, options)
    spans, seed = _ranges(study, parameters, ranges), checked_seed(seed)
    size = len(spans.labels)
    count = _SAMPLES if samples is None else checked_count("samples", samples, max(8, size + 4))
    if method == "sobol":
        count = 2 ** math.ceil(math.log2(count))
    runs = count * (size + 2 if method == "sobol" else 1)
    study.check_result_size(4.0 * runs * size * study.size, "Take fewer `samples`.")
    if method == "sobol":
        shares = sobol_design(size, count, seed)
    else:
        shares = qmc.LatinHypercube(size, rng=seed).random(count)
    x = spans.low + shares * (spans.high - spans.low)
    found = _Outputs(study, run, analysis, output, dict(options), spans, x)
    measures, failures, notes = _measure(study, method, found, spans, x)
    dim, dims = study.own("parameter"), found.dims
    fields = {study.own(name): Field((dim, *dims), array) for name, array in measures.items()}
    with np.errstate(invalid="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a member with no value at all
        spread = {"mean": np.nanmean(found.values, 1), "sd": np.nanstd(found.values, 1)}
    fields |= {study.own(name): Field(dims, array) for name, array in spread.items()}
    coords = {
        dim: Field((dim,), np.array(spans.labels)),
        study.own("low"): Field((dim,), spans.low),
        study.own("high"): Field((dim,), spans.high),
        **found.coords,
    }
    attrs = {"view": "global_sensitivity", "of": analysis, "output": found.name, "method": method}
    details = {"samples": count, "runs": runs, "seed": seed, "notes": "\n".join(notes)}
    return study.result("sensitivity", fields, coords, failures, attrs | details | found.attrs)


def _check_request(analysis: str, method: str) -> None:
    if method == "local":
        raise EpiError('`ranges` are for global indices. Add method="sobol" or method="prcc".')
    if method not in ("sobol", "prcc"):
        hint = suggestion(method, ["local", "sobol", "prcc"])
        raise EpiError(f"sensitivity() has no method {method!r}. {hint}")
    if analysis not in _ANALYSES:
        hint = suggestion(analysis, _ANALYSES)
        raise EpiError(f"sensitivity() has no analysis `{analysis}`. {hint}")


def _default_output(analysis: str, options: Mapping[str, Any]) -> str:
    output = options.get("parameter") if analysis == "threshold" else _DEFAULT_OUTPUTS.get(analysis)
    if output is None:
        raise EpiError('Name the output, as in sensitivity("simulate", "I", method="sobol").')
    return str(output)


def _ranges(study: Study, parameters: Sequence[str] | None, ranges: Any) -> _Ranges:
    program = study.program
    if not isinstance(ranges := {} if ranges is None else ranges, Mapping):
        raise EpiError(f'`ranges` must be like {{"beta": (0.2, 0.6)}}, not {ranges!r:.60}.')
    ends = {
        (parameter := find_parameter(program, name)).name: _given_ends(parameter, pair)
        for name, pair in ranges.items()
    }
    if parameters is not None:
        asked = [parameters] if isinstance(parameters, str) else parameters
        names = [*ends, *(find_parameter(program, name).name for name in asked)]
    else:
        names = list(ends) or [
            p.name
            for p in program.parameters
            if p.range and p.name not in study.batch.axes and _declared_ends(study, p.name)
        ]
    if not (names := list(dict.fromkeys(names))):
        raise EpiError(
            'No parameter has a finite range to vary over. Pass ranges={"beta": (0.2, 0.6)}, or on '
            "the command line --range beta=0.2:0.6."
        )
    for name in names:
        if name in study.batch.settings and study.batch.settings[name].dims:
            raise EpiError(f"`{name}` varies across the batch, so it cannot have a range as well.")
        if name not in ends:
            if (declared := _declared_ends(study, name)) is None:
                raise EpiError(f"`{name}` has no finite range. Give it one in `ranges`.")
            ends[name] = declared
    low, high = (np.concatenate([ends[name][side].ravel() for name in names]) for side in (0, 1))
    if len(low) > _MOST_PARAMETERS:
        raise EpiError(f"{len(low):,} numbers would vary, and the limit is {_MOST_PARAMETERS:,}.")
    labels = (
        element_name(name, program.indices_of(name), element).replace('"', "")
        for name in names
        for element in range(ends[name][0].size)
    )
    return _Ranges(tuple(names), tuple(labels), low, high)


def _given_ends(parameter: Any, pair: Any) -> tuple[Array, Array]:
    fault = f"The range of `{parameter.name}` must be (low, high), finite and with low below high"
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise EpiError(f"{fault}, not {pair!r:.60}.")
    low, high = (setting_of(parameter, end)[0] for end in pair)
    if low.dims or high.dims or not _is_span(low.values, high.values):
        raise EpiError(f"{fault}, not {pair!r:.60}.")
    return low.values, high.values


def _declared_ends(study: Study, name: str) -> tuple[Array, Array] | None:
    """Of a range that differs across the batch, the part that all members allow."""
    function = study.build(("bounds", name), lambda: Function(study.equations.bounds(name)))
    lows, highs = study.evaluate(function, study.values)
    low, high = lows.max(axis=0), highs.min(axis=0)
    return (low, high) if _is_span(low, high) else None


def _is_span(low: Array, high: Array) -> bool:
    return bool((np.isfinite(low) & np.isfinite(high) & (low < high)).all())


class _Outputs:
    """`values` has axes for members, for runs and for `dims`. `reasons` has the first two."""

    def __init__(
        self,
        study: Study,
        run: Callable[..., xr.Dataset],
        analysis: str,
        output: str,
        options: dict[str, Any],
        spans: _Ranges,
        x: Array,
    ) -> None:
        import xarray as xr

        along, given, offset = study.own("sample"), {}, 0
        for name in spans.names:
            shape = study.equations.value(name).shape
            part = x[:, offset : (offset := offset + math.prod(shape))].reshape(-1, *shape)
            given[name] = xr.DataArray(part, dims=(along, *study.labels.dims[name]))
        index = options.pop("index", None) if analysis in ("equilibria", "nash") else None
        if analysis == "simulate":
            options.setdefault("keep", [output])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r".* members failed and are NaN", EpiWarning)
            result = run(with_values(study.workspace, study.batch, given), **options)
        known = [str(n) for n, array in result.data_vars.items() if array.dtype.kind in "biuf"]
        if (meant := known_name(output, known)) is None:
            raise EpiError(f"`{analysis}` has no output `{output}`. {suggestion(output, known)}")
        outer, reasons = [*study.batch.axes, along], result[ours(result, "status")]
        array = result[meant].astype(float)
        if analysis in ("equilibria", "nash") and ours(result, "equilibrium") in array.dims:
            array, reasons = _one_equilibrium(result, array, reasons, index)
        if analysis == "simulate" and ours(result, "run") in array.dims:
            array = array.mean(ours(result, "run"), skipna=False)
        array = array.transpose(*outer, ...)
        self.name, inner = meant, array.dims[len(outer) :]
        renamed = {d: f"{d}_2" if d == study.own("parameter") else str(d) for d in inner}
        self.dims = tuple(renamed.values())
        self.values = array.values.reshape(study.size, len(x), *array.shape[len(outer) :])
        self.reasons = reasons.transpose(*outer).values.reshape(study.size, len(x))
        self.coords = {
            renamed.get(name, str(name)): Field(
                tuple(renamed[d] for d in c.dims), c.values, c.attrs
            )
            for name, c in array.coords.items()
            if c.dims and set(c.dims) <= set(inner)
        }
        self.attrs = {key: result.attrs[key] for key in ("backend", "rtol") if key in result.attrs}


def _one_equilibrium(
    result: xr.Dataset, array: xr.DataArray, reasons: xr.DataArray, index: Any
) -> tuple[xr.DataArray, xr.DataArray]:
    """Number `index`, from the end if it is negative. By default, the only stable one."""
    dim, count = ours(result, "equilibrium"), result[ours(result, "count")].fillna(0).astype(int)
    if index is None:
        kind = "stable" if result.attrs["analysis"] == "equilibria" else "convergent_stable"
        is_stable = result[ours(result, kind)] == 1
        position = is_stable.argmax(dim)
        exists = (is_stable.sum(dim) == 1) | (count == 1)
        reason = "There is not exactly one stable equilibrium. Pick one with `index`."
    elif isinstance(index, bool) or not isinstance(index, int | np.integer):
        raise EpiError(f"`index` numbers the equilibria from 0, so it cannot be {index!r:.60}.")
    else:
        position = count * (index < 0) + index
        exists = (position >= 0) & (position < count)
        reason = f"There is no equilibrium with the index {index}."
    chosen = array.isel({dim: position.where(exists, 0)}).drop_vars(dim, errors="ignore")
    return chosen.where(exists), reasons.where(exists | (reasons != "ok"), reason)


def _measure(
    study: Study, method: str, found: _Outputs, spans: _Ranges, x: Array
) -> tuple[dict[str, Array], dict[int, EpiError], list[str]]:
    """A variance needs every run. Ranks can do without a few, and can place an infinite value."""
    shape, size = found.values.shape[2:], len(spans.labels)
    rows, notes = [], []
    failures: dict[int, EpiError] = {}
    for member, values in enumerate(found.values.reshape(study.size, len(x), -1)):
        is_lost = ~np.isfinite(values) if method == "sobol" else np.isnan(values)
        is_absent = np.isnan(values).all(axis=0)  # such as a cell that a result pads
        is_lost = is_lost[:, ~is_absent].any(axis=1) | is_absent.all()
        if is_lost.any():
            text = _describe_losses(found, member, spans, x, is_lost)
            if method == "sobol" or (~is_lost).sum() < max(len(x) / 2, size + 4):
                advice = "Narrow the ranges" + (
                    ', or use method="prcc".' * (method == "sobol") or "."
                )
                failures[member] = SolverError(f"{text} {advice}")
                is_absent[:], is_lost[:] = True, False
            else:
                notes.append(f"{text} The correlations are those of the other runs.")
        values = np.where(is_absent, 0.0, values[~is_lost])
        row = (
            sobol_indices(values, size)
            if method == "sobol"
            else rank_correlations(x[~is_lost], values)
        )
        rows.append({name: np.where(is_absent, np.nan, array) for name, array in row.items()})
    if notes:
        warn(notes[0])
    stacked = {n: np.stack([row[n] for row in rows]).reshape(-1, size, *shape) for n in rows[0]}
    return stacked, failures, notes[:5]


def _describe_losses(found: _Outputs, member: int, spans: _Ranges, x: Array, is_lost: Any) -> str:
    first = int(np.argmax(is_lost))
    at = ", ".join(
        f"{n} = {value:.6g}" for n, value in zip(spans.labels[:8], x[first], strict=False)
    )
    reason = found.reasons[member, first]
    reason = "It is infinite or not defined." if reason == "ok" else reason
    return f"`{found.name}` has no value in {is_lost.sum():,} of {len(x):,} runs. At {at}: {reason}"
