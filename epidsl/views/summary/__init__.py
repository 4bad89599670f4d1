"""A result in a few sentences and tables. Each analysis has a module with `summarise`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from epidsl.views.reading import view_module
from epidsl.views.summary.parts import Note, Part, failures

if TYPE_CHECKING:
    import xarray as xr


def summarise(result: xr.Dataset | xr.DataTree) -> list[Part]:
    parts = view_module(__name__, result).summarise(result)
    said = {part.text for part in parts if isinstance(part, Note)}
    notes = [Note(line) for line in result.attrs.get("notes", "").splitlines() if line not in said]
    return [*parts, *notes, *failures(result)]
