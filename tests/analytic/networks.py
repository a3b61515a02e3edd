"""Small scenarios for the tests of this folder."""

import numpy as np

from desalloc_gym.model import parse_scenario


def exponential(rate):
    return {"law": "exponential", "rate": rate}


def scenario(stations, sources, /, *, classes=None, changes=(), **control):
    defaults = {"resource": "slots", "objective": "loss", "interval": {"time": 100}, "horizon": {"time": 1000}}
    bound = {} if "budget" in control else {"maximum": 100_000}
    tables = {"stations": stations, "sources": sources, "classes": classes or {}, "changes": list(changes)}
    return parse_scenario({"format": 1, "control": defaults | bound | control, **tables})


def lone(rate, service, servers=1, **control):
    source = {"arrivals": exponential(rate), "next": "a"}
    return scenario({"a": {"servers": servers, "service": service}}, {"jobs": source}, **control)


def line(rates, slots, **control):
    """A saturated blocking line, whose first machine has no slots."""
    stations = {
        f"m{i}": {"service": exponential(rate), "when_full": "block", "slots": ([0, *slots])[i], "next": f"m{i + 1}"}
        for i, rate in enumerate(rates)
    }
    del stations[f"m{len(rates) - 1}"]["next"]
    sources = {"parts": {"arrivals": "saturated", "next": "m0"}}
    return scenario(stations, sources, stations=list(stations)[1:], objective="throughput", **control)


def random_network(rng):
    """A Markovian network of up to three stations, which may have any feature that `exact` covers."""
    names = ["a", "b", "c"][: rng.integers(1, 4)]

    def odds(options, total=1.0):
        chosen = rng.permutation(options)[: rng.integers(1, 3)].tolist()
        return dict(zip(chosen, (total * rng.dirichlet(3 * np.ones(len(chosen)))).tolist(), strict=True))

    def law():
        return exponential(float(rng.choice([0.7, 1.0, 2.0])))

    classes = {}
    for name in ("x", "y"):
        path = rng.permutation(names)[: rng.integers(1, 4)].tolist()
        classes[name] = [
            {"path": path, "reward": rng.uniform(1, 3)},
            {"path": path, "visit": "first-free", "reward": rng.uniform(1, 3, len(path)).tolist()},
            {"next": odds(names), "reward": rng.uniform(1, 3)},
        ][rng.integers(3)]

    stations = {}
    for name in names:
        own = {job_class: {"share": rng.uniform(0.2, 3)} for job_class in classes}
        for job_class, table in own.items():
            options = {"service": law(), "slots": int(rng.integers(2)), "priority": int(rng.integers(2))}
            options |= {"next": odds([*names, "scrap"], 0.6)} if "next" in classes[job_class] else {}
            table |= {key: value for key, value in options.items() if rng.random() < 0.4}
        stations[name] = {
            "servers": int(rng.choice([0, 1, 2], p=[0.08, 0.6, 0.32])),
            "slots": int(rng.integers(3)),
            "service": law(),
            "next": odds([*names, "scrap"], 0.7),
            "when_full": str(rng.choice(["lose", "block"])),
            "schedule": str(rng.choice(["arrival", "priority", "random"])),
            "weight": rng.uniform(0.5, 2),
            "cost": rng.uniform(0, 0.2),
            "classes": own,
        }

    sources = {}
    overflows = any(table.get("visit") for table in classes.values())
    for name in ("first", "second")[: rng.integers(1, 3)]:
        where = {"mix": {"x": 1, "y": rng.uniform(0.5, 2)}} if name == "first" else {"next": odds(names)}
        laws = [law(), {"law": "mmpp", "rates": [0.2, 3.0], "switching": [[0, 0.3], [0.6, 0]]}, "saturated"]
        sources[name] = where | {"arrivals": laws[rng.integers(2 if overflows and name == "first" else 3)]}
    return scenario(stations, sources, classes=classes, resource="servers")
