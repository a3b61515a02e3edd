"""An event log's network as a scenario, with its routing as probabilities and its durations as distributions."""

import logging
import math
from pathlib import Path

import numpy as np

from desalloc_gym.advice.check import TOLERANCE
from desalloc_gym.advice.document import Clock
from desalloc_gym.advice.fitting import distribution_of
from desalloc_gym.advice.network.replays import Plant
from desalloc_gym.advice.network.visits import Visits
from desalloc_gym.advice.reallocation import round_lengths
from desalloc_gym.advice.scenario_tables import Tables, as_toml
from desalloc_gym.advice.scenarios import scenario_files
from desalloc_gym.model import Span, parse_scenario
from desalloc_gym.model.reader.schema import FORMAT
from desalloc_gym.sim import simulate
from desalloc_gym.sim.fast.multi_server import UNLIMITED
from desalloc_gym.util.files import atomic_write

VALUES = 2_000  # of a distribution, since stoppages are rare


def write_network(
    log: str, visits: Visits, plant: Plant, current: dict[str, int], replayed: tuple[float, float],
    path: Path, interval: float | None,
) -> Path:  # fmt: skip
    """`replayed` has the throughput and the lead time of the `current` allocation, with which the fit is compared."""
    path, routes, span = scenario_files(path)[0], visits.routes, float(visits.end.max())
    if Path(log).resolve() == path.resolve():
        raise ValueError(f"{path}: writing it would replace the log; choose another name")
    usual = (round_lengths(span / 1000, span / np.clip(len(visits) / 50, 4, 200), visits.dated) or [1.0])[-1]
    interval = usual if interval is None else Span.of_option("interval", interval).amount
    saturated, values = routes.release[0] == -np.inf, max(5, min(VALUES, 300_000 // len(visits.stations)))
    stations: Tables = {}
    for number, (name, onward) in enumerate(zip(visits.stations, visits.routing(), strict=True)):
        slots = "unlimited" if plant.slots[number] == UNLIMITED else int(plant.slots[number])
        stations[name] = {"servers": int(plant.servers[number]), "slots": slots}
        stations[name] |= {plant.resource: current[name]} if name in current else {}
        stations[name] |= {"when_full": "block"} if plant.blocks else {}
        stations[name] |= {"next": _rounded(onward)} if onward else {}
        stations[name]["service"] = distribution_of(routes.duration[routes.station == number], values)
    entries = {
        name: jobs / len(visits) for name, jobs in zip(visits.stations, visits.entries.tolist(), strict=True) if jobs
    }
    arrivals = "saturated" if saturated else distribution_of(np.diff(routes.release), values)
    control = {"resource": plant.resource, "stations": list(current), "budget": sum(current.values())}
    control |= {"objective": "throughput", "interval": {"time": interval}}
    tables = {
        "format": FORMAT,
        "name": f"Fitted to {Path(log).name}",
        "control": control | {"horizon": {"time": math.ceil(span / interval) * interval}},
        "sources": {"jobs": {"arrivals": arrivals, "next": _rounded(entries)}},
        "stations": stations,
    }
    counts, clock = simulate(parse_scenario(tables), time=span * max(50_000 / len(visits), 1)), Clock(visits.dated)
    fitted = counts.objective, counts.wip / (counts.objective or math.inf)
    check = (
        f"At the start, this fit gives {clock.rate(fitted[0])} (replay {clock.rate(replayed[0])}) and a lead time of "
        f"{clock.length(fitted[1])} (replay {clock.length(replayed[1])})."
    )
    if not np.allclose(fitted, replayed, rtol=TOLERANCE, atol=0):
        logging.getLogger(__name__).warning(
            f"{path} is over 20% from the log's replay, in which each job keeps its own route"
        )
    with atomic_write(path) as draft:
        draft.write_text(as_toml(tables, [check]), encoding="utf-8")
    return path


def _rounded(shares: dict[str, float]) -> dict[str, float]:
    """To millionths, with the same sum."""
    marks = np.rint(np.cumsum([0.0, *shares.values()]) * 1e6)
    return dict(zip(shares, (np.diff(marks) / 1e6).tolist(), strict=True))
