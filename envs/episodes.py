"""Copies of a task in mid-episode. The single and the vector environment are both thin layers over this."""

import difflib
import functools
import math
import os
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from desalloc_gym.envs.actions import FORMS, ActionReader, move_masks
from desalloc_gym.envs.history import History
from desalloc_gym.envs.observations import WIDTH, observation_of, observation_space, what_if_features
from desalloc_gym.envs.rewards import payment
from desalloc_gym.envs.scales import Scales
from desalloc_gym.envs.station_rewards import Share, claims, first_shares
from desalloc_gym.envs.stepping import READY, WATCHING, Episode, Rules, StepBuffers, new_work_queue, step_copies
from desalloc_gym.jit.direct import Direct
from desalloc_gym.model import Regime, Scenario, ScenarioError, Task, load_scenario
from desalloc_gym.model.reader.loading import Recipe
from desalloc_gym.model.span import CLOCKS
from desalloc_gym.model.windows import whole_times
from desalloc_gym.sim import Record
from desalloc_gym.sim.batch import Batch
from desalloc_gym.sim.deadlock import deadlock
from desalloc_gym.sim.interface import DONE
from desalloc_gym.sim.record import cut_record
from desalloc_gym.util import limits
from desalloc_gym.util.copies import copied, twin
from desalloc_gym.util.tables import Booleans, Floats, Integers, rows
from desalloc_gym.util.threads import in_background

TASK_OPTIONS = ("interval", "horizon", "objective", "split", "lead_in")  # those that change the scenario
MAKE_OPTIONS = (*TASK_OPTIONS, "actions", "observe", "record", "render_mode", "max_episode_steps", "family", "size")
STANDSTILL_PENALTY = 100.0  # per interval left, so that ending an episode early never pays


def configured(scenario: Task | None, options: dict[str, Any]) -> Scenario:
    """The scenario that an environment's `TASK_OPTIONS` describe."""
    if scenario is None:
        raise ScenarioError('Allocation-v0 needs a scenario, as in gym.make("Allocation-v0", scenario="shop.toml")')
    return load_scenario(scenario).with_options(**options)


def as_json(options: dict[str, Any]) -> dict[str, Any]:
    """An environment's options, in a form that its spec can write."""
    task = options.get("scenario")
    if isinstance(mode := options.get("autoreset_mode"), gym.vector.AutoresetMode):
        options = options | {"autoreset_mode": mode.value}
    if isinstance(task, Scenario):
        return options | {"scenario": Recipe.of(task)}
    return options | {"scenario": os.fspath(task)} if isinstance(task, os.PathLike) else options


def check_reset_options(options: dict[str, Any], known: tuple[str, ...] = ("scenario",)) -> None:
    """Refuse what only `make` can change, and misspellings. Any other option may be meant for a wrapper."""
    for option in options.keys() - known:
        if option in MAKE_OPTIONS:
            raise ValueError(f"reset cannot change {option}; give it when you make the environment")
        if option == "seed":
            raise ValueError("the seed is no option; give it as reset(seed=...)")
        if close := difflib.get_close_matches(str(option).lower(), known, n=1, cutoff=0.7):
            raise ValueError(f"reset has no option {option!r}; did you mean {close[0]!r}?")
        gym.logger.warn(f"the environment has no option {option!r}, and ignores it")


def unseeded(rng: np.random.Generator) -> int:
    """The seed of an episode that was given none. These lie far above the evaluation seeds."""
    return int(rng.integers(2**62, 2**63))


class Episodes:
    """`buffers` holds each copy's results of the last step, which the next overwrites.

    With `lazy`, one copy's records are only promised, until the first is read. On the training split, `reset` runs a
    log's lead-in, unless `step_lead_in` is set. Otherwise it runs all but the last `lead_in_steps` intervals of it.
    """

    def __init__(
        self,
        scenario: Scenario,
        copies: int,
        actions: str,
        observe: str,
        record: bool,
        threads: int = 1,
        *,
        lazy: bool = False,
        step_lead_in: bool = False,
        lead_in_steps: float = math.inf,
    ) -> None:
        if record not in (True, False):
            raise ValueError(f"record must be True or False, not {record!r}")
        layout, space = scenario.layout, scenario.layout.space
        self.scenario, self.copies, self.form, self.observe = scenario, copies, actions, observe
        self.actions = ActionReader(space, actions, copies)
        self.action_space = self.actions.space
        # An SB3 model stores its spaces and nothing else of a task, so this tells it the interval of its training.
        vars(self.action_space)["interval"] = {scenario.interval.unit: scenario.interval.amount}
        self.observation_space: spaces.Space[Any] = observation_space(layout, observe)
        self.record, self.recording = record, (record and not lazy) or observe == "what-if"
        self._history: History | None = None
        self._step_lead_in, self.lead_in_steps = step_lead_in, lead_in_steps
        self._lead_in_at_reset = bool(scenario.windows and not scenario.windows.tiled and not step_lead_in)
        self.scales = scales = Scales.of(scenario)
        if (record or self.recording) and 2 * scales.rate * scales.duration > limits.RECORDED_EVENTS:
            raise ValueError(
                f"an interval of {scenario.interval} has more than the limit of {limits.RECORDED_EVENTS:,} recorded "
                "events; shorten it, or use record=False"
            )
        scenario.check_length(min(scenario.interval, scenario.horizon, key=scenario.duration), "an interval")
        forkable = copies == 1 and not scenario.traces
        self.batch = Batch(scenario, copies, recording=self.recording, threads=min(threads, copies), forkable=forkable)
        self._stepper, self._work_queue, self._helped = Direct(step_copies), new_work_queue(1), (0, 0, 0)
        self._first_stops = np.searchsorted(layout.stop_station, np.arange(len(layout.stations)))
        self._start = layout.start.astype(np.float64)
        self._blank = Record.blank(layout, layout.start)
        self._first_observation = observation_of(self._blank, observe, scales)
        self._first_shares = first_shares(scenario)
        self.buffers = StepBuffers(
            rules=_rules(scenario, actions, math.nan if observe == "state" else scales.rate),
            payment=payment(scenario, scales),
            claims=claims(scenario),
            bounds=np.array([space.low, space.high]),
            actions=self.actions.buffer,
            episodes=rows(Episode, copies),
            observations=np.tile(self._first_observation, (copies, 1)),
            allocations=np.tile(layout.start, (copies, 1)),
            counts=np.zeros((3, copies, len(layout.stations)), np.int64),
            waits=np.zeros((copies, len(layout.stations))),
            station_rewards=np.zeros((copies, len(space))),
            shares=rows(Share, (copies, len(space))),
        )
        self.records = np.fromiter([self._blank] * copies, object)
        self.reasons = np.full(copies, "", object)
        self._has_reasons = False
        self._can_stall = scenario.horizon.unit not in ("time", scenario.interval.unit)

    def like(self, scenario: Scenario, copies: int) -> "Episodes":
        """Copies of another scenario, with the same options. It has to fit the same spaces."""
        options = self.form, self.observe, self.record, len(self.batch.departure_times)
        other = Episodes(scenario, copies, *options, lazy=not self.recording, step_lead_in=self._step_lead_in)
        for what, here, there in (
            ("action space", self.action_space, other.action_space),
            ("observation space", self.observation_space, other.observation_space),
            ("number of stations", len(self.scenario.layout.stations), len(scenario.layout.stations)),
        ):
            if here != there:
                raise ValueError(
                    f"{scenario.name} does not fit this environment, whose {what} is {here!s:.80} and not "
                    f"{there!s:.80}; make another environment for it"
                )
        return other

    def fork(self, seed: int) -> "Episodes":
        """The one copy in the same state, with the future of this seed."""
        if self.scenario.traces:
            raise ValueError(
                f"{self.scenario.name} replays a log, whose future is fixed, so it cannot be forked; plan in a "
                "scenario with distributions, such as advise --write-scenario fits to a log"
            )
        if self._history and self._history.wanted:
            self._record_from_now(self._history)
        fork = twin(self, batch=self.batch.fork(seed), records=self.records.copy(), reasons=self.reasons.copy())
        shared = StepBuffers._fields.index("actions")
        fork.buffers = StepBuffers._make([*self.buffers[:shared], *map(copied, self.buffers[shared:])])
        fork.actions, fork._work_queue = twin(self.actions, buffer=fork.buffers.actions), self._work_queue.copy()
        fork._history = self._history and self._history.fork(seed)
        return fork

    def places(self) -> list[tuple["Episodes", int]]:
        return [(self, copy) for copy in range(self.copies)]

    def scenario_of(self, copy: int) -> Scenario:
        return self.scenario

    def reset(self, seeds: dict[int, int]) -> None:
        """Begin an episode in each of these copies, with its seed."""
        if self._history and self._history.wanted:
            self._record_from_now(self._history)
        elif self.record and not self.recording:
            lead_in: dict[str, Any] = {"step_lead_in": self._step_lead_in, "lead_in_steps": self.lead_in_steps}
            recorder = functools.partial(Episodes, self.scenario, 1, self.form, self.observe, True, **lead_in)
            self._history = History(recorder, seeds[0])
        for copy, seed in seeds.items():
            self._restart(copy, seed)
        left = 0 if self._lead_in_at_reset else self.lead_in_steps
        if left < math.inf and (leading := [copy for copy in seeds if self.buffers.episodes["lead_in"][copy] > left]):
            self._run_lead_in(np.isin(np.arange(self.copies), leading), int(left))
            if self._history:
                self.records[0] = self._history.promise_first()

    def step(self, resting: Booleans | None = None) -> None:
        """Apply the actions, and run one interval of every copy but those marked as `resting`."""
        if self._history and self._history.wanted:
            self._record_from_now(self._history)
        history, action = self._history, self.actions.buffer.tobytes() if self._history else b""
        if self._has_reasons:
            self.reasons[:], self._has_reasons = "", False
        for copy, reason in self._run_interval(resting, self.recording).items():
            self._halt(copy, reason)
        if history:
            self.records[0] = history.promise(action)

    def action_masks(self) -> Booleans:
        """For each copy, which moves stay within the bounds. Any other move stays put."""
        return move_masks(self.scenario.layout.space, self.buffers.allocations)

    def info(self, copy: int | slice, objective: Any, episode_objective: Any, time: Any) -> dict[str, Any]:
        """The `info` of one copy or, with an array for each key, of a slice of them. The caller has read the rest."""
        buffers, one = self.buffers, isinstance(copy, int)
        counts = buffers.counts[:, copy].copy()
        info = {
            "allocation": buffers.allocations[copy].copy(),
            "objective": objective,
            "episode_objective": episode_objective,
            "time": time,
            "arrivals": counts[0],
            "losses": counts[1],
            "departures": counts[2],
            "wait": buffers.waits[copy].copy(),
            "station_rewards": buffers.station_rewards[copy].copy(),
            "reason": self.reasons[copy] if one else self.reasons[copy].copy(),
        }
        if self.scenario.layout.timed:
            info |= self.missed(copy)
        if self.scenario.windows:
            left = buffers.episodes["lead_in"][copy] - buffers.episodes["steps"][copy]
            info["lead_in"] = max(int(left), 0) if one else np.maximum(left, 0)
        if self.record:
            info["record"] = self.records[copy] if one else self.records[copy].copy()
        if self.form == "move":
            info["action_mask"] = self.action_masks()[copy]
        return info

    def missed(self, copy: int | slice) -> dict[str, Integers]:
        """By station, the jobs that abandoned and those that were late."""
        tallies, firsts = self.batch.state.tallies[copy], self._first_stops
        return {name: np.add.reduceat(tallies[name], firsts, axis=-1) for name in ("abandoned", "late")}

    def most_steps(self) -> int | None:
        """Of an episode; None if the interval and the horizon go by different clocks."""
        interval, horizon = self.scenario.interval, self.scenario.horizon
        if interval.unit != horizon.unit:
            return None
        windows = self.scenario.windows
        lead_in = whole_times(windows.lead_in, interval.amount) if windows and not self._lead_in_at_reset else 0
        return lead_in + math.ceil(horizon.amount * (1 - 1e-14) / interval.amount)

    def progress(self) -> Floats:
        """For each copy, the share of the horizon that has gone."""
        horizon = self.scenario.horizon
        clock, start = (
            self.batch.state.run["now" if horizon.unit == "time" else horizon.unit],
            self.buffers.episodes["scored_from"],
        )
        return np.where(clock >= start + horizon.amount, 1.0, np.maximum(clock - start, 0.0) / horizon.amount)

    def coming_regime(self, copy: int, later: float) -> Regime:
        """The regime in the middle of the next interval or, where changes go by another clock, at its start."""
        interval, clock = self.scenario.interval, self.scenario.schedule.unit
        return self.batch.regime(copy, interval.amount / 2 * (interval.unit == clock) + later * (clock == "time"))

    def _restart(self, copy: int, seed: int) -> None:
        buffers = self.buffers
        self.batch.restart(copy, seed, self._start)
        buffers.episodes[copy] = buffers.counts[:, copy] = buffers.waits[copy] = 0
        buffers.station_rewards[copy], buffers.shares[copy] = 0, self._first_shares
        buffers.allocations[copy], buffers.observations[copy] = self._start, self._first_observation
        self.records[copy], self.reasons[copy] = self._blank, ""
        if self.scenario.windows:
            window, episode = self.scenario.window(seed), buffers.episodes[copy]
            episode["begins"], episode["lead_in"], episode["scored_from"] = window
            episode["time"] = window.begins
            self.records[copy] = Record.blank(self.scenario.layout, self.scenario.layout.start, window.begins)
            buffers.observations[copy] = observation_of(self.records[copy], self.observe, self.scales)

    def _run_lead_in(self, leading: Booleans, left: int) -> None:
        """Run all but `left` intervals of these copies' lead-in. Only the last is seen, so the rest are run as one."""
        episodes = self.buffers.episodes
        longer, halted = leading & (episodes["lead_in"] > left + 1), {}
        if longer.any():
            episodes["steps"][longer] = episodes["lead_in"][longer] - left - 2
            self.batch.state.run["recording"][longer] = False
            halted = self._run_interval(~longer, recording=False)
            self.batch.state.run["recording"][longer] = self.recording
        for reason in (halted or self._run_interval(~leading, self.recording)).values():
            raise ValueError(f"the start of {self.scenario.name} does not last through the lead-in; it is {reason}")
        if self._lead_in_at_reset:
            episodes["begins"][leading] = episodes["scored_from"][leading]
            episodes["steps"][leading] = episodes["lead_in"][leading] = 0

    def _run_interval(self, resting: Booleans | None, recording: bool) -> dict[int, str]:
        """Returns why, for the copies that can never reach the end of their episode."""
        batch, layout, status = self.batch, self.scenario.layout, self.buffers.episodes["status"]
        status[:] = READY if resting is None else np.where(resting, DONE, READY)
        stepping = status.nonzero()[0].tolist() if recording or layout.can_deadlock else []
        for copy in stepping if recording and layout.restaffed else ():
            batch.open_staffing(copy)

        halted: dict[int, str] = {}
        while self._advance():
            halted |= batch.attend({copy: int(status[copy]) for copy in np.flatnonzero(status).tolist()})

        if layout.can_deadlock:
            for copy in stepping:
                self.reasons[copy], self._has_reasons = deadlock(layout, batch.state, copy), True
        if self._can_stall:
            going_on = np.flatnonzero(~self.buffers.episodes["truncated"]).tolist()
            halted |= batch.stalled(going_on, self.scenario.horizon.unit)
        for copy in stepping if recording else ():
            self._cut_record(copy)
        return halted

    def _cut_record(self, copy: int) -> None:
        layout, batch, buffers = self.scenario.layout, self.batch, self.buffers
        objective = float(buffers.episodes["objective"][copy])
        record = cut_record(layout, batch.state, batch.journal, copy, objective, batch.staffing[copy])
        self.records[copy] = record
        if self.observe == "what-if":
            features = what_if_features(record, self.scales.objective(layout))
            buffers.observations[copy, WIDTH * len(layout.queues) :] = features

    def _record_from_now(self, history: History) -> None:
        """Go on from the rerun, which differs from this run only in having kept records."""
        self.batch, self.recording, self._history = history.catch_up().batch, True, None

    def _advance(self) -> int:
        state, journal, departure_times = self.batch.state, self.batch.journal, self.batch.departure_times
        if len(departure_times) > 1:
            arrays = os.getpid(), id(state), id(journal)
            # Threads that hold other arrays, or stayed in the parent, must see no more rounds.
            if arrays != self._helped:
                self._helped, self._work_queue = arrays, new_work_queue(len(departure_times))
            for thread in range(1, len(departure_times)):
                if not self._work_queue[thread, WATCHING]:
                    self._work_queue[thread, WATCHING] = True
                    in_background(
                        step_copies, state, journal, departure_times[thread], self.buffers, self._work_queue, thread
                    )
        return self._stepper.call(state, journal, departure_times[0], self.buffers, self._work_queue, 0)

    def _halt(self, copy: int, reason: str) -> None:
        episode, left = self.buffers.episodes[copy], self.scales.intervals * (1 - self.progress()[copy])
        episode["reward"] = -STANDSTILL_PENALTY * max(left, 1.0)
        self.buffers.station_rewards[copy] = episode["reward"] / self.buffers.station_rewards.shape[1]
        episode["truncated"] = True
        self.reasons[copy], self._has_reasons = reason, True


def _rules(scenario: Scenario, actions: str, rate: float) -> Any:
    interval, horizon = scenario.interval, scenario.horizon
    clocks = (CLOCKS.index(interval.unit), interval.amount, CLOCKS.index(horizon.unit), horizon.amount)
    return np.array([(FORMS.index(actions), *clocks, rate, scenario.layout.calendar or 0.0)], Rules.dtype)
