"""The clocks of a live system: the time since its start, and the wall clock that its calendar follows."""

from contextlib import suppress
from copy import copy
from datetime import timezone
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
        self.change = 0.0, 0.0  # when a bare offset last changed, and by how many seconds
        if calendar is not None and not isinstance(self.origin, float):
            self.phase = (seconds_into_week(self.origin.tz_localize(None)) - calendar) % WEEK

    @property
    def zone(self) -> Any:
        return getattr(self.origin, "tz", None)

    def read(self, now: Any, last: float) -> float:
        """The time of a call. In the hour that the clocks repeat, it is the first reading after the `last`."""
        first = float(self.since([now], "now", -np.inf)[0])
        second = float(self.since([now], "now")[0]) if self.zone else first
        if np.isnan(first):
            raise ValueError(f"now must be the time of this call, on the clock of start, not {now!r}")
        if second <= last:
            naive = self.zone is None and not isinstance(self.origin, float)
            raise ValueError(
                f"now must be later than the last call; it is {second:g} from the start, and that was {last:g}"
                + ". If the clocks went back, give start a time zone" * naive
            )
        return first if first > last else second

    def following(self, now: Any, time: float) -> "Clock":
        """The clock of this call. A bare offset has no rule for summer time, so it changes when that of `now` does."""
        if not isinstance(self.zone, timezone) or (offset := pd.Timestamp(now).utcoffset()) is None:
            return self
        clock, change = copy(self), (offset - self.origin.utcoffset()).total_seconds()
        if self.local and 0 < abs(change) <= HOUR:
            clock.origin, clock.phase = self.origin.tz_convert(timezone(offset)), self.phase + change
            wall = pd.Timestamp(now).tz_localize(None)
            clock.change = time - (wall - wall.floor("h")).total_seconds(), change
        clock.local = offset == clock.origin.utcoffset()
        return clock

    def since(self, values: Any, what: str, latest: float | Floats = np.inf) -> Floats:
        """The time since the origin of each number or moment.

        A moment with no zone is in that of the origin. In the hour that the clocks repeat it has two readings, of which
        the second holds unless it is after `latest`.
        """
        if isinstance(self.origin, float):
            return numbers(values, f"{what} must be in finite numbers, as start is") - self.origin
        values, times = pd.Series(values).infer_objects(), None
        if values.isna().all():
            return np.full(len(values), np.nan)
        with suppress(TypeError, ValueError):
            times = None if values.dtype.kind in "iuf" else self._since(values, latest)
        if times is None:
            raise ValueError(f"{what} must be in moments{'' if self.zone else ' with no time zone'}, as start is")
        if self.zone and len(skipped := values[np.isnan(times) & values.notna() & (values != "")]):
            raise ValueError(
                f"{what} has {skipped.iloc[0]}, which the clocks of {self.zone} skip; give it its own zone"
            )
        return times

    def _since(self, values: pd.Series, latest: float | Floats) -> Floats:
        moments = pd.to_datetime(values, format="ISO8601", utc=self.zone is not None)
        times = (moments - self.origin).dt.total_seconds().to_numpy()
        if self.zone is None or not any(naive := zoneless(values)):
            return np.asarray(times)
        wall, (changed, change) = pd.DatetimeIndex(moments).tz_localize(None), self.change
        one, other = (
            (
                wall.tz_localize(self.zone, ambiguous=np.full(len(wall), dst), nonexistent="NaT") - self.origin
            ).total_seconds()
            for dst in (True, False)
        )
        if change:  # each offset holds on its own side of the change
            earlier = one + change
            one, other = np.where(earlier < changed, earlier, one), np.where(one < changed, earlier, one)
        first, second = np.sort([one, other], axis=0)
        return np.where(naive, np.where(second <= latest, second, first), times)

    def is_fine(self, times: Floats) -> bool:
        """Whether most were written finer than a millisecond, and so tell jobs apart. A number may count up to days."""
        written = times + (self.origin if isinstance(self.origin, float) else self.origin.microsecond / 1e6)
        ticks = np.outer((1000, 86_400), written)
        return bool(2 * (abs(ticks - ticks.round()) > 7e-4).all(axis=0).sum() > len(times))

    def on_wall(self, times: Floats) -> Floats:
        """The task's time at each of these, which jumps when the clocks change."""
        if self.zone is None or isinstance(self.zone, timezone):
            return self.phase + times - self.change[1] * (times < self.change[0])
        moments = self.origin + pd.to_timedelta(times, unit="s")
        offsets = (moments.tz_localize(None) - moments.tz_convert(None)).total_seconds().to_numpy()
        return np.asarray(self.phase + times + (offsets - self.origin.utcoffset().total_seconds()))

    def state(self) -> dict[str, Any]:
        origin = self.origin if isinstance(self.origin, float) else self.origin.isoformat()
        name = getattr(self.zone, "key", None) or getattr(self.zone, "zone", None)  # of zoneinfo, or of pytz
        return {"origin": origin, "zone": name, "phase": self.phase, "local": self.local, "change": self.change}

    def restored(self, state: dict[str, Any], calendar: float | None) -> "Clock":
        """The saved clock. One whose zone has no name takes this one's, if their offsets agree."""
        clock = Clock(state["origin"], calendar)
        if state.get("zone"):
            clock.origin = clock.origin.tz_convert(ZoneInfo(state["zone"]))
        elif self.zone and clock.zone and clock.origin.tz_convert(self.zone).utcoffset() == clock.origin.utcoffset():
            clock.origin = clock.origin.tz_convert(self.zone)
        clock.phase, clock.local = state.get("phase", clock.phase), state.get("local", False)
        clock.change = tuple(state.get("change", clock.change))
        return clock


def numbers(values: Any, fault: str) -> Floats:
    """NaN stands for one that is missing."""
    values = np.asarray(values)
    with suppress(TypeError, ValueError):
        known = ~pd.isna(values)
        if values.dtype.kind not in "Mm" or not known.any():
            found = np.full(len(values), np.nan)
            found[known] = values[known].astype(float)
            if not np.isinf(found).any():
                return found
    raise ValueError(fault)


def zoneless(moments: pd.Series) -> list[bool]:
    return [pd.Timestamp(moment).tz is None for moment in moments.tolist()]


def _origin(start: Any) -> Any:
    try:
        origin = float(start) if isinstance(start, Real) else pd.to_datetime(start, format="ISO8601")
        if isinstance(origin, float | pd.Timestamp) and not pd.isna(origin) and origin not in (np.inf, -np.inf):
            return origin
    except (TypeError, ValueError):
        pass
    raise ValueError(f"start must be a number or a moment, such as datetime.now() or ISO text, not {start!r}")
