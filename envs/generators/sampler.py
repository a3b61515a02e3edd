"""The random choices from which a family builds a task."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

from desalloc_gym.model.schedule import stream

Tables = dict[str, Any]
T = TypeVar("T")

INTERVALS = 120  # in an episode
GROWTH = 3, 10  # the least and the most by which the split "large" multiplies the stations


def short(number: float) -> float:
    """To three significant digits, so that no library's last bit matters, and a file can state it exactly."""
    return float(f"{number:.3g}")


class Sampler:
    """It draws only Python's `random()`, whose values no release of Python or of NumPy changes."""

    def __init__(self, family: str, split: str, seed: int) -> None:
        self._random, self._large = stream("task", family, split, seed).random, split == "large"
        self.regimes = range(self.whole(3, 4))

    def uniform(self, low: float, high: float) -> float:
        return short(low + (high - low) * self._random())

    def log_uniform(self, low: float, high: float) -> float:
        return short(low * (high / low) ** self._random())

    def whole(self, least: int, most: int) -> int:
        return least + int((most - least + 1) * self._random())

    def chance(self, probability: float) -> bool:
        return self._random() < probability

    def choice(self, *options: T) -> T:
        return options[self.whole(0, len(options) - 1)]

    def some(self, options: Sequence[T], count: int) -> list[T]:
        return sorted(options, key=lambda _: self._random())[:count]

    def stations(self, prefix: str, least: int, most: int) -> list[str]:
        count = self.whole(least, most) * (self.whole(*GROWTH) if self._large else 1)
        return [f"{prefix}{number + 1}" for number in range(count)]

    def weights(self, names: Sequence[str]) -> list[dict[str, float]]:
        """For each regime, how traffic is spread: a few hot spots, or a different weight everywhere."""
        if self.chance(0.4):
            count, heat = math.ceil(len(names) * self.uniform(0.1, 0.35)), self.uniform(3, 9)
            return [dict.fromkeys(names, 1.0) | dict.fromkeys(self.some(names, count), heat) for _ in self.regimes]
        spread = self.log_uniform(4, 25)
        return [{name: self.log_uniform(1, spread) for name in names} for _ in self.regimes]

    def shares(self, names: Sequence[str], skew: float = 1.0) -> list[dict[str, float]]:
        """The same as probabilities, in whole ten-thousandths. The largest takes what rounding leaves."""
        tables = []
        for weights in self.weights(names):
            skewed = {name: round(100 * weight**skew) for name, weight in weights.items()}
            parts = {name: max(10_000 * weight // sum(skewed.values()), 1) for name, weight in skewed.items()}
            parts[max(parts, key=parts.__getitem__)] += 10_000 - sum(parts.values())
            tables.append({name: part / 10_000 for name, part in parts.items()})
        return tables

    def durations(self, steady: bool = False) -> Tables:
        """A distribution but for its mean. A `steady` one varies no more than the exponential."""
        laws: list[Tables] = [
            *2 * [{"law": "exponential"}],
            {"law": "erlang", "shape": self.whole(2, 6)},
            {"law": "lognormal", "cv": self.uniform(0.15, 1 if steady else 2)},
            {"law": "weibull", "shape": self.uniform(1.5, 6) if steady else self.uniform(0.6, 1.5)},
            {"law": "lognormal", "cv": 0.2} if steady else {"law": "pareto", "shape": self.uniform(2.1, 4)},
        ]
        return self.choice(*laws)

    def arrivals(self, rates: Sequence[float], burst: float) -> list[Tables]:
        """One kind of process at each of these mean rates. A burst lasts about `burst`."""
        if self.chance(0.2):
            peak, ends = self.uniform(2, 5), self.log_uniform(0.5, 2) / burst  # bursts take a fifth of the time
            switching = [[0.0, short(ends / 4)], [short(ends), 0.0]]
            calm = [rate / (0.8 + 0.2 * peak) for rate in rates]
            return [{"law": "mmpp", "rates": [short(r), short(r * peak)], "switching": switching} for r in calm]
        law = self.durations() if self.chance(0.25) else {"law": "exponential"}
        return [law | {"rate": short(rate)} for rate in rates]

    def schedule(self, tables: Tables, regimes: list[Tables], unit: str, interval: float) -> Tables:
        """The whole file. Its regimes follow each other at random, or go round from a random point of their cycle."""
        length = self.log_uniform(15, 60) * interval
        span = round if unit == "departures" else short
        tables["control"] |= {"interval": {unit: interval}, "horizon": {unit: round(INTERVALS * interval, 6)}}
        for part, entries in regimes[0].items():
            tables[part] = {name: own | entries.get(name, {}) for name, own in tables[part].items()}
        if self.chance(0.75):
            return tables | {"shifts": {"every": {unit: span(length)}}, "changes": regimes[1:]}
        changes = [{"at": {unit: span(number * length)}} | regimes[number] for number in self.regimes[1:]]
        return tables | {"shifts": {"repeat": {unit: span(len(regimes) * length)}}, "changes": changes}
