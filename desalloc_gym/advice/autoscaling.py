"""Whether changing the units while the system runs would beat a fixed answer, by running the shipped agents."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from desalloc_gym.agents.factories import Named
from desalloc_gym.bench.episode import EpisodeFailed, run_episode
from desalloc_gym.fitting.fit import round_lengths
from desalloc_gym.model import Allocation, AllocationSpace, Scenario, Span, Trace
from desalloc_gym.model.figures import Objective
from desalloc_gym.model.goal import Goal
from desalloc_gym.model.layout import altered, with_start
from desalloc_gym.report import Clock, Code, Part, Plot, Report, Section, Table, number, percent, plain
from desalloc_gym.search.answer import Answer
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats, Integers

PERIODS = {"hpa": 15.0, "kpa": 2.0}  # seconds, as Kubernetes and Knative have them
# From frugal to generous. The first two have a target for the use of a unit, and adaptive the price of a late job, in
# what it costs to serve one.
SETTINGS = {
    "hpa": tuple(share / 100 for share in range(90, 10, -5)),
    "kpa": tuple(share / 100 for share in range(90, 10, -5)),
    "adaptive": (1.0, 2.0, 4.0, 8.0, 20.0, 60.0, 250.0),
}
DECISIONS = 4_000, 12_000  # the most on which a setting is chosen, and on which it is judged
STRETCH = 1_000  # decisions, where only stretches of a log are run
WORTHWHILE = 0.05  # the least saving, as a share
BLOCKS = 5
MOST_JOBS = 5_000_000  # that are drawn from counts
NOT_TRIED = (
    "No autoscaler was tried. That takes a target on the service level, the loss or the wait, a log that lasts "
    f"{4 * BLOCKS} decisions, and counts of at most {MOST_JOBS:,} jobs: of a larger export, give a day or a few hours."
)
UNITS, JOBS, MISSED, LOST, WAIT, MOVES = range(6)  # the columns of a run


@dataclass(frozen=True)
class Scaled:
    """An agent on the second half of a log or on a second seed, with a setting that did on the first too."""

    agent: str
    setting: str
    units: float  # held on average, those that are starting too
    service_level: float
    service_level_interval: tuple[float, float]  # 95%
    loss: float
    wait: float
    beats: bool  # it meets the targets, or does as well as the fixed answer, with clearly fewer units
    interval: float  # between its decisions
    fields: dict[str, dict[str, object]]  # by station, what to set in Kubernetes or in Knative


@dataclass(frozen=True)
class Autoscaling:
    interval: float  # that of `adaptive`
    fixed: Scaled
    agents: list[Scaled]

    @property
    def best(self) -> Scaled | None:
        """The most frugal of those that beat the fixed answer."""
        return min((agent for agent in self.agents if agent.beats), key=lambda agent: agent.units, default=None)

    def section(self, clock: Clock) -> Section:
        best, fixed = self.best, number(self.fixed.units)
        verdict = f"No autoscaler met the target with {WORTHWHILE:.0%} fewer units than the fixed {fixed}."
        if best:
            verdict = f"The autoscaler {best.agent} does better, with {number(best.units)} on average against {fixed}."
        rows: list[list[str | float]] = [
            [
                "fixed" if own is self.fixed else own.agent,
                own.setting,
                clock.time(own.interval) * (own is not self.fixed),
                own.units,
                percent(own.service_level),
                " to ".join(map(percent, own.service_level_interval)),
                "yes" * own.beats,
            ]
            for own in (self.fixed, *self.agents)
        ]
        headings = ["", "setting", "decides every", "mean units", "in time", "95% interval", "beats it"]
        parts: list[Part] = [verdict, Table(headings, rows, text_columns=(0, 1))]
        kinds = {"hpa": "In the HorizontalPodAutoscaler of {}, if a busy replica uses all the CPU that it requests:"}
        kinds["kpa"] = "In the template of the Knative service {}:"
        for own in self.agents:
            for station, fields in list(own.fields.items())[:3]:
                parts += [kinds[own.agent].format(repr(station)), Code("\n".join(_yaml(fields)))]
        return Section("Would an autoscaler do better?", parts)


@dataclass(frozen=True)
class Trial:
    interval: float
    loss: float
    wait: float
    moves: int
    gain: float  # the share of the fixed answer's losses, late jobs or wait that it saves, less the cost of its moves
    gain_interval: tuple[float, float]  # at 95% for all the intervals tried together


@dataclass(frozen=True)
class Reallocation:
    pays: bool
    interval: float | None  # the best of those tried, if it gained anything
    trials: list[Trial]
    reason: str = ""  # why nothing was tried

    def section(self, clock: Clock) -> Section:
        if not self.trials:
            return Section("Would reallocating pay?", [f"Reallocating was not tried: {self.reason}."])
        best = next((trial for trial in self.trials if trial.interval == self.interval), self.trials[0])
        low, high = best.gain_interval
        verdict = (
            f"Reallocating every {clock.length(best.interval)} {'would pay' if self.pays else 'is not shown to pay'}: "
            f"a controller that knows only the past saved {best.gain:z.0%} ({low:z.0%} to {high:z.0%})."
        )
        rows: list[list[str | float]] = [
            [clock.time(each.interval), percent(each.loss), clock.time(each.wait), f"{each.gain:+z.0%}", each.moves]
            for each in self.trials
        ]
        return Section("Would reallocating pay?", [verdict, Table(["every", "loss", "wait", "saved", "moves"], rows)])


class ScaledAnswer(Answer):
    """An answer that also says how autoscalers did, in `autoscaling`; None if none was tried."""

    def __init__(self, answer: Answer, autoscaling: Autoscaling | None) -> None:
        vars(self).update(vars(answer))
        self.autoscaling = autoscaling

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"autoscaling": self.autoscaling and plain(asdict(self.autoscaling))}

    def report(self) -> Report:
        whole = super().report()
        if not self.autoscaling:
            return whole
        lead, *others, notes = whole.sections
        if best := self.autoscaling.best:
            sentences = lead.only(str)
            saving = f"An autoscaler would do with {number(best.units)} on average."
            lead = replace(lead, parts=[*sentences, saving, *lead.only(Table, Plot, Code)])
        return replace(whole, sections=[lead, *others, self.autoscaling.section(Clock(self.question.seconds)), notes])


def with_autoscalers(
    answer: Answer, startup: float, interval: float | None = None, progress: Callable[[str], None] = lambda step: None
) -> ScaledAnswer:
    """The answer, beside autoscalers whose added servers take `startup` to work. See `autoscalers`."""
    question = answer.question
    if question.scenario.layout.resource != "servers" or question.periods or not question.goal.targets:
        raise ValueError("startup brings in autoscalers, which need a target on a fixed number of servers")
    scenario = replace(question.scenario, layout=altered(question.scenario.layout, startup=float(startup)))
    scaled = autoscalers(scenario, question.goal, answer.outcome.units, interval, progress)
    return ScaledAnswer(answer if scaled else replace(answer, notes=[*answer.notes, NOT_TRIED]), scaled)


def autoscalers(
    scenario: Scenario,
    goal: Goal,
    fixed: Allocation,
    interval: float | None = None,
    progress: Callable[[str], None] = lambda step: None,
) -> Autoscaling | None:
    """Run `hpa`, `kpa` and `adaptive`, each with the most frugal setting that meets the targets.

    Args:
        scenario: Its times are seconds, its resource is servers, and its `startup` is the cold start.
        goal: Its targets on the service level, the loss and the wait are those to meet.
        fixed: The allocation to beat, from which the agents start.
        interval: Between the decisions of `adaptive`. The others keep their real periods, given a calendar.
        progress: Is told what is being run.

    Returns:
        None where the scenario is too short, has no such target, or has counts of too many jobs.
    """
    targets = [each for each in goal.targets if each.figure in ("service-level", "loss", "wait") and not each.implied]
    span, layout = scenario.duration(scenario.horizon), scenario.layout
    periods = {} if interval and layout.calendar is None else PERIODS  # its unit of time may be another
    shortest = max(layout.startup / 2, span / 600, 4 / scenario.job_rate)
    interval = interval or (round_lengths(shortest, span, True) or [span])[0]
    intervals = {agent: periods.get(agent, interval) for agent in SETTINGS}
    intervals = {agent: every for agent, every in intervals.items() if span >= 4 * BLOCKS * every}
    if not targets or not intervals or any(trace.width and span / trace.mean > MOST_JOBS for trace in scenario.traces):
        return None
    if any(trace.width for trace in scenario.traces):
        scenario = scenario.with_trace(_drawn(scenario.traces[0]))
        if len(intervals) > 1:  # it replays every job at many capacities, which would take minutes
            intervals.pop("adaptive", None)
    intervals["static"] = max(intervals.values())
    most = np.minimum(4 * fixed + 8, limits.UNITS // layout.jobs_per_unit)
    space = AllocationSpace(layout.names, tuple(np.maximum(layout.space.low, 1).tolist()), tuple(most.tolist()))
    start = np.maximum(fixed, 1)

    def run(agent: str, setting: float, half: int) -> Floats:
        price = (setting if agent == "adaptive" else 1.0) * _mean_duration(scenario) / layout.jobs_per_unit
        stops = tuple(replace(stop, late_price=price, lost_price=price) for stop in layout.stops)
        stations = tuple(replace(station, cost=1.0) for station in layout.stations)
        priced = with_start(
            altered(layout, space=space, stops=stops, stations=stations, objective=Objective.COST), start
        )
        part, counted = _half(replace(scenario, layout=priced), intervals[agent], half)
        return _run(Named(agent, {"target": setting} if agent in PERIODS else {}), part, half)[counted]

    def slack(rows: Floats) -> float:
        return min(each.sign * (_figures(rows)[each.figure] - each.value) / each.scale for each in targets)

    def judged(agent: str, setting: float, enough: float) -> tuple[Scaled, float]:
        rows = run(agent, setting, 1)
        units, figures = float(rows[:, UNITS].mean()), _figures(rows)
        low, high = _interval(rows[:, JOBS] - rows[:, MISSED], rows[:, JOBS], 0.95)
        words = {"static": "", "adaptive": f"a late job costs {setting:g} served"}.get(agent, f"target {setting:g}")
        bounds = zip(layout.names, space.minimum, space.maximum, strict=True)
        fields = {
            name: _fields(agent, setting, layout.jobs_per_unit, *ends) for name, *ends in bounds if agent in PERIODS
        }
        beats = bool(slack(rows) >= enough and units <= (1 - WORTHWHILE) * start.sum())
        level, every = (figures["service-level"], (max(low, 0.0), min(high, 1.0))), intervals[agent]
        return Scaled(agent, words, units, *level, figures["loss"], figures["wait"], beats, every, fields), slack(rows)

    (held, usual), agents = judged("static", 0.0, 0.0), []
    for agent, settings in ((agent, own) for agent, own in SETTINGS.items() if agent in intervals):
        progress(f"Trying the autoscaler {agent}")
        low, high = 0, len(settings) - 1
        try:
            while low < high:
                middle = (low + high) // 2
                low, high = (low, middle) if slack(run(agent, settings[middle], 0)) >= 0 else (middle + 1, high)
            for setting in settings[low : low + 4]:  # one that misses on the second half is not the one to use
                scaled, room = judged(agent, setting, min(usual, 0.0))
                if room >= min(usual, 0.0):
                    break
            agents.append(scaled)
        except NotApplicable:
            continue
    return Autoscaling(interval, held, agents)


def reallocation(scenario: Scenario, fixed: Allocation) -> Reallocation:
    """Whether a controller that moves the same units once in an interval beats holding them still.

    Args:
        scenario: Its `startup` and `move_cost` count against the controller.
        fixed: The allocation to beat, from which the controller starts.
    """
    layout, total = scenario.layout, int(fixed.sum())
    # A station with no server yields no durations, so a controller could never reopen it.
    low = np.maximum(layout.space.low, (fixed > 0) & (layout.resource == "servers"))
    if len(fixed) == 1 or (fixed == low).all():
        return Reallocation(False, None, [], "there is only one station" if len(fixed) == 1 else "no unit can move")
    if any(trace.width or trace.saturated for trace in scenario.traces):
        return Reallocation(False, None, [], "that needs each job's arrival")
    space = AllocationSpace(layout.names, tuple(low.tolist()), (total,) * len(low), total)
    span = min(scenario.duration(scenario.horizon), 200_000 / scenario.job_rate)
    lengths = round_lengths(
        max(span / 1000, 2 * len(fixed) / scenario.job_rate), span / 20, layout.calendar is not None
    )
    if not lengths:
        return Reallocation(False, None, [], "there are too few jobs to judge by")
    lengths = [lengths[place] for place in sorted({round(x) for x in np.linspace(0, len(lengths) - 1, 4)})]
    column, trials = WAIT if layout.objective == "wait" else MISSED, []
    for length in lengths:
        task = replace(scenario, layout=with_start(altered(layout, space=space), fixed), interval=Span("time", length))
        task = task.with_options(horizon={"time": length * math.ceil(span / length)})
        held, moved = (
            _run(name, task, 0) for name in ("static", "twa-exhaustive" if layout.separable else "twa-descent")
        )
        if not held[:, column].any():
            return Reallocation(False, None, [], f"no job {'waits' if column == WAIT else 'is late or lost'}")
        saved = held[:, column] - moved[:, column] - layout.move_cost * moved[:, MOVES]
        gain = float(saved.sum() / held[:, column].sum())
        ends = _interval(saved, held[:, column], 1 - 0.05 / len(lengths), 20)
        trials.append(
            Trial(length, _figures(moved)["loss"], _figures(moved)["wait"], int(moved[:, MOVES].sum()), gain, ends)
        )
    paying = [trial for trial in trials if trial.gain >= WORTHWHILE and trial.gain_interval[0] > 0]
    best = max(paying or trials, key=lambda trial: trial.gain)
    return Reallocation(bool(paying), best.interval if best.gain > 0 else None, trials)


def _drawn(counts: Trace) -> Trace:
    """Jobs at random moments of their bins, with exponential durations."""
    assert counts.counts is not None and counts.durations is not None and counts.stops is not None
    rng = np.random.default_rng(0)
    bins = np.repeat(np.arange(len(counts.times)), (counts.counts + rng.random(len(counts.times))).astype(np.int64))
    order = (times := counts.times[bins] + counts.width * rng.random(len(bins))).argsort()
    return Trace(times[order], rng.exponential(counts.durations[bins[order]]), counts.stops[bins[order]])


def _half(scenario: Scenario, interval: float, half: int) -> tuple[Scenario, slice | Integers]:
    """What is run for one half of a log, and the decisions that count. A long half is sampled in stretches.

    Each stretch has a lead-in, in which the agent settles.
    """
    span, layout = scenario.duration(scenario.horizon), scenario.layout
    scenario = replace(scenario, interval=Span("time", interval))
    if len(scenario.traces) != 1:
        return scenario.with_options(horizon={"time": min(span, DECISIONS[half] * interval)}), slice(None)
    trace, steps = scenario.traces[0], int(span / 2 // interval)
    lead_in = min(math.ceil((300 + 2 * layout.startup + 3 * _mean_duration(scenario)) / interval), steps // 2, STRETCH)
    count, length = (1, steps) if steps <= DECISIONS[half] else (DECISIONS[half] // STRETCH, STRETCH)
    firsts = half * steps + (np.arange(count) + 0.5) * (steps // count) - length / 2
    jobs, times = [], []
    for place, first in enumerate(((firsts - lead_in) * interval).tolist()):
        jobs.append(np.arange(*np.searchsorted(trace.times, [first, first + (lead_in + length) * interval])))
        times.append(trace.times[jobs[-1]] - first + place * (lead_in + length) * interval)
    if not sum(map(len, jobs)):
        return scenario.with_options(horizon={"time": length * interval}), slice(None)
    part = scenario.with_trace(trace.take(np.concatenate(jobs), np.concatenate(times)))
    counted = np.arange(count * (lead_in + length)) % (lead_in + length) >= lead_in
    return part.with_options(horizon={"time": len(counted) * interval}), np.flatnonzero(counted)


def _run(agent: Named | str, scenario: Scenario, seed: int) -> Floats:
    """A row for each interval. If a queue outgrows the simulator, every job has missed."""
    rows = []

    def watch(info: dict) -> None:
        counts = info["record"].counts
        missed = (1 - counts.service_level) * max(counts.offered, 1)
        rows.append((counts.offered, missed, counts.lost, counts.tallies["waiting_time"].sum(), *info["allocation"]))

    try:
        run_episode(agent, scenario, seed, env_options={"record": True}, watch=watch)
    except EpisodeFailed:
        return np.ones((round(scenario.horizon.amount / scenario.interval.amount), 6)) * [1, 1, 1, 1, 1e9, 0]
    table = np.array(rows, float)
    moves = np.abs(np.diff(table[:, 4:], axis=0, prepend=[scenario.layout.start])).sum(axis=1) / 2
    return np.column_stack([table[:, 4:].sum(axis=1), table[:, :4], moves])


def _figures(rows: Floats) -> dict[str, float]:
    shares = (rows.sum(axis=0) / max(rows[:, JOBS].sum(), 1)).tolist()
    return {"service-level": max(1 - shares[MISSED], 0.0), "loss": shares[LOST], "wait": shares[WAIT]}


def _interval(above: Floats, below: Floats, level: float, blocks: int = BLOCKS) -> tuple[float, float]:
    """Of the ratio of two sums, by Student's t over consecutive blocks."""
    above, below = (np.array([block.sum() for block in np.array_split(each, blocks)]) for each in (above, below))
    mean = above.sum() / (below.sum() or 1.0)
    error = (above - mean * below).std(ddof=1) / math.sqrt(blocks) / (below.mean() or 1.0)
    reach = stdtrit(blocks - 1, (1 + level) / 2) * error
    return float(mean - reach), float(mean + reach)


def _mean_duration(scenario: Scenario) -> float:
    logged = [trace.durations.mean() for trace in scenario.traces if trace.durations is not None]
    return float(np.mean(logged or scenario.regimes[0].service_means))


def _fields(agent: str, target: float, per_unit: int, least: int, most: int) -> dict[str, object]:
    if agent == "hpa":
        use = {"name": "cpu", "target": {"type": "Utilization", "averageUtilization": round(100 * target)}}
        return {"spec": {"minReplicas": least, "maxReplicas": most, "metrics": [{"type": "Resource", "resource": use}]}}
    values = {"metric": "concurrency", "target": per_unit, "target-utilization-percentage": round(100 * target)}
    values |= {"min-scale": least, "max-scale": most}
    annotations = {f"autoscaling.knative.dev/{key}": f"{value}" for key, value in values.items()}
    return {"metadata": {"annotations": annotations}, "spec": {"containerConcurrency": per_unit}}


def _yaml(fields: dict) -> list[str]:
    lines = []
    for key, value in fields.items():
        if isinstance(value, dict):
            lines += [f"{key}:", *(f"  {line}" for line in _yaml(value))]
        elif isinstance(value, list):
            lines += [
                f"{key}:",
                *(("  " if n else "- ") + line for item in value for n, line in enumerate(_yaml(item))),
            ]
        else:
            lines.append(f'{key}: "{value}"' if str(value).isdigit() and isinstance(value, str) else f"{key}: {value}")
    return lines
