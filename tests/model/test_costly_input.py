"""Input that would hang is answered or refused."""

import numpy as np
import pytest
from networks import constant, exponential, one_station, scenario

import desalloc_gym as dg
from desalloc_gym.model import AllocationSpace
from desalloc_gym.search import separable


def test_countless_tiny_breakdowns_double_the_service_time():
    station = {"service": constant(1), "breakdowns": {"uptime": 1e-12, "repair": 1e-12}}
    task = scenario({"jobs": {"arrivals": "saturated", "next": "a"}}, {"a": station}, objective="throughput")
    assert dg.simulate(task, time=1001).departed == 500


def test_many_repairs_in_one_service_have_the_mean_and_variance_of_their_sum():
    station = {"service": constant(1), "breakdowns": {"uptime": 1 / 2000, "repair": 1 / 1000}}
    env = dg.make_env(
        scenario({"jobs": {"arrivals": "saturated", "next": "a"}}, {"a": station}), interval=9000, horizon=9000
    )
    env.reset(seed=0)
    down, variance = env.step([0])[4]["record"].services["duration"][:-1] - 1, 2 * 2000 / 1000**2
    assert down.mean() == pytest.approx(2, abs=4 * np.sqrt(variance / len(down)))
    assert down.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / len(down)))


def test_the_limit_on_changes_holds_across_clocks():
    control = {
        "resource": "slots",
        "maximum": 1,
        "objective": "loss",
        "interval": {"events": 100},
        "horizon": {"time": 9},
    }
    shifts = {"every": {"time": 1e-5}, "draw": {"sources": {"s": {"arrivals": {"rate": {"uniform": [1, 3]}}}}}}
    tables = {
        "sources": {"s": {"arrivals": exponential(1), "next": "a"}},
        "stations": {"a": {"service": exponential(1)}},
    }
    with pytest.raises(dg.ScenarioError, match="1,000 changes in an interval"):
        dg.parse_scenario({"format": 1, "control": control, "shifts": shifts} | tables)


@pytest.mark.parametrize("run", [dg.simulate, lambda task: dg.make_env(task, record=False)])
def test_a_run_of_hours_is_refused(run):
    with pytest.raises(ValueError, match="events, and the limit is"):
        run(one_station(exponential(1e12), exponential(1)))


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", '"a b"'])
def test_a_key_of_thousands_of_parts_is_refused(tmp_path, form, part):
    (tmp_path / "long.toml").write_text(form.format(" . ".join([part] * 30_000)))
    with pytest.raises(dg.ScenarioError, match="limited to 64 parts"):
        dg.load_scenario(tmp_path / "long.toml")


def test_a_million_pairs_of_a_station_and_a_class_are_refused():
    names = [f"s{i}" for i in range(1000)]
    stations, classes = (
        {name: {"service": exponential(1)} for name in names},
        {f"c{i}": {"path": names} for i in range(1000)},
    )
    with pytest.raises(dg.ScenarioError, match="200,000 pairs"):
        scenario({"jobs": {"arrivals": exponential(1), "mix": {"c0": 1}}}, stations, classes=classes)


@pytest.mark.parametrize("seed", range(30))
def test_a_narrowed_split_costs_what_the_whole_programme_finds(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    costs = [np.cumsum(rng.integers(-5, 2, rng.integers(1, 12))).astype(float) for _ in range(20)]
    high = np.array([len(cost) - 1 for cost in costs])
    current = rng.integers(high + 1)
    space, totals = AllocationSpace(("",) * 20, (0,) * 20, tuple(high.tolist()), int(current.sum())), []
    for large in (np.inf, 0):
        monkeypatch.setattr(separable, "LARGE", large)
        split = space.check(separable.best_split(space, costs, current))
        totals.append((sum(cost[n] for cost, n in zip(costs, split, strict=True)), space.moved(current, split)))
    assert totals[0] == totals[1]
