"""Dates, months and weeks in their usual spellings, as seconds since 1970."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from epidsl.ir.expressions import Array
from epidsl.tables.column import Characters, Column, Mask, whole_numbers

Integers: TypeAlias = NDArray[np.int64]

DAY = 86_400
EPOCH = datetime(1970, 1, 1)
WEEK_SYSTEMS = ("iso", "mmwr")

_MONTH_NAMES = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_CLOCK = (
    r"(?:(?:t|,? +|_)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<part>\d{1,9}))?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_YEAR, _SHORT_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<name>[a-z\x80-\xff]{3,})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_SIGN = f"(?:{'|'.join(sign.encode().lower().decode('latin-1') for sign in '年月日년월일')}) ?"
_GAP = r"(?:[-/., ]*| de )"
_WEEK = r"(?:w|wk|kw|ew|week) ?(?P<week>\d\d?)"
_SPELLINGS = tuple(
    re.compile(rf"\s*{_WEEKDAY}{spelling}\s*", re.ASCII)
    for spelling in (
        rf"{_YEAR}[-/.] ?(?P<month>\d\d?)[-/.] ?{_DAY}\.?{_CLOCK}",
        rf"{_YEAR}{_SIGN}(?P<month>\d\d?){_SIGN}(?:(?P<day>\d\d?){_SIGN}{_CLOCK})?",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d){_CLOCK}",
        rf"{_DAY}\. ?(?P<month>\d\d?)\. ?{_SHORT_YEAR}{_CLOCK}",
        rf"(?P<first>\d\d?)/(?P<next>\d\d?)/{_SHORT_YEAR}{_CLOCK}",
        rf"(?P<first>\d\d?)[- ](?P<next>\d\d?)[- ]{_YEAR}{_CLOCK}",
        rf"{_YEAR}[-/ ]?{_WEEK}(?:-(?P<weekday>\d))?",
        rf"{_WEEK}[-/, ]+{_YEAR}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_SHORT_YEAR}{_CLOCK}",
        rf"{_NAME}{_GAP}{_DAY}[-/, ]+{_SHORT_YEAR}{_CLOCK}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY}{_CLOCK})?",
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_YEAR}[-/m](?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}[- ]?q(?P<quarter>\d)",
        rf"q(?P<quarter>\d)[-/ ]{_YEAR}",
    )
)
_NUMBERED_WEEK = re.compile(
    rf"\s*(?:{_YEAR}[-/_ ]?(?P<week>\d\d?)|(?P<early_week>\d\d?)[-/](?P<late_year>\d{{4}}))\s*"
)


@dataclass(frozen=True)
class Dates:
    """A column read with the day before the month, and after it. NaN marks what is no date.

    The two differ only for dates such as 03/04/2020. `months` marks those such as 2020-03.
    """

    day_first: Array
    month_first: Array
    months: Mask


def parse_dates(column: Column, weeks: str | None = None, near_year: int = 2000) -> Dates:
    """`weeks` names the system of weeks. A year of two digits is taken near `near_year`."""
    if runs := column.runs():
        once, lengths = parse_dates(runs[0], weeks, near_year), runs[1]
        return Dates(*(own.repeat(lengths) for own in vars(once).values()))
    day_first, month_first = np.full((2, len(column)), np.nan)
    months = np.zeros(len(column), bool)
    for shape, rows, characters in column.shapes():
        match = (weeks and _NUMBERED_WEEK.fullmatch(shape)) or _spelling(shape)
        if not match:
            continue
        fields = _fields(match, characters, near_year)
        year, clock = fields["year"], _clock(match, fields)
        if "first" in fields:
            day_first[rows] = seconds_of_days(year, fields["next"], fields["first"]) + clock
            month_first[rows] = seconds_of_days(year, fields["first"], fields["next"]) + clock
            continue
        if "week" in fields:
            weekday = fields.get("weekday", 1)
            clock = np.where((weekday >= 1) & (weekday <= 7), (weekday - 1) * DAY, np.nan)
            seconds = seconds_of_weeks(year, fields["week"], weeks or "iso")
        else:
            seconds = seconds_of_days(year, fields["month"], fields.get("day", 1))
            months[rows] = "day" not in fields and not re.search("[a-z]", shape)
        day_first[rows] = month_first[rows] = seconds + clock
    return Dates(day_first, month_first, months)


def is_date(text: str) -> bool:
    dates = parse_dates(Column(np.array([text], object)))
    return not (np.isnan(dates.day_first[0]) and np.isnan(dates.month_first[0]))


def parse_formatted(text: str, pattern: str) -> float:
    """A date in a `strptime` format; NaN if it has another. A time of day may follow it."""
    for directive, weekday in (("%V", "1"), ("%W", "1"), ("%U", "7")):
        if directive in pattern and not re.search("%[aAuw]", pattern):
            # Without a day, `strptime` would ignore the week.
            text, pattern = f"{text} {weekday}", f"{pattern} %u"
    if "%V" in pattern:
        pattern = pattern.replace("%Y", "%G")
    # A workbook's own dates come in the last form, whatever they look like on the screen.
    for own in (pattern, f"{pattern} %H:%M:%S", f"{pattern} %H:%M", "%Y-%m-%dT%H:%M:%S"):
        try:
            return (datetime.strptime(text, own).replace(tzinfo=None) - EPOCH).total_seconds()
        except (ValueError, OverflowError, re.error):
            continue
    return np.nan


def seconds_of_days(year: Integers, month: Integers | int, day: Integers | int) -> Array:
    months = np.clip((year - 1970) * 12 + month - 1, -24_000, 97_000)
    earliest = months.min(initial=0)
    starts = np.arange(earliest, months.max(initial=0) + 2).astype("M8[M]").astype("M8[D]")
    first, following = (starts.view(np.int64)[months - earliest + step] for step in (0, 1))
    real = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12)
    return np.where(real & (day >= 1) & (day <= following - first), (first + day - 1) * DAY, np.nan)


def seconds_of_weeks(year: Integers, week: Integers, system: str) -> Array:
    """The first day of each week. Week 1 holds 4 January; ISO's opens on Monday, MMWR's Sunday."""

    def opening(year: Integers) -> Array:
        fourth = seconds_of_days(year, 1, 4) / DAY
        return fourth - (fourth + (3 if system == "iso" else 4)) % 7

    days = opening(year) + 7 * (week - 1)
    return np.where((week >= 1) & (days < opening(year + 1)), days * DAY, np.nan)


def month_named(name: str) -> int:
    """The month that a name or its first letters stand for; 0 if there is no single one."""
    letters = unicodedata.normalize("NFD", name.casefold()).encode("ascii", "ignore").decode()
    found = [
        month
        for month, names in enumerate(_MONTH_NAMES, 1)
        if any(own.startswith(letters.rstrip(".")) for own in names.split())
    ]
    return found[0] if len(found) == 1 and len(letters) >= 3 else 0


@lru_cache(maxsize=4096)
def _spelling(shape: str) -> re.Match[str] | None:
    return next(filter(None, (spelling.fullmatch(shape) for spelling in _SPELLINGS)), None)


def _fields(match: re.Match[str], characters: Characters, near_year: int) -> dict[str, Integers]:
    texts = {name: text for name, text in match.groupdict().items() if text}
    fields = {
        name.removeprefix("early_").removeprefix("late_"): whole_numbers(
            characters, range(*match.span(name))
        )
        for name in texts.keys() - {"name", "half"}
    }
    if len(texts.get("year", "")) == 2:
        fields["year"] += (near_year + 50 - fields["year"]) // 100 * 100
    if "name" in texts:
        name = texts["name"].encode("latin-1").decode(errors="replace")
        fields["month"] = np.full(len(characters), month_named(name))
    if "quarter" in fields:
        fields["month"] = 3 * fields["quarter"] - 2
    return fields


def _clock(match: re.Match[str], fields: dict[str, Integers]) -> Array | float:
    if "hour" not in fields:
        return 0.0
    hour, minute, second = fields["hour"], fields["minute"], fields.get("second", 0)
    real = (hour <= (12 if match["half"] else 24)) & (minute < 60) & (second <= 60)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    part = fields["part"] / 10.0 ** len(match["part"]) if "part" in fields else 0.0
    return np.where(real, 3600 * hour + 60 * minute + second + part, np.nan)
