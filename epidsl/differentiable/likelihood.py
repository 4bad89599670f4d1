"""The log-likelihood of a model's data, with its constants and without priors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from epidsl.analysis.fitting.likelihood import likelihood_of
from epidsl.analysis.fitting.streams import read_data
from epidsl.analysis.study import Study
from epidsl.analysis.trajectories import checked_rtol
from epidsl.backend import find_tracer
from epidsl.ir.node import Node
from epidsl.ir.problems import Function

if TYPE_CHECKING:
    from epidsl.differentiable import Traced


def traced(study: Study, data: Any = None, rtol: float | None = None) -> Traced:
    observed, tracer = read_data(study, data), find_tracer()
    likelihood = likelihood_of(study, observed)
    run = tracer.trace_system(likelihood.course.general.system, observed.times, checked_rtol(rtol))
    total = tracer.trace_function(Function((likelihood.total,)))

    def log_likelihood(values: Mapping[Node, Any]) -> dict[str, Any]:
        point = {**values, **likelihood.inputs(observed), likelihood.record: run(values)[0]}
        return {study.own("log_likelihood"): total(point)[0]}

    return log_likelihood
