"""The clocks of a live system: the time since its start, and the wall clock that its calendar follows."""

from datetime import timedelta, timezone
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from desalloc_gym.util.tables import Floats
from desalloc_gym.util.times import seconds_into_week

HOUR, WEEK = 3600.0, 604_800.0


class Clock:
    """Times count from `origin`, a number or a moment. `calendar` is the second of the week of the task's time 0."""

    def __init__(self, start: Any, calendar: float | None) -> None:
        self.origin: Any = _origin(start)
        self.phase = 0.0  # the task's time at the origin
        self.local = False  # whether the last `now` had the origin's offset from UTC
        if calendar is not None and not isinstance(self.origin, float):
            self.phase = (seconds_into_week(self.origin.tz_localize(None)) - calendar) % WEEK

    @property
    def zone(self) -> Any:
        return getattr(self.origin, "tz", None)

    def read(self, now: Any, last: float) -> float:
        """The time of a call. In the hour that the clocks repeat, it is the first reading after the `last`."""
        first, second = (float(on_clock([now], self.origin, "now", latest)[0]) for latest in (-np.inf, np.inf))
        if np.isnan(first):
            raise ValueError(f"now must be the time of this call, on the clock of start, not {now!r}")
        if second <= last:
            naive = self.zone is None and not isinstance(self.origin, float)
            raise ValueError(
                f"now must be later than the last call; it is {second:g} from the start, and that was {last:g}"
                + ". If the clocks went back, give start a time zone" * naive
            )
        return first if first > last else second

    def follow(self, now: Any) -> None:
        """A bare offset from UTC has no rule for summer time, so it changes when that of `now` does."""
        if not isinstance(self.zone, timezone) or (offset := pd.Timestamp(now).utcoffset()) is None:
            return
        change = offset - self.origin.utcoffset()
        if self.local and abs(change) <= timedelta(hours=1):
            self.origin, self.phase = self.origin.tz_convert(timezone(offset)), self.phase + change.total_seconds()
        self.local = offset == self.origin.utcoffset()

    def on_wall(self, times: Floats) -> Floats:
        """The task's time at each of these, which jumps when the clocks change."""
        if self.zone is None:
            return self.phase + times
        moments = self.origin + pd.to_timedelta(times, unit="s")
        offsets = (moments.tz_localize(None) - moments.tz_convert(None)).total_seconds().to_numpy()
        return np.asarray(self.phase + times + (offsets - self.origin.utcoffset().total_seconds()))

    def state(self) -> dict[str, Any]:
        origin = self.origin if isinstance(self.origin, float) else self.origin.isoformat()
        name = getattr(self.zone, "key", None) or getattr(self.zone, "zone", None)  # of zoneinfo, or of pytz
        return {"origin": origin, "zone": name, "phase": self.phase, "local": self.local}

    def restored(self, state: dict[str, Any], calendar: float | None) -> "Clock":
        """The saved clock. One whose zone has no name takes this one's, if their offsets agree."""
        clock = Clock(state["origin"], calendar)
        if state.get("zone"):
            clock.origin = clock.origin.tz_convert(ZoneInfo(state["zone"]))
        elif self.zone and clock.zone and clock.origin.tz_convert(self.zone).utcoffset() == clock.origin.utcoffset():
            clock.origin = clock.origin.tz_convert(self.zone)
        clock.phase, clock.local = state.get("phase", clock.phase), state.get("local", False)
        return clock


def on_clock(values: Any, origin: Any, what: str, latest: float | Floats = np.inf) -> Floats:
    """Numbers less `origin`, or seconds since it where it is a moment. With None, lengths of time.

    A moment with no zone is in that of `origin`. In the hour that the clocks repeat it has two readings, of which
    the second holds unless it is after `latest`.
    """
    values = pd.Series(values).infer_objects()
    if values.isna().all():
        return np.full(len(values), np.nan)
    dated, times = isinstance(origin, pd.Timestamp), None
    try:
        if dated and values.dtype.kind not in "iuf":
            times = _since(values, origin, latest)
        elif origin is None and values.dtype.kind == "m":
            times = values.dt.total_seconds().to_numpy()
        elif not dated and values.dtype.kind not in "Mm" and not np.isinf(numbers := values.astype(float)).any():
            times = numbers.to_numpy() - (origin or 0.0)
    except (TypeError, ValueError):
        pass
    if times is None:
        wanted = ("moments" if origin.tz else "moments with no time zone") if dated else "finite numbers"
        raise ValueError(f"{what} must be in {wanted}" + (", as start is" if origin is not None else ""))
    if dated and origin.tz and len(skipped := values[np.isnan(times) & values.notna() & (values != "")]):
        raise ValueError(f"{what} has {skipped.iloc[0]}, which the clocks of {origin.tz} skip; give it its own zone")
    return np.asarray(times)


def _since(values: pd.Series, origin: pd.Timestamp, latest: float | Floats) -> Floats:
    moments = pd.to_datetime(values, format="ISO8601", utc=origin.tz is not None)
    times = (moments - origin).dt.total_seconds().to_numpy()
    if origin.tz is None or not any(naive := [pd.Timestamp(value).tz is None for value in values.tolist()]):
        return np.asarray(times)
    wall = pd.DatetimeIndex(moments).tz_localize(None)
    summer, winter = (
        (wall.tz_localize(origin.tz, ambiguous=np.full(len(wall), dst), nonexistent="NaT") - origin).total_seconds()
        for dst in (True, False)
    )
    first, second = np.sort([summer, winter], axis=0)
    return np.where(naive, np.where(second <= latest, second, first), times)


def _origin(start: Any) -> Any:
    try:
        origin = float(start) if isinstance(start, Real) else pd.to_datetime(start, format="ISO8601")
        if isinstance(origin, float | pd.Timestamp) and not pd.isna(origin) and origin not in (np.inf, -np.inf):
            return origin
    except (TypeError, ValueError):
        pass
    raise ValueError(f"start must be a number or a moment, such as datetime.now() or ISO text, not {start!r}")
