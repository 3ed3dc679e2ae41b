"""The phase of a number or a date: the share of its period that has passed, from 0 up to 1.

A week starts on Monday. Every year has 365 days, as a leap year's 28 and 29 February share one, so
that a date has the same phase in every year.
"""

import datetime
import zoneinfo
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape.shapes._periodic import CALENDAR

_DAY = CALENDAR["day"]
# 1970 began on a Thursday, and 28 February begins so many days into a year.
_WEEKDAY_OF_EPOCH, _LAST_OF_FEBRUARY = 3, 58
# Clocks change at multiples of so many seconds. Python's dates end near the second number.
_QUARTER_HOUR, _FURTHEST = 900, 6e10


def time_zone(zone: str | None) -> datetime.tzinfo | None:
    """From its name, or its offset in seconds."""
    if zone is None:
        return None
    if zone.lstrip("-").isdigit():
        return datetime.timezone(datetime.timedelta(seconds=int(zone)))
    return zoneinfo.ZoneInfo(zone)


def length_of(period: float | str) -> float:
    return CALENDAR[period] if isinstance(period, str) else period


def phases(values: Numbers, period: float | str, zone: str | None) -> Numbers:
    """An infinite value has no phase. It stays as it is, to be reported as any such value is."""
    arrays: Any = jnp if is_traced(values) else np
    values = arrays.asarray(values, float)
    finite = arrays.isfinite(values)
    local = arrays.where(finite, values, 0)
    if isinstance(period, str):
        local = local + _offsets(local, zone) + _WEEKDAY_OF_EPOCH * _DAY * (period == "week")
    if period == "year":
        local = _DAY * _day_of_year(local / _DAY, arrays)
    length = length_of(period)
    return arrays.where(finite, local % length / length, values)


def phase_text(phase: float, period: float | str) -> str:
    """As a person would say it, such as "15 Mar"."""
    if not isinstance(period, str):
        return f"{phase % 1 * period:.4g}"
    # 2001 began on a Monday, and was no leap year.
    minutes = round(phase % 1 * CALENDAR[period] / 60)
    time = datetime.datetime(2001, 1, 1) + datetime.timedelta(minutes=minutes)
    return {"year": f"{time.day} {time:%b}", "week": f"{time:%a %H:%M}", "day": f"{time:%H:%M}"}[
        period
    ]


def _offsets(seconds: Numbers, zone: str | None) -> Any:
    """How far the zone's clock is ahead of UTC."""
    if zone in (None, "UTC", "0"):
        return 0
    if is_traced(seconds):
        raise TypeError(
            f"A season in the time zone {zone} needs dates, and not traced numbers. Close over the "
            "dates, or fit to dates in UTC."
        )
    own, clipped = time_zone(zone), np.clip(seconds, -_FURTHEST, _FURTHEST)
    steps, which = np.unique(clipped // _QUARTER_HOUR, return_inverse=True)
    epoch, step = datetime.datetime.fromtimestamp(0, datetime.UTC), datetime.timedelta(minutes=15)
    offsets = [(epoch + k * step).astimezone(own).utcoffset() for k in steps.tolist()]
    return (np.array(offsets, "m8[s]") / np.timedelta64(1, "s"))[which]


def _day_of_year(days: Numbers, arrays: Any) -> Numbers:
    def start(year: Numbers) -> Numbers:
        """In days since 1970, before which 477 leap days had passed."""
        return 365 * (year - 1970) + (year - 1) // 4 - (year - 1) // 100 + (year - 1) // 400 - 477

    year = 1970 + (days + 2) // 365.2425
    year = arrays.where(days < start(year), year - 1, year)
    day, extra = days - start(year), start(year + 1) - start(year) - 365
    return day - extra * arrays.clip((day - _LAST_OF_FEBRUARY) / 2, 0, 1)
