"""The times of the rows after a series' last, spelled as its own are."""

from __future__ import annotations

import re
import warnings
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .._arguments import Floats
from .series import Series
from .times import TimeReader, is_monthly

#: The last rows, from which the spacing is judged.
_RECENT = 200


def future_times(
    series: Series, clock: TimeReader | None, steps: int
) -> tuple[Floats | None, list[str]]:
    """For the model, and as text. Months and working days go on as such; all else evenly."""
    if clock is None or series.ticks is None or series.times is None:
        return None, [str(len(series.y) + step) for step in range(steps)]
    ticks = np.unique(series.ticks)[-_RECENT:]
    if len(ticks) < 2:
        whose = "the data" if series.label is None else f"group {series.label!r}"
        raise ValueError(f"{whose} has one time only, so the times to forecast are not known")
    gaps = np.sort(np.diff(ticks))
    ahead = gaps[(len(gaps) - 1) // 2] * np.arange(1, steps + 1)
    if clock.kind == "number":
        stamps = [
            f"{tick:.15g}" if abs(tick) < 1e15 else f"{tick:.0f}" for tick in ticks[-1] + ahead
        ]
    elif clock.kind == "clock" and not clock.packing:
        stamps = [_clock_text(int(tick)) for tick in ticks[-1] + ahead]
    else:
        last = clock.date(series.stamps[-1])
        assert last is not None
        dates = _calendar(last, ticks, steps) or _evenly(last, ahead)
        ahead = np.array([(date - last) // timedelta(microseconds=1) for date in dates])
        stamps = _spelled(dates, series.stamps, clock)
    return clock.elapsed(ticks[-1] + ahead, series.ticks[0]), stamps


def _evenly(last: datetime, ahead: Any) -> list[datetime]:
    try:
        return [last + timedelta(microseconds=int(tick)) for tick in ahead]
    except OverflowError:
        raise ValueError("the forecast would pass the year 9999; ask for fewer rows") from None


def _calendar(last: datetime, ticks: Any, steps: int) -> list[datetime] | None:
    from dateutil.relativedelta import relativedelta

    offset = last.utcoffset() or timedelta()
    # Rounded, so that an hour of summer time does not move a row to another day.
    days = (ticks.astype("datetime64[us]") + np.timedelta64(offset + timedelta(hours=2))).astype(
        "datetime64[D]"
    )
    months = days.astype("datetime64[M]")
    if is_monthly(days.astype("datetime64[us]").astype(np.int64)) and np.diff(days).all():
        every = int(np.median(np.diff(months).astype(int)))
        at_the_end = ((days + 1).astype(months.dtype) != months).all()
        moved = not at_the_end and len(np.unique(days - months)) > 1
        day = (31 if last.day > 15 else 1) if at_the_end or moved else None
        dates = [last + relativedelta(months=every * n, day=day) for n in range(1, steps + 1)]
        if moved and np.is_busday(days).all():
            plain = np.array([date.date() for date in dates], days.dtype)
            shifts = np.busday_offset(plain, 0, "backward" if day == 31 else "forward") - plain
            return [date + shift for date, shift in zip(dates, shifts.tolist(), strict=True)]
        return dates
    gaps = np.diff(days).astype(int)
    if np.is_busday(days).all() and gaps.all() and np.median(gaps) == 1 and gaps.max() >= 3:
        later = np.busday_offset(days[-1], np.arange(1, steps + 1)) - days[-1]
        return _evenly(last, later.astype("timedelta64[us]").astype(np.int64))
    return None


def _spelled(dates: list[datetime], stamps: list[str], clock: TimeReader) -> list[str]:
    """By a pattern that gives back the last stamp's date, or else as ISO 8601."""
    from pandas.tseries.api import guess_datetime_format

    if clock.packing:
        return [clock.packing.write(date) for date in dates]
    last = stamps[-1]
    if match := re.fullmatch(r"\d{4}(-?W)\d\d", last):
        return [date.strftime(f"%G{match[1]}%V") for date in dates]
    if match := re.fullmatch(r"\d{4}([- ]?Q)\d", last):
        return [f"{date.year}{match[1]}{(date.month + 2) // 3}" for date in dates]
    with warnings.catch_warnings(action="ignore"):
        pattern = clock.pattern or guess_datetime_format(last, dayfirst=clock.order == "dmy")
    if pattern and "%z" not in pattern:
        texts = [date.strftime(pattern) for date in dates]
        if [clock.date(text) for text in texts] == dates:
            return texts
    texts = [date.isoformat("T" if re.search(r"\dT\d", last) else " ") for date in dates]
    if all(text.endswith("00:00:00") for text in texts) and ":" not in last:
        return [text[:10] for text in texts]
    return [text.replace("+00:00", "Z") if last.endswith("Z") else text for text in texts]


def _clock_text(tick: int) -> str:
    minutes, micro = divmod(tick, 60 * 10**6)
    seconds = f"{micro / 1e6:09.6f}".rstrip("0").rstrip(".")
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds}"
