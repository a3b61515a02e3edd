"""Whether a replay of what was in place gives what the log shows. If not, its word on other allocations is no good."""

from dataclasses import dataclass, replace

import numpy as np

from desalloc_gym.evaluator.estimate import Periods
from desalloc_gym.evaluator.replay import replay_of
from desalloc_gym.fitting.fit import Fitted
from desalloc_gym.fitting.jobs import PERIOD, PERIODS
from desalloc_gym.fitting.system import UNKNOWN
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.report import Clock, Section, Table, listed, percent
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
    another = given.servers is not None and (servers != shown).any()
    held = given.current is not None and not (given.timetable and system.staffing is not None)
    if held or system.staffing is None:
        found = _compared(fitted, servers, slots, f"today's {given.resource}")
        if found.off and another:
            found = _compared(fitted, shown, room, "the servers and slots that the log shows")
        if found.off and system.precision < 0.1:
            figures = {"logged": found.logged, "replayed": found.replayed, "off": found.off}
            raise NoAnswer(
                f"A replay does not reproduce the log. {_gap(fitted, found)}. {_cause(fitted, found)}", figures
            )
    else:  # staff who come and go are known too roughly for a difference to count against the scenario
        found = _compared(fitted, np.rint(system.staffing).astype(np.int64), room, "the servers seen in each half hour")
    if found.off:
        fitted.findings.assumptions.append(
            f"a server counts only while it works or is ready to, which leaves some of today unexplained "
            f"({_gap(fitted, found).removeprefix('With ')})"
        )
    return found


def _compared(fitted: Fitted, servers: Integers, slots: Integers, words: str) -> Check:
    system, (visits, work) = fitted.system, fitted.work
    count, ample = len(system.names) - system.delays, np.minimum(visits, 100_000).astype(np.int64)
    servers = np.where(servers == UNKNOWN, ample, servers)
    peak = np.atleast_2d(servers).max(axis=0)
    given = replace(
        fitted.given, resource="servers", jobs_per_unit=1, minimum=0, within=None, timetable=servers.ndim > 1
    )
    today = replace(fitted, given=given, servers=peak, slots=slots.clip(0), sized=np.arange(count)).scenario
    periods = Periods(PERIOD, PERIODS, system.calendar) if servers.ndim > 1 else None

    def figures(speed: float) -> dict[str, float]:
        faster = (
            today.with_trace(replace(system.trace, durations=system.trace.durations / speed)) if speed != 1 else today
        )  # type: ignore[operator]
        estimate = replay_of(faster, periods, lead_times="lead-time" in system.logged).estimate([servers[..., :count]])
        return {name: float(estimate[0].mean(name)[0]) for name in system.logged}

    def outside(*replays: dict[str, float]) -> list[str]:
        """What a few jobs more or fewer would change is no evidence."""
        few = {
            "loss": 3 * (system.logged.get("loss", 0.0) / system.jobs) ** 0.5,
            "wait": 0.01 * work.sum() / visits.sum(),
        }
        return [
            name
            for name, value in system.logged.items()
            for leeway in [(TOLERANCES[name] + system.jobs**-0.5) * value + few.get(name, 0.0)]
            if not min(own[name] for own in replays) - leeway <= value <= max(own[name] for own in replays) + leeway
        ]

    replayed, reach = figures(1.0), SPEED + system.precision + system.jobs**-0.5
    off = outside(replayed) and outside(replayed, figures(1 + reach), figures(1 / (1 + reach)))
    logged, replayed = ({NAMES[name]: own[name] for name in system.logged} for own in (system.logged, replayed))
    return Check(words, logged, replayed, [NAMES[name] for name in off])


def _shown(clock: Clock, name: str, value: float) -> str:
    return {"loss": percent, "throughput": clock.rate}.get(name, clock.length)(value) if value < np.inf else "no end"


def _gap(fitted: Fitted, found: Check) -> str:
    clock = fitted.findings.clock
    return f"With {found.allocation} " + listed(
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
    if given.current is not None and system.staffing is not None:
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
