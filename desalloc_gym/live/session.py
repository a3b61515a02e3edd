"""An agent's session with a live system: its intervals, its decisions, and saving them."""

import json
import logging
from collections import deque
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from numpy.lib.recfunctions import require_fields

from desalloc_gym.agents.factories import Agent, factories, named_options
from desalloc_gym.agents.rules.timetable import Timetable
from desalloc_gym.live.clock import HOUR, Clock
from desalloc_gym.live.ledger import ENTRY, MANY, Ledger, joined
from desalloc_gym.live.mirror import Mirror
from desalloc_gym.live.observed_jobs import NEW, VISIT, blank_visits, read_jobs, read_staffing
from desalloc_gym.live.recording import Interval, gone_at, staffed, tallies_between
from desalloc_gym.model import Allocation, Task, load_scenario
from desalloc_gym.sim import WAITING
from desalloc_gym.sim.record import Tally
from desalloc_gym.util.errors import whole_number
from desalloc_gym.util.files import check_format
from desalloc_gym.util.storage import Arrays, read_arrays, write_arrays

FORMAT = 3
FILLING = 2  # service times, for which the first decision stands if only finished visits are reported
MOST_STEPS = 1000  # into which the time between two calls is cut
UNIX_TIME = 1e9  # a start beyond this is one
logger = logging.getLogger(__name__)

Step = tuple[dict[str, Any], Interval]  # with the state of the mirror before it


class Live:
    """An agent that is given the jobs seen since the last call, and answers with the next allocation.

    After each call, `info` and `reward` account for all that it reported, and `observation` is what the agent saw.

    Args:
        agent: Whatever `evaluate` takes. Of several training runs, the first is used.
        task: Gives the stations, the budget and the scales of the observation.
        start: The time now, as a number or a moment. A moment sets the task's calendar, and the time zone.
        seed: For an agent that draws random numbers.
        keep: How many intervals are held for `save`. Visits are remembered for as long, and for an hour at least.
        agent_options: For an agent that is given by name.
    """

    reward = 0.0
    _decided: Allocation
    _agent: Agent
    _clock: Clock
    _ledger: Ledger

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
        scenario = scenario.with_options(interval=factory.env_options.get("interval"))  # as an SB3 model may state
        self._forms = {
            name: factory.env_options[name] for name in ("actions", "observe") if factory.env_options.get(name)
        }
        self._scenario, self._layout = scenario, scenario.layout
        self._history: deque[Step] = deque(maxlen=keep)  # of the agent's view
        self._booked: deque[Step] = deque(maxlen=1)
        self._begin(Clock(start, calendar := self._layout.calendar), seed)
        reads_calendar = self._forms.get("observe") == "state" or isinstance(self._agent, Timetable)
        if reads_calendar and calendar is not None and isinstance(start, int | float) and start > UNIX_TIME:
            raise ValueError("this agent follows the calendar, and a Unix time has no zone; give times as datetimes")

    @property
    def allocation(self) -> dict[str, int]:
        """The agent's latest decision."""
        return dict(zip(self._layout.names, self._decided.tolist(), strict=True))

    def update(self, jobs: Any, now: Any, *, allocation: Any = None, staffing: Any = ()) -> dict[str, int]:
        """Close the interval that ends `now`, and decide the next. Bad input raises `ValueError` and changes nothing.

        Args:
            jobs: A DataFrame, or what makes one, with a row for each report of a job's visit to a station. Reports
                may come late, more than once, in any order, or only when the visit is over.
            now: The time of this call, on the clock of `start`.
            allocation: The one that was in force, if it was not the last decision.
            staffing: The `time`, `station` and `servers` of each change at a station that the task staffs itself.

        Returns:
            The units of each entry, by name.
        """
        layout, clock, ledger, interval = self._layout, self._clock, self._ledger, self._scenario.interval
        end = clock.read(now, ledger.now)
        clock = clock.following(now, end)
        if isinstance(allocation, Mapping):
            if set(allocation) != set(layout.names):
                raise ValueError(f"allocation must name exactly {', '.join(layout.names)}")
            allocation = [allocation[name] for name in layout.names]
        held = self._decided if allocation is None else layout.space.check(allocation)
        changes = read_staffing(staffing, layout, clock, end)
        reports, zoneless = read_jobs(jobs, layout, clock, end)
        news = ledger.merged(reports, changes, clock, zoneless)  # the last step that can refuse
        self._clock = clock

        # The agent is shown the task's intervals, also those that had no call, or in which the feed was down.
        steps = round((end - ledger.shown) / interval.amount) if interval.unit == "time" else 1
        down = not (len(reports) or changes or isinstance(self._agent, Timetable)) and ledger.seems_down(end)
        ends = np.linspace(ledger.shown, end, 1 if down else 1 + np.clip(steps, 1, MOST_STEPS))[1:]
        booked, shown = ledger.enter(*news, changes, held, end, ends)
        for each, time in [] if self._filling() else zip(shown, clock.on_wall(ends).tolist(), strict=True):
            self._show(each._replace(time=time))
        self._book(booked)
        ledger.forget(min(self._history[0][1].start if self._history else 0.0, end - HOUR))
        return self.allocation

    def save(self, path: str | PathLike[str]) -> None:
        """Write the intervals and the visits that are held.

        Args:
            path: The file, which is replaced only once the new one is whole.
        """
        ledger, intervals = self._ledger, [interval for _, interval in (*self._history, *self._booked)]
        about = {
            "format": FORMAT,
            "layout": self._layout.fingerprint,
            **self._clock.state(),
            "seed": self._seed,
            "decided": self._decided.tolist(),
            "counted": self._agent._clock if isinstance(self._agent, Timetable) else 0.0,
            "states": [steps[0][0] if steps else None for steps in (self._history, self._booked)],
            "intervals": [(i.start, i.end, i.allocation.tolist(), len(i.jobs), i.staffing, i.time) for i in intervals],
            "ledger": (ledger.now, ledger.shown, ledger.forgotten, ledger.held, ledger.changes, list(ledger.feed)),
            "books": (ledger.calls, ledger.duty, self._booked[0][1].amount if self._booked else None),
        }
        tables = {
            "jobs": np.concatenate([blank_visits(0), *(i.jobs for i in intervals)]),
            "tallies": np.array([*(i.tallies for i in intervals), ledger.owed]),
            "entries": ledger.entries,
        }
        write_arrays(Path(path), {"about": json.dumps(about).encode(), **tables})

    def restore(self, path: str | PathLike[str]) -> None:
        """Go on from a saved file, by showing its intervals to a fresh agent.

        Args:
            path: What `save` wrote, in this release or an earlier one.
        """
        about, tables = _read(Path(path))
        if about["layout"] != self._layout.fingerprint:
            raise ValueError(f"{path}: was saved for other stations, bounds or budget; use the task that it had")
        self._begin(self._clock.restored(about, self._layout.calendar), about["seed"])
        (self._resume if about["format"] == FORMAT else self._resume_older)(about, tables)
        if isinstance(self._agent, Timetable):  # one that counts events has counted more than were kept
            self._agent._clock = max(self._agent._clock, about.get("counted", 0.0))
        if self._decided.tolist() != about["decided"]:
            logger.warning(
                f"{path}: the saved decision stands, though the agent now decides otherwise; it is another, or recalls "
                "more than was kept"
            )
        self._decided = np.array(about["decided"])

    def _resume(self, about: dict[str, Any], tables: Arrays) -> None:
        ledger, (*tallies, owed) = self._ledger, require_fields(tables["tallies"], Tally.dtype)
        ledger.entries, ledger.owed = require_fields(tables["entries"], ENTRY), owed
        ledger.now, ledger.shown, ledger.forgotten, ledger.held, changes, feed = about["ledger"]
        ledger.calls, duty, amount = about.get("books", ([], [], None))
        ledger.changes, ledger.duty = [*map(tuple, changes)], [*map(tuple, duty)]
        ledger.feed.extend(feed)
        pieces = np.split(
            require_fields(tables["jobs"], VISIT), np.cumsum([row[3] for row in about["intervals"]], dtype=int)
        )
        intervals = [
            Interval(start, end, np.array(units), jobs, staffing, own, time)
            for (start, end, units, _, staffing, time), jobs, own in zip(
                about["intervals"], pieces, tallies, strict=False
            )
        ]
        for mirror, state in zip((self._view, self._books), about["states"], strict=True):
            mirror.resume(state or mirror.state())
        for interval in intervals[:-1]:
            self._show(interval)
        for interval in intervals[-1:]:
            self._book(interval._replace(amount=amount))

    def _resume_older(self, about: dict[str, Any], tables: Arrays) -> None:
        """Formats 1 and 2 hold no ledger and no tallies, so both are made from the jobs of their intervals."""
        layout, ledger, stored = self._layout, self._ledger, tables["jobs"]
        visits, rows, last = blank_visits(len(stored)), about["intervals"], []
        if about["format"] == 1:  # its stations were parallel
            nameless = stored["id"] == pd.util.hash_array(stored["arrival"] + 0.0) + stored["station"].astype(np.uint64)
            visits["job"], visits["stop"] = stored["id"] * ~nameless, stored["station"]
        for name in set(stored.dtype.names or ()) & set(VISIT.names or ()):
            visits[name] = stored[name]
        for row, jobs in zip(rows, np.split(visits, np.cumsum([row[3] for row in rows], dtype=int)), strict=False):
            start, end, changes = row[0], row[1], [*ledger.changes, *map(tuple, row[4] if row[4:] else ())]
            jobs = joined(jobs, layout, end) if about["format"] == 1 else jobs
            old = jobs[jobs["was"] != NEW]
            old["start"][old["was"] == WAITING] = old["left"] = old["abandoned"] = np.nan
            tallies = tallies_between(layout, old, start, jobs, end)
            staffing = staffed(layout, ledger.changes, changes, start, end, tallies)
            time = float(self._clock.on_wall(np.array([end]))[0])
            self._show(interval := Interval(start, end, np.array(row[2]), jobs, staffing, tallies, time))
            self._book(interval._replace(time=end))
            ledger.now, ledger.shown, ledger.changes = end, end, changes
            last.append(jobs if row is rows[-1] else jobs[gone_at(jobs) <= end])
        visits = np.concatenate([blank_visits(0), *last])
        ledger.entries, ledger.forgotten = np.zeros(len(visits), ENTRY), (rows and rows[0][0]) or -np.inf
        ledger.entries["visit"], ledger.entries["closed"] = visits, np.nan_to_num(gone_at(visits), nan=np.inf)
        for mirror in (self._view, self._books):
            mirror.account[["amount", "base"]] = tuple(about["totals"])
            mirror.clock, mirror.account["credit"] = about.get("progress", (mirror.clock, mirror.account["credit"]))

    def _begin(self, clock: Clock, seed: int) -> None:
        self._clock, self._seed, self._ledger = clock, int(seed), Ledger(self._layout)
        self._history.clear()
        self._booked.clear()
        self._view, self._books = Mirror(self._scenario, **self._forms), Mirror(self._scenario)
        self._books.reset()
        self._view.time = clock.phase
        self._env: gym.Env[Any, Any] = self._view
        for wrapper in self._factory.wrappers:
            self._env = wrapper(self._env)
        self._agent = self._factory(self._env)
        obs, info = self._env.reset(seed=self._seed)
        self._agent.reset(seed=self._seed)
        self._decide(obs, info)
        self.info = info | {"time": 0.0}

    def _filling(self) -> bool:
        """Whether the agent has yet to begin, since all that it could see is the few jobs that have ended so soon."""
        if self._history or isinstance(self._agent, Timetable):
            return False
        visits, now = self._ledger.entries["visit"], self._ledger.now
        means = [service.mean for service in self._scenario.regimes[0].service if service]
        seen = np.nansum(visits["duration"]) / max(len(visits), 1)
        if len(visits) >= MANY and now > 4 * FILLING * seen:  # they are short, whatever the task says
            return False
        return bool((np.fmin(gone_at(visits), visits["end"]) <= now).all() and now < FILLING * max([seen, *means]))

    def _show(self, interval: Interval) -> None:
        self._history.append((self._view.state(), interval))
        self._view.coming = interval
        obs, *_, self.info = self._env.step(self._action)
        self._decide(obs, self.info)

    def _book(self, interval: Interval) -> None:
        self._booked.append((self._books.state(), interval))
        self._books.coming = interval
        _, self.reward, *_, info = self._books.step(None)
        self.info = self.info | info
        self._ledger.note(info["record"])

    def _decide(self, obs: Any, info: dict[str, Any]) -> None:
        self.observation = obs
        self._action = action = self._agent.act(obs, info)
        env = self._env
        while isinstance(env, gym.Wrapper):  # the decision is needed now, and the step comes only with the next jobs
            action, env = env.action(action) if isinstance(env, gym.ActionWrapper) else action, env.env
        self._decided = self._view.allocation_after(action)


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    try:
        tables = read_arrays(path)
        about = json.loads(tables["about"].item())
        whole = about["format"] not in (1, 2, FORMAT) or len(tables["jobs"]) == sum(i[3] for i in about["intervals"])
    except (ValueError, LookupError, TypeError):
        whole = False
    if not whole:
        raise ValueError(f"{path}: is damaged, or was not written by Live.save")
    if about["format"] not in (1, 2):
        check_format(path, about["format"], FORMAT)
    return about, tables
