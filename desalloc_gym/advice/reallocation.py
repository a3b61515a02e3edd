"""Whether moving units while the system runs would pay, and how often."""

import math
from dataclasses import dataclass

import numpy as np

from desalloc_gym.advice.confidence import mean_and_interval
from desalloc_gym.advice.controller import REACH, ControlledReplay, run_controller
from desalloc_gym.advice.curves import loss_wait_and_service
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.model import Allocation
from desalloc_gym.sim.fast.multi_server import LOST, UNLIMITED, WAIT

STRETCHES = 20  # of the log, over which a gain must be consistent
WORTHWHILE = 0.05  # the least gain, as a share of the fixed allocation's loss or wait
ROUND_TIMES = (1, 2, 5, 10, 30, 60, 120, 300, 900, 1800, 3600, 7200, 14_400, 43_200, 86_400, 604_800, 2_419_200)  # s


@dataclass(frozen=True)
class Trial:
    interval: float
    loss: float
    wait: float
    moves: int
    gain: (
        float  # the share of the fixed allocation's loss (or wait, where nothing can be lost) that it saves, less moves
    )
    gain_interval: tuple[float, float]  # at 95% for all the intervals tried together


@dataclass(frozen=True)
class Reallocation:
    pays: bool
    interval: float | None  # the best of those tried, if it gained anything
    trials: list[Trial]  # of a controller that knows only the past
    hindsight: Trial | None  # of the same controller, shown each interval's jobs in advance
    reason: str = ""  # why nothing was tried


def judge_reallocation(jobs: StationJobs, question: Question, advised: Allocation) -> Reallocation:
    """The controller starts from the advice, and has to beat it."""

    def untried(reason: str) -> Reallocation:
        return Reallocation(False, None, [], None, reason)

    if question.within is not None:
        needed = " and ".join(map(question.spell, ("service_level", "startup")))
        return untried(f"with a deadline, autoscalers are tried in its place, for servers and given {needed}")
    if len(advised) == 1 or (advised == question.low).all():
        return untried("there is only one station" if len(advised) == 1 else "every station is at its minimum")
    cuts, measure = jobs.equal_parts(STRETCHES), WAIT if question.by_wait else LOST
    held = ControlledReplay(jobs, question, advised)
    held.advance(math.inf)
    fixed = held.totals(cuts)[measure]
    if not fixed.any():
        return untried(f"with the advice, no job {'waits' if question.by_wait else 'is lost'}")
    intervals = _intervals(jobs, question, advised)
    if not intervals or len(fixed) < 3:
        return untried("the log has too few jobs, or too many stations, to judge by")

    def trial(interval: float, foresight: bool = False) -> Trial:
        replay = run_controller(jobs, question, advised, interval, foresight=foresight)
        totals = replay.totals(cuts)
        gains = (fixed - totals[measure] - question.move_cost * replay.moves / len(fixed)) / fixed.mean()
        gain = mean_and_interval(gains, np.ones(len(gains)), level=1 - 0.05 / len(intervals))
        lost, wait = totals.sum(axis=1)
        return Trial(interval, *loss_wait_and_service(len(jobs), lost, wait, lost)[:2], replay.moves, *gain)

    trials = [trial(interval) for interval in intervals]
    paying = [trial for trial in trials if trial.gain >= WORTHWHILE and trial.gain_interval[0] > 0]
    best = max(paying or trials, key=lambda trial: trial.gain)
    return Reallocation(bool(paying), best.interval if best.gain > 0 else None, trials, trial(best.interval, True))


def round_lengths(shortest: float, longest: float, dated: bool) -> list[float]:
    """The lengths of time in this range that a person would choose."""
    if not 0 < shortest <= longest:
        return []
    powers = range(math.floor(math.log10(shortest)), math.floor(math.log10(longest)) + 1)
    lengths = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    if dated:
        lengths = sorted([*map(float, ROUND_TIMES), *(x for x in lengths if not 1 <= x <= 2 * ROUND_TIMES[-1])])
    return [length for length in lengths if shortest <= length <= longest]


def _intervals(jobs: StationJobs, question: Question, advised: Allocation) -> list[float]:
    """Up to six, each long enough for a station to see some jobs, and not so many that estimates take long."""
    places = sum(int((capacity % UNLIMITED).sum()) for capacity in question.capacity(advised))
    affordable = 2e9 / (2 * (REACH * len(advised)) ** 2)  # each decision is a dynamic programme
    decisions = min(len(jobs) / (4 * len(advised)), 200_000 / places, 4000, affordable)
    lengths = round_lengths(jobs.span / decisions, jobs.span / 6, jobs.dated)
    return [lengths[i] for i in sorted({round(x) for x in np.linspace(0, len(lengths) - 1, 6)})] if lengths else []
