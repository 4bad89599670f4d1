"""A model's batch after `set`, `sweep` or `scenario`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epidsl.analysis.workspace import Workspace
from epidsl.errors import EpiError
from epidsl.ir.program import Declaration
from epidsl.results.batches import SCENARIO, Axis, Batch, Setting, shared_axis
from epidsl.results.settings import find_parameter, known_name, setting_of, suggestion, sweep_of


def with_values(workspace: Workspace, batch: Batch, values: Mapping[str, Any]) -> Batch:
    return _changed(workspace, batch, values, setting_of)


def with_sweep(workspace: Workspace, batch: Batch, values: Mapping[str, Any]) -> Batch:
    return _changed(workspace, batch, values, sweep_of)


def with_scenario(workspace: Workspace, batch: Batch, name: str | None) -> Batch:
    program, parameters = workspace.program, workspace.equations.parameters
    names = ["base", *program.scenarios]
    given: list[dict[str, Setting]] = [{}]
    given += [
        {item.name: Setting(parameters.setting(item)) for item in scenario.values}
        for scenario in program.scenarios.values()
    ]
    dim = "scenario"
    while dim in workspace.labels.user_names:
        dim += "_"
    if dim in batch.axes:
        raise EpiError(
            "This model already runs over all its scenarios. Select one from the result."
        )
    if name is not None:
        if (meant := known_name(name, names)) is None:
            raise EpiError(f"The model has no scenario `{name}`. {suggestion(name, names)}")
        number = len(names) - 1 - names[::-1].index(meant)
        if not number:
            return batch
        return _checked(
            workspace,
            batch.updated({**given[number], SCENARIO: Setting(np.array(float(number)))}, {}),
        )
    numbers = range("base" in program.scenarios, len(names))
    settings = {SCENARIO: Setting(np.array(numbers, float), (dim,))}
    for changed in dict.fromkeys(key for values in given for key in values):
        if changed in batch.axes:
            raise EpiError(
                f"A scenario sets `{changed}`, which is swept. Call scenario() before sweep()."
            )
        present = batch.settings.get(changed) or Setting(
            parameters.defaults[parameters.inputs[changed]]
        )
        rows = (given[number].get(changed, present).values for number in numbers)
        stack = np.stack([np.broadcast_to(row, present.values.shape) for row in rows])
        settings[changed] = Setting(stack, (dim, *present.dims))
    axes = {dim: Axis(len(numbers), np.array(names[numbers.start :])), **batch.axes}
    return _checked(workspace, batch.updated(settings, axes))


def _changed(
    workspace: Workspace,
    batch: Batch,
    values: Mapping[str, Any],
    convert: Callable[[Declaration, Any], tuple[Setting, dict[str, Axis]]],
) -> Batch:
    settings: dict[str, Setting] = {}
    axes: dict[str, Axis] = {}
    for name, value in values.items():
        parameter = find_parameter(workspace.program, name)
        settings[parameter.name], own = convert(parameter, value)
        for dim, axis in own.items():
            if dim in workspace.program.indices:
                raise EpiError(
                    f"The value of `{name}` runs along the index `{dim}`, which `{name}` does not have."
                )
            axes[dim] = shared_axis(dim, axes.get(dim), axis)
    return _checked(workspace, batch.updated(settings, axes))


def _checked(workspace: Workspace, batch: Batch) -> Batch:
    workspace.check_ranges(batch)
    return batch
