"""An agent's session with a live system: its intervals, its decisions, and saving them."""

import io
import json
import logging
from collections import deque
from collections.abc import Mapping
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from desalloc_gym.agents.factories import factories, named_options
from desalloc_gym.live.journeys import join
from desalloc_gym.live.mirror import Mirror
from desalloc_gym.live.observed_jobs import VISIT, blank_visits, merged, on_clock, read_jobs, read_staffing
from desalloc_gym.live.recording import Interval
from desalloc_gym.model import Allocation, Task, load_scenario
from desalloc_gym.util.errors import whole_number
from desalloc_gym.util.files import atomic_write, check_format
from desalloc_gym.util.times import seconds_into_week

FORMAT = 2
logger = logging.getLogger(__name__)


class Live:
    """An agent that is given the jobs seen since the last call, and answers with the next allocation.

    `agent` is whatever `evaluate` takes; of several training runs, the first is used. `task` gives the stations, the
    budget and the scales of the observation. `start` is the time now, as a number or a moment. The last `keep`
    intervals are held for `save`. `observation`, `reward` and `info` are those of the last interval.
    """

    reward = 0.0
    _decided: Allocation

    def __init__(
        self,
        agent: Any,
        task: Task,
        *,
        start: Any = 0.0,
        seed: int = 0,
        keep: int = 1000,
        agent_options: dict[str, Any] | None = None,
    ) -> None:
        keep, seed = whole_number("keep", keep), whole_number("seed", seed, least=0)
        scenario = load_scenario(task)
        self._factory = factory = factories(agent, scenario, named_options("agent_options", agent_options))[0]
        options = factory.env_options
        self._mirror = Mirror(scenario, **{name: options[name] for name in ("actions", "observe") if options.get(name)})
        self._history: deque[Interval] = deque(maxlen=keep)
        self._begin(_origin(start), seed)
        calendar = scenario.layout.calendar
        if calendar is not None and not isinstance(self._origin, float) and seconds_into_week(self._origin) != calendar:
            logger.warning("start is not the moment of the week at which the task begins, so the agent's clock is off")

    @property
    def allocation(self) -> dict[str, int]:
        """The agent's latest decision."""
        return dict(zip(self._mirror.layout.names, self._decided.tolist(), strict=True))

    def update(self, jobs: Any, now: Any, *, allocation: Any = None, staffing: Any = ()) -> dict[str, int]:
        """Close the interval that ends `now`, and decide the next. Bad input raises `ValueError` and changes nothing.

        `jobs` is a DataFrame, or what makes one, with a row for each visit of a job to a station of which there is
        news. Give `allocation` if the one in force was not the last decision. `staffing` has the `time`, `station` and
        `servers` of each change at a station that the task staffs by a timetable.
        """
        layout, last = self._mirror.layout, self._history[-1] if self._history else None
        start, end = last.end if last else 0.0, float(on_clock([now], self._origin, "now")[0])
        if np.isnan(end):
            raise ValueError(f"now must be the time of this call, on the clock of start, not {now!r}")
        if end <= start:
            raise ValueError(
                f"now must be later than the last call; it is {end:g} from the start, and that was {start:g}"
            )
        if isinstance(allocation, Mapping):
            if set(allocation) != set(layout.names):
                raise ValueError(f"allocation must name exactly {', '.join(layout.names)}")
            allocation = [allocation[name] for name in layout.names]
        held = self._decided if allocation is None else layout.space.check(allocation)
        earlier = last.jobs if last else blank_visits(0)
        seen, late = merged(earlier, read_jobs(jobs, layout, self._origin, end), layout, start)
        join(seen, layout, end)
        changes = read_staffing(staffing, layout, self._origin, start, end)
        if late:
            logger.warning(f"{late:,} jobs were first reported after the interval of their arrival, which missed them")
        self._step(Interval(start, end, held, seen, changes))
        return self.allocation

    def save(self, path: str | PathLike[str]) -> None:
        """Write the intervals that are held. The file is replaced only once the new one is whole."""
        history, path = self._history, Path(path)
        about = {
            "format": FORMAT,
            "layout": self._mirror.layout.fingerprint,
            "origin": self._origin if isinstance(self._origin, float) else self._origin.isoformat(),
            "seed": self._seed,
            "decided": self._decided.tolist(),
            "totals": self._mirror.account[["amount", "base"]].item(),
            "progress": (self._mirror.clock, self._mirror.account["credit"].item()),
            "intervals": [(start, end, units.tolist(), len(jobs), staff) for start, end, units, jobs, staff in history],
        }
        with atomic_write(path) as draft, draft.open("wb") as file:
            np.savez(
                file,
                about=json.dumps(about).encode(),
                jobs=np.concatenate([blank_visits(0), *(i.jobs for i in history)]),
            )

    def restore(self, path: str | PathLike[str]) -> None:
        """Go on from a saved file, by showing its intervals to a fresh agent."""
        about, intervals = _read(Path(path))
        if about["layout"] != self._mirror.layout.fingerprint:
            raise ValueError(f"{path}: was saved for other stations, bounds or budget; use the task that it had")
        self._begin(_origin(about["origin"]), about["seed"])
        for interval in intervals:
            if about["format"] == 1:
                join(interval.jobs, self._mirror.layout, interval.end)
            self._step(interval)
        if self._decided.tolist() != about["decided"]:
            logger.warning(f"{path}: the agent now decides otherwise; it is another, or recalls more than was kept")
        self._decided, self._mirror.account[["amount", "base"]] = np.array(about["decided"]), tuple(about["totals"])
        if "progress" in about:
            self._mirror.clock, self._mirror.account["credit"] = about["progress"]

    def _begin(self, origin: Any, seed: int) -> None:
        self._origin, self._seed = origin, int(seed)
        self._history.clear()
        self._env: gym.Env[Any, Any] = self._mirror
        for wrapper in self._factory.wrappers:
            self._env = wrapper(self._env)
        self._agent = self._factory(self._env)
        shown = self._env.reset(seed=self._seed)
        self._agent.reset(seed=self._seed)
        self._decide(*shown)

    def _step(self, interval: Interval) -> None:
        self._mirror.coming = interval
        obs, reward, *_, info = self._env.step(self._action)
        self.reward = float(reward)
        self._history.append(interval)
        self._decide(obs, info)

    def _decide(self, obs: Any, info: dict[str, Any]) -> None:
        self.observation, self.info = obs, info
        self._action = action = self._agent.act(obs, info)
        env = self._env
        while isinstance(env, gym.Wrapper):  # the decision is needed now, and the step comes only with the next jobs
            action, env = env.action(action) if isinstance(env, gym.ActionWrapper) else action, env.env
        self._decided = self._mirror.allocation_after(action)


def _origin(start: Any) -> Any:
    try:
        origin = float(start) if isinstance(start, Real) else pd.to_datetime(start, format="ISO8601")
        if isinstance(origin, float | pd.Timestamp) and not pd.isna(origin) and origin not in (np.inf, -np.inf):
            return origin
    except (TypeError, ValueError):
        pass
    raise ValueError(f"start must be a number or a moment, such as datetime.now() or ISO text, not {start!r}")


def _read(path: Path) -> tuple[dict[str, Any], list[Interval]]:
    content = io.BytesIO(path.read_bytes())
    try:
        stored = np.load(content, allow_pickle=False)
        about = json.loads(stored["about"].item())
        intervals = _intervals(about, stored["jobs"]) if about["format"] in (1, FORMAT) else []
    except Exception:  # the readers of archives raise almost any exception on a damaged one
        raise ValueError(f"{path}: is damaged, or was not written by Live.save") from None
    if about["format"] != 1:
        check_format(path, about["format"], FORMAT)
    return about, intervals


def _intervals(about: dict[str, Any], jobs: Any) -> list[Interval]:
    rows = about["intervals"]
    if about["format"] == 1:  # its stations were parallel, and each job left as its service ended
        old, jobs, rows = jobs, blank_visits(len(jobs)), [(*row, []) for row in rows]
        for name in ("id", "arrival", "start", "end", "duration", "rejected", "was"):
            jobs[name] = old[name]
        jobs["stop"] = old["station"]
    pieces = np.split(jobs.astype(VISIT), np.cumsum([row[3] for row in rows], dtype=int))
    return [
        Interval(start, end, np.array(units), own, staffing)
        for (start, end, units, _, staffing), own in zip(rows, pieces, strict=False)
    ]
