"""Square-root staffing on a forecast from the same time of earlier days and weeks."""

from typing import Any, Self

import gymnasium as gym
import numpy as np

from desalloc_gym.agents.rules.base import Smoothed, checked
from desalloc_gym.agents.rules.square_root import SquareRoot
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.envs.view import task_of
from desalloc_gym.model import Allocation
from desalloc_gym.util.errors import NotApplicable, whole_number
from desalloc_gym.util.tables import Floats

DAY = 86_400.0
NARROWEST, WIDEST = 60.0, DAY  # of a profile's rows, in seconds
UNEVEN = 1800.0  # the width of a row where intervals do not go by time
FADING = 0.95  # the weight that a row keeps from one cycle to the next


class Profile:
    """The arrivals and the time observed in each row of a cycle. An interval also counts in neighbouring rows."""

    def __init__(self, cycle: float, width: float, smoothing: int, copies: int, entries: int) -> None:
        rows = round(cycle / width)
        reach = min(smoothing, (rows - 1) // 2)
        self._width, self._copies = cycle / rows, np.arange(copies)
        self._offsets = np.arange(-reach, reach + 1)[:, None]
        self._weights = (reach + 1 - np.abs(self._offsets[..., None])) / (reach + 1) ** 2
        self._table = np.zeros((rows, copies, entries + 1))  # the last column is the time

    def add(self, moment: Floats, seen: Floats) -> None:
        rows = (self._row(moment) + self._offsets) % len(self._table)
        shares = self._weights * seen[:, -1:] / self._width
        self._table[rows, self._copies] = self._table[rows, self._copies] * FADING**shares + self._weights * seen

    def rate(self, moments: Floats, guess: Floats, weight: float) -> Floats:
        """By (moment, copy, entry). The `guess` counts for as much as `weight` cycles."""
        seen, time = self._table[self._row(moments) % len(self._table), self._copies], weight * self._width
        return (seen[..., :-1] + time * guess) / (seen[..., -1:] + time)

    def _row(self, moment: Floats) -> Any:
        return (moment // self._width).astype(np.int64)


class Seasonal(SquareRoot):
    """`square-root`, for the rate that is usual at the coming time of the week, times the level of the last intervals.

    The usual rate is smoothed over `smoothing` intervals each way, and the profile of all days counts in it for as much
    as `daily` weeks. The level is the arrivals of the last `memory` intervals over the usual ones, with `prior` jobs
    added to both. The share `recent` of the forecast is the plain rate of those intervals. Where units take time to
    start, the forecast is the larger of the coming interval's and that of the time when they are ready.
    """

    name = "seasonal"

    def __init__(
        self,
        layout: EnvLayout,
        memory: float = 4,
        recent: float = 0.25,
        smoothing: int = 1,
        daily: float = 1.0,
        prior: float = 10.0,
        service_memory: float = 200,
        beta: float = 1.0,
        queue: float = 0.25,
        deadband: float = 0.0,
        step: float = 1.0,
    ) -> None:
        super().__init__(layout, memory, service_memory, beta, queue, deadband, step)
        if checked("recent", recent) > 1:
            raise ValueError(f"recent must be a share from 0 to 1, not {recent!r}")
        self.recent, self.smoothing = recent, whole_number("smoothing", smoothing, 0)
        self.daily, self.prior = checked("daily", daily, 1e-3), checked("prior", prior, 1e-3)
        interval = layout._interval
        self._width = min(max(interval.amount, NARROWEST), WIDEST) if interval.unit == "time" else UNEVEN

    @classmethod
    def for_env(cls, env: gym.Env[Any, Any], **options: Any) -> Self:
        if (scenario := task_of(env)) and not (scenario.traces or scenario.layout.calendar is not None):
            raise NotApplicable("it follows days and weeks, and this task has neither a log nor a calendar")
        return super().for_env(env, **options)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._expected, self._profiles = Smoothed(self.memory), list[Profile]()

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        self._now = info["time"]  # beside a live system this follows the wall clock, as a record's times do not
        return super().choose(current, info)

    def forecast(self, arrivals: Floats, length: float) -> Floats:
        lately, now = super().forecast(arrivals, length), np.ravel(self._now)
        seen = np.column_stack([arrivals.reshape(len(now), -1), np.ravel(length)])
        if not self._profiles:
            shape = len(now), len(self.layout.space)
            self._profiles = [Profile(days * DAY, self._width, self.smoothing, *shape) for days in (1, 7)]
        day, week = self._profiles
        half = seen[:, -1] / 2
        moments = now + np.array([-half, half, half + self.layout.startup])
        last, coming, later = week.rate(moments, day.rate(moments, lately, 0.01), self.daily)
        day.add(moments[0], seen)
        week.add(moments[0], seen)

        prior = self.prior / self.memory
        level = (self._arrivals.value + prior) / (self._expected(last * length) + prior)
        usual = np.maximum(coming, later) * level
        return self.recent * lately + (1 - self.recent) * usual.reshape(lately.shape)
