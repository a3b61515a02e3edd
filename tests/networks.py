"""Small scenarios for tests: written by hand, and drawn at random."""

import numpy as np

from desalloc_gym.model import parse_scenario


def exponential(rate):
    return {"law": "exponential", "rate": rate}


def constant(value):
    return {"law": "deterministic", "value": value}


def scenario(sources, stations, /, *, classes=None, changes=(), **control):
    """Unless `control` says otherwise: slots up to 100, the objective `loss`, and ten intervals of 10."""
    defaults = {"resource": "slots", "objective": "loss", "interval": {"time": 10}, "horizon": {"time": 100}}
    if "budget" not in control:
        defaults["maximum"] = 100
    tables = {"format": 1, "control": defaults | control, "sources": sources, "stations": stations}
    return parse_scenario(tables | {"classes": classes or {}, "changes": list(changes)})


def one_station(arrivals, service, servers=1, slots=0, **options):
    station = {"servers": servers, "slots": slots, "service": service}
    return scenario({"jobs": {"arrivals": arrivals, "next": "a"}}, {"a": station}, **options)


def random_law(rng, mean, *, ties):
    """With `ties`, on a grid, so that many events coincide."""
    if ties:
        step = float(max(round(2 * mean), 1) / 2)
        return constant(step) if rng.random() < 0.6 else {"law": "empirical", "values": [0.0, step, step, 2 * step]}
    return [
        {"law": "exponential", "mean": mean},
        {"law": "uniform", "low": 0.0, "high": 2 * mean},
        {"law": "gamma", "mean": mean, "shape": 0.6},
        {"law": "lognormal", "mean": mean, "cv": 1.5},
        {"law": "coxian", "mean": mean, "cv": 2.0},
    ][rng.integers(5)]


def random_shares(rng, names, total=1.0):
    chosen = rng.choice(names, rng.integers(1, min(len(names), 3) + 1), replace=False).tolist()
    return dict(zip(chosen, (total * rng.dirichlet(np.ones(len(chosen)))).tolist(), strict=True))


def random_network(seed, *, everything=False):
    """Loops, blocking, classes, paths and ties. With `everything`, also what a replay cannot follow under another
    allocation: changes of regime, random scheduling, and units that come late."""
    rng = np.random.default_rng(seed)
    names = [f"s{i}" for i in range(rng.integers(1, 6))]
    ties, resource = rng.random() < 0.3, str(rng.choice(["slots", "servers"]))
    classes = {"routed": {"next": random_shares(rng, names), "reward": 1.0}}
    for name in ("all", "first-free"):
        path = rng.permutation(names)[: rng.integers(1, 4)].tolist()
        classes[name] = {"path": path, "visit": name, "reward": 2.0}
    stations = {}
    for name in names:
        stations[name] = {
            "servers": int(rng.integers(1, 4)),
            "slots": int(rng.integers(0, 4)),
            "cost": 0.1,
            "service": random_law(rng, rng.uniform(0.3, 2), ties=ties),
            "when_full": str(rng.choice(["lose", "block"])),
            "schedule": str(rng.choice(["arrival", "priority", "random"][: 3 if everything else 2])),
            "next": random_shares(rng, [*names, "scrap"], rng.choice([0.0, 0.5, 0.8])),
        }
        if rng.random() < 0.3:
            stations[name]["classes"] = {"routed": {"slots": 1, "service": random_law(rng, 1.0, ties=ties)}}
        if not ties and rng.random() < 0.2:
            stations[name]["breakdowns"] = {"uptime": 3.0, "repair": 1.0}
    sources = {
        "plain": {"arrivals": random_law(rng, rng.uniform(0.3, 1.5), ties=ties), "next": random_shares(rng, names)}
    }
    if rng.random() < 0.6:
        modulated = {"law": "mmpp", "rates": [0.0, 4.0], "switch_rate": 0.5}
        arrivals = constant(0.5) if ties else modulated
        sources["mixed"] = {"arrivals": arrivals, "mix": {name: int(rng.integers(1, 4)) for name in classes}}
    if rng.random() < 0.3:
        sources["endless"] = {"arrivals": "saturated", "next": random_shares(rng, names)}
    control = {
        "resource": resource,
        "objective": str(rng.choice(["loss", "loss-sum", "throughput", "profit"])),
        "interval": [{"time": 20}, {"events": 60}][rng.integers(2)],
        "horizon": {"time": 100},
        "maximum": 5,
    }
    changes = []
    if everything:
        for at in (13.0, 40.0):
            traffic = {"arrivals": random_law(rng, 0.7, ties=ties), "next": random_shares(rng, names)}
            changes.append({"at": {"time": at}, "sources": {"plain": traffic}})
        late = rng.integers(3)
        if late == 1:
            control["startup"] = float(rng.choice([3.0, 30.0]))
        if late == 2:
            budget = scenario(sources, stations, classes=classes, **control).layout.start.sum()
            control |= {"shrink": "wait", "budget": int(budget)}
    return scenario(sources, stations, classes=classes, changes=changes, **control)
