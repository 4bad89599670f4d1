"""From the calendar to a model's time."""

from __future__ import annotations

from datetime import date, datetime, timedelta

from epidsl.errors import DataError
from epidsl.ir.program import DAYS_IN, Horizon


def time_of_date(day: date, horizon: Horizon | None) -> float:
    """The model time of a date, or of a `datetime`. The unit is days unless one is declared."""
    if horizon is None or horizon.origin is None:
        raise DataError(f"{day} is a date, {needs_origin(day)}")
    moment = day.replace(tzinfo=None) if isinstance(day, datetime) else _midnight(day)
    return (moment - _midnight(horizon.origin)) / timedelta(days=1) / days_in_unit(horizon)


def days_in_unit(horizon: Horizon) -> float:
    return DAYS_IN[horizon.unit or "days"]


def needs_origin(first: object) -> str:
    return (
        "but the model does not say which date t = 0 is."
        f' Add `from "{str(first)[:10]}"` to its `time` statement.'
    )


def _midnight(day: date) -> datetime:
    return datetime(day.year, day.month, day.day)
