"""What the number of jobs at one station shows: its capacity, an unlogged queue, and the demand that it hid."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.util.tables import Floats, Integers

EVIDENCE = 10  # expected arrivals whose absence shows a limit; by chance, Poisson traffic brings none 5 times in 10⁵
SAMPLE = 300_000  # jobs, on which a limit is looked for
DRAINING = 0.4  # the share of an overlong queue's life that follows its burst
NEIGHBOURS = 30  # arrivals on either side of a moment, from which its rate is estimated


class Occupancy:
    """The number of jobs between a beginning and an end, over time. At one instant, ends come first.

    Attributes:
        most: The most at once. An overlap within `leeway`, or one that is rare and brief, does not raise it.
    """

    def __init__(self, begins: Floats, ends: Floats, leeway: float = 0.0) -> None:
        lasting = ends > begins + 1e-6
        self.begins, self.ends = np.sort(begins[lasting]), np.sort(ends[lasting]) - 1e-6
        order = np.arange(len(self.begins))
        self.found = order - np.searchsorted(self.ends, self.begins, "right")  # by each beginning
        self.left = np.searchsorted(self.begins, self.ends) - order - 1  # by each end
        # Each rise from n to n + 1 is matched by a fall, and the time between them is spent above n.
        size = int(self.found.max(initial=0)) + 2
        above = np.bincount(self.left, self.ends, size) - np.bincount(self.found, self.begins, size)
        self.spent = -np.diff(above, prepend=self.ends[-1] - self.begins[0] if len(order) else 0.0)  # with n jobs
        self.most = size - 1 if len(order) else 0
        if leeway > 1e-5:
            self.most = Occupancy(begins, ends - leeway).most
        for level in range(self.most - 1, max(self.most - 4, 0), -1):
            if self.spent[level + 1 :].sum() < 0.02 * self.spent[level] and (self.found == level - 1).sum() >= 20:
                self.most = level

    def at(self, times: Floats, leeway: float = 0.0) -> Integers:
        """The jobs that may have been there at these times, if those are out by up to `leeway`."""
        return np.searchsorted(self.begins, times + leeway, "right") - np.searchsorted(self.ends, times - leeway)

    def spells(self, level: int | Callable[[Floats], Integers]) -> tuple[Floats, Floats]:
        """When each stretch with at least `level` jobs began and ended. The level may depend on the time."""
        if callable(level):
            times = np.append(self.begins, self.ends)
            order = np.argsort(times, kind="stable")
            full = np.append(self.found + 1, self.left)[order] >= np.maximum(level(times[order]), 1)
            changes = times[order][np.diff(full, prepend=False)]
            return changes[0::2], changes[1::2]
        return self.begins[self.found == level - 1], self.ends[self.left == level - 1]


def near(moments: Floats, times: Floats, leeway: float) -> Integers:
    """How many of the sorted `moments` lie within `leeway` of each time."""
    return np.searchsorted(moments, times + leeway, "right") - np.searchsorted(moments, times - leeway)


def limit(present: Occupancy, leeway: float, waiting: bool = False) -> tuple[int, bool]:
    """The number of jobs at which arrivals stopped, or 0; and whether the missing jobs had waited and not left.

    They had if a place that came free was taken at once, far more often than by chance. Where times are so
    coarse that chance would often seem to take it at once, `waiting` decides.
    """
    most = present.most
    if not most or most * leeway > 0.5 * (present.ends - present.begins).mean():  # too coarse to tell
        return 0, False
    began, ended = present.spells(most)
    pauses, full = np.maximum(began[1:] - ended[:-1], 0), float((ended - began).sum())
    if len(pauses) < 5:
        return 0, False
    rate = len(present.begins) / max(present.spent[:most].sum(), 1e-300)
    at_once, beyond_chance = pauses <= leeway + 2e-6, 0.1 + 3 * -np.expm1(-rate * max(2 * leeway, 2e-6))
    if at_once.sum() >= EVIDENCE and at_once.mean() > beyond_chance:
        return most, True
    # Batches and clockwork have a ceiling too. Only random arrivals that keep their rate up to it were stopped by it.
    gaps = np.diff(_open_time(present.begins, began, ended))
    returns = np.searchsorted(present.begins, began[1:]) == np.searchsorted(present.begins, ended[:-1])
    rate_below = len(began) / max(present.spent[most - 1], 1e-300)
    due = min(rate_below, 3 * rate) * full
    overlaps = rate * leeway * len(began)  # that rounding explains
    stopped = due >= EVIDENCE and (present.found >= most).sum() <= 0.15 * due + overlaps
    random = gaps.std() > 0.7 * gaps.mean() and returns.mean() > 0.1 and rate_below > 0.5 * rate
    return most * bool(stopped and random), waiting and bool(beyond_chance > 0.5)


def blurred_limit(start: Floats, end: Floats, leeway: float, rng: np.random.Generator) -> int:
    """The most jobs at once if that was a limit, or 0, where times are too coarse to show arrivals stop.

    It was if it is often passed once neighbouring jobs exchange their durations (a permutation test).
    """
    start, lengths = start[:SAMPLE], (end - start)[:SAMPLE] - leeway
    most = Occupancy(start, start + lengths).most
    other = Occupancy(start, start + lengths[np.argsort(np.arange(len(start)) + rng.normal(0, NEIGHBOURS, len(start)))])
    passed = other.begins[other.found == most]
    return most * bool((np.diff(passed) > 2 * (lengths.mean() + leeway)).sum() >= EVIDENCE)


def hourly_limits(
    start: Floats, end: Floats, hour: Callable[[Floats], Integers], rng: np.random.Generator
) -> Callable[[Floats], Integers] | None:
    """The most jobs at once in each hour of a cycle, if the same test shows limits in the hours below the peak."""

    def most(ends: Floats) -> Integers:
        present, tops = Occupancy(start, ends), np.zeros(7 * 24, np.int64)
        np.maximum.at(tops, hour(present.begins), present.found + 1)
        return tops

    seen = most(end)
    exchanged = (end - start)[np.argsort(np.arange(len(start)) + rng.normal(0, 5, len(start)))]
    excess = (most(start + exchanged) - seen)[(seen > 0) & (seen < seen.max() - 1)]
    if len(excess) < 4 or excess.mean() < max(4 * excess.std(ddof=1) / np.sqrt(len(excess)), 0.5):
        return None
    return lambda times: np.where(seen > 0, seen, seen.max())[hour(times)]


def turned_away(
    present: Occupancy, level: int | Callable[[Floats], Integers], rng: np.random.Generator, blurred: bool = False
) -> Floats:
    """Arrivals for the times when the station was full, at the rate seen around each when it was not."""
    began, ended = present.spells(level)
    clock = _open_time(present.begins, began, ended)
    gaps, at = np.diff(clock), np.searchsorted(present.begins, began).clip(None, len(clock) - 1)
    rates, reach = np.full(len(began), 1 / gaps.mean()), 2 * np.median(gaps[gaps > 0])
    # A station fills in a burst, which goes on while it is full. The rate just after a spell is the rate in it.
    after = (np.searchsorted(clock, clock[at] + reach, "right") - at - 1).mean() / reach
    blocks = gaps[: len(gaps) // NEIGHBOURS * NEIGHBOURS].reshape(-1, NEIGHBOURS).mean(axis=1)
    uneven = len(blocks) > 3 and blocks.var() * NEIGHBOURS > (1 + 3 * (2 / len(blocks)) ** 0.5) * gaps.mean() ** 2
    if uneven or (not blurred and after > rates[0] * (1 + 4 / np.sqrt(len(began)))):
        total = np.append(0, np.minimum(gaps, 6 * reach).cumsum())  # a night is no sign of a low rate
        first, last = np.clip(at - NEIGHBOURS // 3, 0, len(gaps)), np.clip(at + NEIGHBOURS, 0, len(gaps))
        rates = np.minimum((last - first) / np.maximum(total[last] - total[first], 1e-300), 20 / reach)
        excess, error = (after / rates.mean() - 1) * (not blurred), 1 / np.sqrt(len(began))
        rates *= 1 + excess**3 / (excess**2 + 4 * error**2)  # as far as that is more than chance
    expected = np.append(0, (rates * (ended - began)).cumsum())
    marks = np.sort(rng.uniform(0, expected[-1], round(expected[-1])))
    spell = np.searchsorted(expected, marks, "right") - 1
    return np.asarray(began[spell] + (marks - expected[spell]) / rates[spell])


def unlogged_arrivals(starts: Floats, queued: NDArray[np.bool_], rng: np.random.Generator) -> Floats:
    """Arrivals for sorted starts. The jobs that had queued came at random, since the last start of one that had not.

    None came after its start, so each run of them takes, of several draws, the one that comes nearest to that.
    """
    firsts = np.flatnonzero(~queued | (np.arange(len(starts)) == 0))
    run = np.searchsorted(firsts, np.arange(len(starts)), "right") - 1
    began, length = starts[firsts][run], (starts[np.append(firsts[1:], len(starts)) - 1] - starts[firsts])[run]
    # A run that steady traffic would hardly give began with a burst, and its last part drained at the usual rate.
    jobs, busy = np.bincount(run)[run], float(length[firsts].sum())
    usual = len(firsts) * busy / max((starts[-1] - starts[0] - busy) * queued.sum(), 1e-300)  # of the rate in a run
    late_share = DRAINING * np.where(jobs * (1 - np.sqrt(min(usual, 1.0))) ** 2 > 3, min(usual, 1.0), 1.0)
    best, least = starts, np.full(len(firsts), np.inf)
    for _ in range(int(np.clip(2e6 // max(len(starts), 1), 2, 100))):
        place, drains = rng.random(len(starts)), rng.random(len(starts)) < late_share
        place = np.where(drains, 1 - DRAINING * place, (1 - DRAINING) * place)
        drawn = np.sort(np.where(queued, began + place * length, starts))
        late = np.bincount(run, np.maximum(drawn - starts, 0), len(firsts))
        best, least = np.where((late < least)[run], drawn, best), np.minimum(late, least)
    return np.minimum(best, starts)


def unlogged_starts(arrival: Floats, end: Floats, leeway: float) -> tuple[Floats, int]:
    """Starts for jobs in order of arrival whose stays may include a wait, and the servers; or their arrivals and 0.

    With c servers and no overtaking in the queue, the k-th job starts at the (k − c)-th end. A stay includes a wait if
    it grows with the jobs that it found there. The servers are those that remove that growth.
    """
    order, ends = np.arange(len(arrival)), np.sort(end)
    found = order - np.searchsorted(ends, arrival, "right")

    def starts(count: int) -> Floats:
        return np.minimum(np.maximum(arrival, np.append(np.full(count, -np.inf), ends[:-count])[: len(ends)]), end)

    def growth(count: int) -> float:
        """In standard errors of a correlation."""
        service, ahead = end - starts(count), np.maximum(found - least + 1, 0)
        if not (service.std() and ahead.std()):
            return 0.0
        return float(np.corrcoef(service, ahead)[0, 1] * np.sqrt(len(end)))

    overtaken = order + 1 - np.searchsorted(ends, end + leeway, "right")  # those that were still there as it left
    least, most = max(int(overtaken.max()), 0) + 1, int(found.max()) + 1
    if least >= most or (whole := growth(most)) < 5:
        return arrival, 0
    count = least
    while count + 1 < most and growth(count) < 0 and abs(growth(count + 1)) < abs(growth(count)):
        count += 1
    return (starts(count), count) if abs(growth(count)) < max(0.3 * whole, 3) else (arrival, 0)


def pause(ready: Floats, start: Floats, end: Floats, servers: Integers | int, leeway: float) -> float:
    """The mean time for which a server is held beyond each job, as for wrap-up or a change of tools; or 0.

    Without one, a job that finds all servers busy starts just as another ends.
    """
    order = np.argsort(start, kind="stable")
    ready, start, ends = ready[order], start[order], np.sort(end)
    before = np.arange(len(start)) - np.broadcast_to(servers, len(start))[order]
    freed = np.where(before >= 0, ends[np.maximum(before, 0)], -np.inf)
    queued = (freed > ready + leeway) & (start > ready + leeway)
    if queued.sum() < max(20, 0.03 * len(start)) or (near(ends, start[queued], leeway) > 0).mean() > 0.25:
        return 0.0
    lags = np.maximum(start - freed, 0)[queued]
    return float(np.minimum(lags, 5 * np.median(lags)).mean())  # a break or a night is not wrap-up


def _open_time(times: Floats, began: Floats, ended: Floats) -> Floats:
    """These times, on a clock that stands still through each spell."""
    lengths = np.append(0, (ended - began).cumsum())
    edges, stood = np.column_stack([began, ended]).ravel(), np.column_stack([lengths[:-1], lengths[1:]]).ravel()
    return np.asarray(times - np.interp(times, edges, stood))
