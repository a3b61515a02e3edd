"""The random loss networks of Patch et al. (section 4), and large ones, as the tables of a scenario file."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from desalloc_gym.model import Scenario, parse_scenario
from desalloc_gym.util.errors import suggest

Tables = dict[str, Any]
MODELS = ("loss", "overflow")  # the paper's Models I and II
CANONICAL_PATHS = (
    ((1,), (1, 3), (1, 3, 5), (1, 4), (1, 4, 5), (1, 4, 6)),
    ((2,), (2, 4), (2, 4, 6), (2, 3), (2, 3, 6), (2, 3, 5)),
)


def random_scenario(topology: str, model: str, seed: int) -> Scenario:
    """A small network of a fixed shape, with random rates, costs and rewards.

    Args:
        topology: `"tandem"`, `"criss-cross"`, `"ring"` or `"canonical"`.
        model: `"loss"`, where a job needs every station of its path, or `"overflow"`, where it takes the first free.
        seed: Of the draws.
    """
    if topology not in TOPOLOGIES:
        raise ValueError(f"there is no topology {topology!r}; {suggest(str(topology), TOPOLOGIES)}")
    tables = TOPOLOGIES[topology](_Sampler(model, seed))
    return parse_scenario(tables | {"name": f"Random {topology} {model} network {seed}"})


def large_scenario(stations: int, model: str = "loss", seed: int = 0) -> Scenario:
    """Stations on a circle. A class starts at each, and its path goes on to two of the next ten.

    Args:
        stations: How many, from 11.
        model: `"loss"` or `"overflow"`, as in `random_scenario`.
        seed: Of the paths, rates, costs and rewards.
    """
    if stations < 11:
        raise ValueError(f"a large network has at least 11 stations, not {stations}")
    draw = _Sampler(model, seed)
    paths = [
        [(first + ahead) % stations + 1 for ahead in (0, *sorted(draw.rng.choice(10, 2, replace=False) + 1))]
        for first in range(stations)
    ]
    rates = {f"c{number}": draw.uniform(1, 5) for number in range(1, stations + 1)}
    tables = _network(
        sources={"calls": {"arrivals": _exponential(sum(rates.values())), "mix": rates}},
        classes=[draw.job_class(path, 2, 6) for path in paths],
        stations=[_station(draw.uniform(0.1, 0.3), _exponential(draw.uniform(0.8, 1.6))) for _ in paths],
    )
    return parse_scenario(tables | {"name": f"Random {model} network {seed} of {stations:,} stations"})


class _Sampler:
    def __init__(self, model: str, seed: int) -> None:
        if model not in MODELS:
            raise ValueError(f"there is no model {model!r}; {suggest(str(model), MODELS)}")
        self.overflow = model == "overflow"
        self.rng = np.random.default_rng(seed)

    def uniform(self, low: float, high: float) -> float:
        """To four significant digits, so that a file can state it exactly."""
        return float(f"{low + (high - low) * self.rng.random():.4g}")

    def choice(self, *options: float) -> float:
        return options[int(len(options) * self.rng.random())]

    def job_class(self, path: Sequence[int], least_reward: float, most_reward: float) -> Tables:
        names = [f"s{station}" for station in path]
        if not self.overflow:
            return {"path": names, "reward": self.uniform(least_reward, most_reward)}
        return {"path": names, "visit": "first-free", "reward": [self.uniform(least_reward, most_reward) for _ in path]}


def _tandem(draw: _Sampler) -> Tables:
    costs = (0, 0.4) if draw.overflow else (0.1, 0.3)
    return _network(
        sources={"calls": {"arrivals": _exponential(draw.uniform(0, 20)), "mix": {"c1": 1}}},
        stations=[_station(draw.uniform(*costs), _exponential(draw.uniform(0, 3))) for _ in range(2)],
        classes=[draw.job_class((1, 2), 0, 3 if draw.overflow else 5)],
    )


def _criss_cross(draw: _Sampler) -> Tables:
    return _ten_stations(draw, [range(1, 11), range(10, 0, -1)])


def _ring(draw: _Sampler) -> Tables:
    return _ten_stations(draw, [[(first + ahead) % 10 + 1 for ahead in range(10)] for first in range(10)])


def _ten_stations(draw: _Sampler, paths: Sequence[Sequence[int]]) -> Tables:
    rates = [draw.uniform(0, most) for most in (20, 40, 60)]
    arrivals = {"law": "mmpp", "rates": rates, "switch_rate": draw.uniform(0, 2)}
    return _network(
        sources={"calls": {"arrivals": arrivals, "mix": {f"c{number + 1}": 1 for number in range(len(paths))}}},
        stations=[_station(draw.uniform(0.1, 0.3), _exponential(draw.uniform(0, 2.4))) for _ in range(10)],
        classes=[draw.job_class(path, 0, 10) for path in paths],
    )


def _canonical(draw: _Sampler) -> Tables:
    def coxian(*cvs: float) -> Tables:
        return {"law": "coxian", "mean": draw.uniform(0, 0.2), "cv": draw.choice(*cvs)}

    service_cvs = 2 * [(2.0, 3.75, 5.0)] + 2 * [(1.5, 3.0, 4.5)] + 2 * [(1.5,)]
    return _network(
        sources={
            name: {"arrivals": coxian(0.75, 2.0, 3.25), "mix": {f"c{first + offset}": 1 for offset in range(6)}}
            for name, first in (("upper", 1), ("lower", 7))
        },
        stations=[_station(draw.uniform(0.1, 0.3), coxian(*cvs)) for cvs in service_cvs],
        classes=[draw.job_class(path, 0, 50) for paths in CANONICAL_PATHS for path in paths],
    )


def _network(sources: Tables, stations: list[Tables], classes: list[Tables]) -> Tables:
    control = {"resource": "servers", "maximum": 100, "objective": "profit"}
    return {
        "format": 1,
        "control": control | {"interval": {"time": 100}, "horizon": {"time": 5_000}},
        "sources": sources,
        "classes": {f"c{number}": table for number, table in enumerate(classes, start=1)},
        "stations": {f"s{number}": table for number, table in enumerate(stations, start=1)},
    }


def _station(cost: float, service: Tables) -> Tables:
    return {"servers": 10, "cost": cost, "service": service}


def _exponential(rate: float) -> Tables:
    return {"law": "exponential", "rate": rate}


TOPOLOGIES: dict[str, Callable[[_Sampler], Tables]] = {
    "tandem": _tandem,
    "criss-cross": _criss_cross,
    "ring": _ring,
    "canonical": _canonical,
}
