"""An environment that simulates nothing: each step shows what a live system did."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from desalloc_gym.agents.learned.steering import allocation_after
from desalloc_gym.envs.actions import ActionReader, move_masks
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.envs.observations import observation_of, observation_space
from desalloc_gym.envs.rewards import Account, pay_for, payment
from desalloc_gym.envs.scales import Scales
from desalloc_gym.envs.station_rewards import claims, first_shares, share_out_for
from desalloc_gym.live.recording import Interval, Recorder
from desalloc_gym.model import Allocation, Scenario, Span
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats, rows


class Mirror(gym.Env[Any, Any]):
    """Set `time` before a reset, and `coming` before each step. It shows what a simulated environment would."""

    coming: Interval
    time = 0.0  # the task's, which follows the wall clock

    def __init__(self, scenario: Scenario, actions: str = "allocation", observe: str = "traffic") -> None:
        layout = scenario.layout
        self.scenario, self.task, self.allocation = scenario, task_name(scenario), layout.start
        self._actions, self._scales = ActionReader(layout.space, actions), Scales.of(scenario)
        self.action_space, self.observation_space = self._actions.space, observation_space(layout, observe)
        self.layout = EnvLayout(scenario, actions, observe, lambda: self.allocation)
        self._payment, self._blank = payment(scenario, self._scales), Record.blank(layout, layout.start)
        self.account, self.clock = rows(Account, 1), 0.0  # the clock of the task's horizon
        self._claims, self._shares = claims(scenario), first_shares(scenario)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.allocation, self.account[0], self.clock = self.layout.start, 0, 0.0
        self._recorder, self._shares = Recorder(self.scenario.layout), first_shares(self.scenario)
        return self._observation(self._blank), self._info(self._blank, np.zeros(len(self._shares)))

    def action_masks(self) -> Any:
        return move_masks(self.layout.space, self.allocation[None])[0]

    def allocation_after(self, action: Any) -> Allocation:
        self._actions.read(action, self.action_space.shape or ())  # which refuses what an environment would
        return allocation_after(self.layout.space, self.layout.actions, action, self.allocation)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        record, units = self._recorder.record(self.coming), self.coming.allocation
        counts, moves = record.counts, int(self.layout.space.moved(self.allocation, units))
        horizon, before = self.scenario.horizon, self.clock
        clocks = {"time": record.end, "events": before + record.events, "departures": before + counts.departed}
        self.clock = clocks[horizon.unit]
        progress = self.clock / horizon.amount  # it goes on past 1, since a live system does not stop there
        progress = min(progress, 1.0) if before < horizon.amount else progress
        amount = counts.amounts.sum() if self.coming.amount is None else self.coming.amount
        pay_for(counts, amount, units, moves, progress, self._payment, self.account)
        books, rewards = (self._payment, self.account, self._claims, self._shares), np.zeros(len(units))
        share_out_for(*books, counts.tallies, self.layout.weights, units, counts.time, progress, rewards)
        reward, objective, *_ = self.account.item()
        record = replace(record, counts=replace(counts, objective=objective))
        self.allocation, self.time = units, self.coming.time
        if self.scenario.interval.unit == "time":  # a trained policy goes by the length that it really had
            vars(self.layout)["_interval"] = Span("time", counts.time)
        return self._observation(record), reward, False, False, self._info(record, rewards)

    def state(self) -> dict[str, Any]:
        """All that it carries from one interval to the next, as plain values."""
        recorder = self._recorder
        return {
            "allocation": self.allocation.tolist(),
            "account": self.account.item(),
            "shares": self._shares[["amount", "credit"]].tolist(),
            "clock": self.clock,
            "usable": recorder.usable.tolist(),
            "orders": recorder.orders,
            "origins": list(recorder.origins.items()),
            "fed": [(source, float(time), int(stop)) for source, (time, stop) in recorder.fed.items()],
        }

    def resume(self, state: dict[str, Any]) -> None:
        recorder = self._recorder
        self.allocation, recorder.usable = np.array(state["allocation"]), np.array(state["usable"])
        self.account[0], self.clock = tuple(state["account"]), state["clock"]
        self._shares["units"] = self.allocation
        self._shares["amount"], self._shares["credit"] = np.transpose(state.get("shares", [(0.0, 0.0)]))
        recorder.origins = dict(state.get("origins", ()))
        recorder.orders, recorder.fed = state["orders"], {source: (time, stop) for source, time, stop in state["fed"]}

    def _observation(self, record: Record) -> Any:
        return observation_of(record, self.layout.observe, self._scales, self.time)

    def _info(self, record: Record, rewards: Floats) -> dict[str, Any]:
        tallies, stations = record.counts.tallies, self.layout.stop_station
        waited, started = (np.bincount(stations, tallies[name]) for name in ("wait", "started"))
        info = {
            "allocation": self.allocation.copy(),
            "objective": record.counts.objective,
            "episode_objective": float(self.account["episode_objective"][0]),
            "time": self.time,
            **{name: getattr(record.counts, name) for name in ("arrivals", "losses", "departures")},
            "wait": waited / np.maximum(started, 1),
            "station_rewards": rewards,
            "reason": "",
            **{name: getattr(record.counts, name) for name in ("abandoned", "late") if self.layout.timed},
            "record": record,
        }
        return info | {"action_mask": self.action_masks()} if self.layout.actions == "move" else info
