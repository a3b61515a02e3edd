import json

import numpy as np
import pytest
from networks import exponential, line, one_station, scenario

import desalloc_gym as dg

RATES = [1.0, 0.9, 1.2]


def districts():
    classes = {
        "town": {"path": ["T", "V"], "visit": "first-free", "reward": [1.0, 0.6]},
        "village": {"path": ["V", "T"], "visit": "first-free", "reward": [1.0, 0.6]},
        "hills": {"path": ["H"], "visit": "first-free", "reward": [1.0]},
    }
    sources = {"calls": {"arrivals": exponential(6), "mix": {"town": 12, "village": 7, "hills": 1}}}
    stations = {name: {"servers": 2, "service": exponential(1)} for name in "TVH"}
    return scenario(sources, stations, classes=classes, resource="servers", budget=6, objective="profit")


def test_the_fewest_slots_and_the_frontier_are_those_of_the_markov_chain():
    task = line(RATES, [2, 2], budget=4)
    best = {total: max(dg.exact(task, [a, total - a]) for a in range(total + 1)) for total in range(9)}
    goal = (best[3] + best[4]) / 2
    found = dg.optimize(task, targets=[f"throughput>={goal}"], frontier=True)
    assert found.allocation.sum() == 4 and found.details.targets == {f"throughput>={goal}": True}
    for row in found.details.frontier:
        assert dg.exact(task, list(row["allocation"].values())) == pytest.approx(best[row["budget"]])
        assert row["throughput"] == pytest.approx(best[row["budget"]])
    assert [row["budget"] for row in found.details.frontier] == list(best)


def test_the_least_work_in_process_is_no_more_than_with_the_fewest_slots():
    task = line(RATES, [2, 2])
    fewest, leanest = (dg.optimize(task, targets="throughput>=0.76", minimise=m) for m in ("units", "wip"))
    grid = [[a, b] for a in range(6) for b in range(9) if dg.exact(task, [a, b]) >= 0.761]
    least = min(dg.simulate(task, row, time=1e5).wip for row in grid)
    assert dg.exact(task, leanest.allocation) >= 0.759 and leanest.allocation.sum() >= fewest.allocation.sum()
    assert leanest.details.figures["wip"][0] <= min(1.02 * least, fewest.details.figures["wip"][0])


def test_a_floor_keeps_a_base_open_and_one_more_vehicle_is_worth_what_the_chain_says():
    task = districts()
    plain, fair = dg.optimize(task, details=True), dg.optimize(task, floor=0.5)
    assert plain.allocation[2] == 0 and plain.details.service["hills"][0] == 0 and fair.allocation.tolist()[2] == 1
    mean, error = fair.details.service["hills"]
    assert fair.allocation.sum() == 6 and mean == pytest.approx(
        1 / 1.3, abs=4 * error + 1e-9
    )  # Erlang's, for a load of 0.3
    more, best = plain.details.one_more, max(dg.exact(task, row) for row in plain.allocation + np.eye(3, dtype=int))
    assert more["gain"] == pytest.approx(best - plain.objective, abs=4 * more["gain_error"] + 1e-9)


def test_the_command_keeps_its_keys_and_adds_the_details(desalloc):
    status, out, _ = desalloc("optimize", "OverflowTandem-v0", "--target", "loss<=5%", "--json")
    printed = json.loads(out)
    assert status == 0 and printed["targets"] == {"loss<=5%": True} and 0.03 < printed["figures"]["loss"][0] <= 0.05
    assert {"allocation", "objective", "standard_error", "history"} <= printed.keys()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": ["loss<=5"]}, "write 0.8 or 80%"),
        ({"service_level": 0.8}, "needs within"),
        ({"max_los": 0.1}, "did you mean 'max_loss'"),
        ({"every": 10}, "needs a target or prices"),
        ({"targets": ["throughput=1"]}, "a figure, >= or <="),
        ({"targets": ["wip<=many"]}, "finite number"),
        ({"minimise": "wip"}, "goes with a target"),
        ({"targets": ["wip<=9"], "minimise": "units", "budget": 3}, "either a budget"),
        ({"floor": 90}, "such as 0.9"),
        ({"frontier": True, "method": "surrogate"}, "only with the method auto"),
    ],
)
def test_a_mistaken_requirement_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        dg.optimize(line(RATES, [2, 2]), **options)


def test_a_large_desk_gets_what_erlang_c_says():
    task = one_station(exponential(5), exponential(1 / 360), 2000, "unlimited", resource="servers", maximum=9000)
    found = dg.optimize(task, service_level=0.8, within=20)
    assert (found.allocation[0], found.exact, found.range) == (1819, True, (1819, 1819))
    assert (found.service_level, found.cheaper.service_level) == pytest.approx((0.8095, 0.7916), abs=1e-4)


def test_a_target_out_of_reach_has_no_answer_and_status_3(desalloc):
    status, out, err = desalloc(
        "optimize", "BufferAlloc-v0", "--regime", 0, "--budget", 16, "--max-loss", 0.01, "--json"
    )
    nearest = json.loads(out)["nearest"]
    assert status == 3 and "No split of 16 slots" in err and "2.66%" in err
    assert (list(nearest["allocation"].values()), nearest["loss"]) == ([13, 1, 1, 1], pytest.approx(0.026645, abs=1e-6))


def test_each_station_meets_the_target_by_itself():
    stations = {name: {"servers": 1, "service": exponential(1)} for name in "ab"}
    task = scenario(
        {"jobs": {"arrivals": exponential(22), "next": {"a": 10 / 11, "b": 1 / 11}}}, stations, resource="servers"
    )
    # By Erlang B, loads of 20 and 2 need 26 and 5 servers to lose at most 5% each.
    assert dg.optimize(task, max_loss=0.05, each_station=True).allocation.tolist() == [26, 5]
    assert dg.optimize(task, max_loss=0.05).allocation.sum() == 30


def test_a_scenarios_goal_is_asked_unless_another_is_given(tmp_path):
    (path := tmp_path / "desk.toml").write_text(
        """format = 1
        goal = { max_loss = 0.04 }
        control = { resource = "servers", maximum = 20, objective = "loss", interval = "1h", horizon = "1d" }
        sources.calls = { arrivals = { law = "exponential", rate = 2 }, next = "desk" }
        stations.desk = { service = { law = "exponential", mean = 1 } }"""
    )
    assert (dg.optimize(path).allocation[0], dg.optimize(path, targets="loss<=1%").allocation[0]) == (5, 7)
