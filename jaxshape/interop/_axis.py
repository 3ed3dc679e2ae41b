"""One axis of a plot, which shows a column's numbers, dates, durations or ordered levels."""

import dataclasses
import datetime
from typing import Any, Self

import numpy as np

from jaxshape._io.categories import Level, Levels
from jaxshape._io.extras import require
from jaxshape._io.reading import Kind
from jaxshape.inputs._columns import Columns
from jaxshape.inputs._phases import time_zone

_CALENDAR_TICKS = {
    "year": (np.array([0, 90, 181, 273, 365]) / 365, ["Jan", "Apr", "Jul", "Oct", "Jan"]),
    "week": (np.arange(7) / 7, ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]),
    "day": (np.arange(5) / 4, ["00:00", "06:00", "12:00", "18:00", "24:00"]),
}


@dataclasses.dataclass(frozen=True)
class Axis:
    """A Matplotlib axis, and the column that it stands for. `data` are that column's values."""

    axis: Any
    title: str
    data: np.ndarray
    kind: Kind = "number"
    zone: str | None = None
    levels: Levels | None = None
    cycle: float | str | None = None  # the period, if the values are phases

    @classmethod
    def of(cls, axis: Any, columns: Columns, column: int, data: np.ndarray) -> Self:
        zone = None if columns.zones is None else columns.zones[column]
        if period := columns.period_of(column):
            return cls(
                axis,
                f"{columns.name(column)}, within its {_period_text(period)}",
                data,
                cycle=period,
            )
        kind, levels = columns.kinds[column], columns.levels_of(column)
        return cls(axis, columns.name(column), data, kind, zone, levels)

    def extent(self, values: np.ndarray) -> np.ndarray:
        """What a curve through these values should span: for a season, all of it."""
        return values if self.cycle is None else np.r_[0, values, 1]

    def shown(self, values: Any) -> np.ndarray:
        """Values as Matplotlib should see them: seconds turn back into dates."""
        values = np.asarray(values, np.float64)
        if self.kind != "date":
            return values * self.cycle if isinstance(self.cycle, float) else values
        if self._period is None:
            return _dates(values)
        # pandas draws a row at the start of its period, wherever in it the date falls.
        return self._in_periods(values) - np.median(self._in_periods(self.data) % 1)

    def finish(self) -> None:
        """Label the axis and its ticks."""
        note = {"date": self._time_zone, "duration": "seconds"}.get(self.kind)
        # A column may be called "cost in $ or $/kg", which is not mathematics.
        self.axis.set_label_text(self.title + f" ({note})" * _is_news(note), parse_math=False)
        if self.levels is not None:
            texts = list(map(level_text, self.levels))
            self.axis.set_ticks(range(len(texts)), texts, parse_math=False)
        elif isinstance(self.cycle, str):
            self.axis.set_ticks(*_CALENDAR_TICKS[self.cycle])
        elif self.kind == "date" and self._period is None:
            dates = require("matplotlib.dates", "plot")
            locator = dates.AutoDateLocator(self._time_zone, minticks=3, maxticks=7)
            self.axis.set_major_locator(locator)
            self.axis.set_major_formatter(dates.ConciseDateFormatter(locator, self._time_zone))

    @property
    def _time_zone(self) -> datetime.tzinfo | None:
        return time_zone(self.zone)

    @property
    def _period(self) -> Any:
        """The frequency of an axis on which pandas has drawn a regular series. It counts those."""
        own = self.axis is self.axis.axes.xaxis
        return getattr(self.axis.axes, "freq", None) if own else None

    def _in_periods(self, seconds: np.ndarray) -> np.ndarray:
        pandas = require("pandas", "pandas")
        times = pandas.DatetimeIndex(_dates(seconds), tz="UTC").tz_convert(self._time_zone)
        times = times.tz_localize(None)
        if str(self._period) == "B":
            # pandas is giving up periods of business days, and warns of them.
            days = times.to_numpy("datetime64[D]")
            within = np.asarray((times - days) / np.timedelta64(1, "D")) * np.is_busday(days)
            return np.busday_count(np.datetime64(0, "D"), days) + within
        periods = times.to_period(self._period)
        within = (times - periods.start_time) / ((periods + 1).start_time - periods.start_time)
        return periods.asi8 + periods.freq.n * np.asarray(within)


def level_text(level: Level) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _period_text(period: float | str) -> str:
    return period if isinstance(period, str) else f"period of {period:g}"


def _is_news(note: object) -> bool:
    return note is not None and str(note) != "UTC"


def _dates(seconds: np.ndarray) -> np.ndarray:
    return np.datetime64(0, "us") + seconds * 1e6 * np.timedelta64(1, "us")
