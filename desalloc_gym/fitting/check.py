"""Whether a replay of what was in place gives what the log shows. If not, its word on other allocations is no good."""

from dataclasses import dataclass, replace

import numpy as np

from desalloc_gym.evaluator.estimate import Periods
from desalloc_gym.evaluator.replay import replay_of
from desalloc_gym.fitting.fit import Fitted
from desalloc_gym.fitting.jobs import PERIOD, PERIODS
from desalloc_gym.fitting.system import UNKNOWN
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.report import Clock, Section, Table, listed, percent
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NoAnswer
from desalloc_gym.util.tables import Integers

NAMES = {"loss": "loss", "wait": "mean wait", "lead-time": "lead time", "throughput": "throughput"}
TOLERANCES = {"loss": 0.2, "wait": 0.2, "lead-time": 0.15, "throughput": 0.03}
SPEED = 0.03  # by which the servers of a replay may be faster or slower, since a busy queue magnifies any error


@dataclass(frozen=True)
class Check:
    allocation: str  # what was replayed, in words
    logged: dict[str, float]
    replayed: dict[str, float]
    off: list[str]  # the figures that differ by more than is tolerated

    def section(self, clock: Clock) -> Section:
        rows = [
            [name, *(_shown(clock, name, own[name]) for own in (self.logged, self.replayed))] for name in self.logged
        ]
        verdict = f"With {self.allocation}, the replay {'differs from' if self.off else 'matches'} the log."
        return Section("Does the replay match the log?", [verdict, Table(["", "log", "replay"], rows)])


def check(fitted: Fitted) -> Check | None:
    """Replay today's system: as the user gives it or, where they describe another, as the log shows it.

    Returns:
        None if the log shows no wait and no loss, or nothing says what capacity it had.

    Raises:
        NoAnswer: If a figure is off, with the likely cause.
    """
    system, given = fitted.system, fitted.given
    if not system.logged or (given.current is None and (system.servers == UNKNOWN).all()):
        return None
    shown = np.where(system.servers == UNKNOWN, fitted.servers, system.servers)
    room = np.where(system.slots == UNKNOWN, fitted.slots, system.slots)
    servers = np.where(fitted.servers == UNKNOWN, shown, fitted.servers)
    slots = np.where(fitted.slots == UNKNOWN, room, fitted.slots) if given.resource == "slots" else room
    # Staff who come and go, and coarse times, are known too roughly for a difference to count against the scenario.
    varying = system.varies and (given.current is None or given.timetable)
    if given.resource == "population" and fitted.current is not None:
        found = _compared(fitted, fitted.scenario, fitted.current, "today's cards")
    elif varying:
        staffing = np.rint(np.asarray(system.staffing)).astype(np.int64)
        found = _compared(fitted, *_staffed(fitted, staffing, room), "the servers seen in each half hour")
    else:
        words = f"today's {'servers' if given.resource == 'servers' else 'slots'}"
        found = _compared(fitted, *_staffed(fitted, servers, slots), words)
        if found.off and given.servers is not None and (servers != shown).any():
            found = _compared(fitted, *_staffed(fitted, shown, room), "the servers and slots that the log shows")
    if found.off and not varying and system.precision < 0.1:
        figures = {"logged": found.logged, "replayed": found.replayed, "off": found.off}
        raise NoAnswer(
            f"A replay does not reproduce the log. With {_gap(fitted, found)}. {_cause(fitted, found)}", figures
        )
    if found.off:
        clause = "a server counts only while it works or is ready to, which does not explain all of today"
        fitted.findings.assumptions.append(f"{clause}: with {_gap(fitted, found)}")
    return found


def _staffed(fitted: Fitted, servers: Integers, slots: Integers) -> tuple[Scenario, Allocation]:
    """The system with these slots, and its servers as an allocation or a timetable. Unknown ones are ample."""
    count = len(fitted.system.names) - fitted.system.delays
    servers = np.where(servers == UNKNOWN, np.minimum(fitted.work[0], limits.UNITS).astype(np.int64), servers)
    peak = np.atleast_2d(servers).max(axis=0)
    given = replace(fitted.given, resource="servers", jobs_per_unit=1, minimum=0, within=None, timetable=True)
    today = replace(
        fitted, given=given, servers=peak, slots=slots.clip(0), sized=np.arange(count), current=peak[:count]
    )
    return today.scenario, servers[..., :count]


def _compared(fitted: Fitted, today: Scenario, units: Allocation, words: str) -> Check:
    system, (visits, work), trace = fitted.system, fitted.work, today.traces[0]
    periods = Periods(PERIOD, PERIODS, system.calendar) if units.ndim > 1 else None
    # The log does not show how long a job held its card before it began.
    logged = {
        name: n for name, n in system.logged.items() if name == "throughput" or today.layout.resource != "population"
    }
    # What a few jobs more or fewer would change is no evidence.
    few = {"loss": 3 * (logged.get("loss", 0.0) / system.jobs) ** 0.5, "wait": 0.01 * work.sum() / visits.sum()}
    leeway = {
        name: (TOLERANCES[name] + system.jobs**-0.5) * value + few.get(name, 0.0) for name, value in logged.items()
    }

    def figures(speed: float) -> dict[str, float]:
        scenario = (
            today if speed == 1 else today.with_trace(replace(trace, durations=np.asarray(trace.durations) / speed))
        )
        estimate = replay_of(scenario, periods, lead_times="lead-time" in logged).estimate([units])[0]
        return {name: float(estimate.mean(name)[0]) for name in logged}

    def outside(*replays: dict[str, float]) -> list[str]:
        nearest = {name: np.clip(logged[name], *np.sort([own[name] for own in replays])[[0, -1]]) for name in logged}
        return [NAMES[name] for name in logged if abs(nearest[name] - logged[name]) > leeway[name]]

    replayed, speed = figures(1.0), 1 + SPEED + system.precision + system.jobs**-0.5
    off = outside(replayed) and outside(replayed, figures(speed), figures(1 / speed))
    return Check(words, {NAMES[name]: logged[name] for name in logged}, {NAMES[n]: replayed[n] for n in logged}, off)


def _shown(clock: Clock, name: str, value: float) -> str:
    return {"loss": percent, "throughput": clock.rate}.get(name, clock.length)(value) if value < np.inf else "no end"


def _gap(fitted: Fitted, found: Check) -> str:
    clock = fitted.findings.clock
    return f"{found.allocation} " + listed(
        f"the {name} is {_shown(clock, name, found.replayed[name])} "
        f"against the log's {_shown(clock, name, found.logged[name])}"
        for name in found.off
    )


def _cause(fitted: Fitted, found: Check) -> str:
    """The likely one, and the option that would settle it."""
    system, given, spell, name = fitted.system, fitted.given, fitted.given.spell, found.off[-1]
    better = (found.replayed[name] > found.logged[name]) == (name == "throughput")
    seen, stated = (
        (each.servers if given.resource == "servers" else each.slots)[fitted.sized] for each in (system, fitted)
    )
    if given.current is not None and system.varies:
        return (
            f"The number of servers at work varies through the log, so no one number describes it. Leave out "
            f"{spell('current')}, or ask for a timetable with {spell('every')}."
        )
    if (
        given.current is not None
        and (seen != UNKNOWN).all()
        and (-(-seen // given.jobs_per_unit) * given.jobs_per_unit != stated).any()
    ):
        numbers = ("no limit" if units == UNLIMITED else f"{units:,}" for units in seen.tolist())
        where = listed(
            f"{n} at {system.names[at]!r}" if len(seen) > 1 else n for n, at in zip(numbers, fitted.sized, strict=True)
        )
        return f"The log shows other {given.resource} in use: {where}. Correct {spell('current')}, or leave it out."
    if given.resource == "population" and given.current is not None:
        return f"The line seems to have another number of cards. Correct {spell('current')}, or leave it out."
    if system.trace.saturated and better:
        return f"The first station seems to have waited for work at times. Leave out {spell('saturated')}."
    if better:
        return (
            "Servers seem to be held for longer than the durations say, as by wrap-up or breaks. Name a column that "
            f"includes that with {spell('duration')}, or lengthen all with {spell('duration_scale')}."
        )
    return (
        "The durations seem to include time in which no server was held, or short jobs went first. Name the column of "
        f"service times with {spell('duration')}, or give today's capacity with {spell('current')}."
    )
