"""Growth, speed, pooling, prices, occupancy, shrinkage and shifts, against Erlang's formulas."""

import json
import os

import numpy as np
import pytest
from networks import exponential, scenario
from scipy.optimize import LinearConstraint, brentq, milp

import desalloc_gym as dg
from desalloc_gym.model import Trace, variants
from desalloc_gym.research.studies.truth.formulas import erlang
from desalloc_gym.scripts.questions import silenced
from desalloc_gym.search.rosters import read_roster

pytestmark = pytest.mark.usefixtures("brief")

TARGET = {"service_level": 0.8, "within": "20s"}


def level(load, servers, mean=180):
    return 1 - erlang(load, servers, within=20 / mean).missed if servers > load else 0.0


def needed(load, mean=180):
    return next(servers for servers in range(999) if level(load, servers, mean) >= 0.8)


def sites(south=180):
    """Loads of 6 and 9."""
    stations = {"north": {"service": exponential(1 / 180)}, "south": {"service": exponential(1 / south)}}
    stations = {name: own | {"servers": 12, "slots": "unlimited"} for name, own in stations.items()}
    source = {"calls": {"arrivals": exponential("300/h"), "next": {"north": 0.4, "south": 0.6}}}
    return scenario(source, stations, resource="servers", objective="wait")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"demand": 1.5}, [needed(9), needed(13.5)]),
        ({"demand": {"North": 2}}, [needed(12), needed(9)]),
        ({"speed": 1.25}, [needed(4.8, 144), needed(7.2, 144)]),
        ({"speed": {"south": 0.5}}, [needed(6), needed(18, 360)]),
        ({"redirect": {"north": "south"}}, [needed(15)]),
        ({"redirect": "south=north", "demand": 2}, [needed(30)]),
        ({"max_occupancy": 0.55}, [11, 17]),
        ({"shrinkage": 0.3}, np.ceil([needed(6) / 0.7, needed(9) / 0.7]).tolist()),
    ],
)
def test_each_change_gives_what_erlang_c_gives_for_the_changed_world(options, expected):
    assert dg.optimize(sites(), each_station=True, **TARGET, **options).allocation.tolist() == expected


def test_pooled_jobs_keep_their_own_work():
    found = dg.optimize(sites(south=60), redirect={"north": "south"}, max_occupancy=0.8)
    assert (found.allocation.tolist(), found.start.tolist()) == ([12], [24])
    assert found.utilisation == pytest.approx(9 / 12, abs=4 * found.figures["utilisation"].error + 1e-9)


def test_today_holds_up_to_the_growth_at_which_erlang_c_reaches_the_target():
    limit = brentq(lambda factor: 0.4 * level(6 * factor, 12) + 0.6 * level(9 * factor, 12) - 0.8, 0.5, 1.3)
    assert limit / 1.01 <= dg.optimize(sites(), demand=1.2, **TARGET).growth <= limit


def test_prices_alone_give_the_cheapest_in_all_and_the_saving():
    def cost(load, servers):
        return 20 * servers + 60 * load * erlang(load, servers).wait

    best = [min(range(load + 1, 30), key=lambda servers: cost(load, servers)) for load in (6, 9)]
    found = dg.optimize(sites(), unit_cost="20/h", waiting_cost="60/h")
    assert found.allocation.tolist() == best
    assert 3600 * found.saving == pytest.approx(cost(6, 12) + cost(9, 12) - cost(6, best[0]) - cost(9, best[1]))


def test_all_the_scheduled_staff_are_paid_and_a_budget_counts_them():
    found = dg.optimize(sites(), budget=30, shrinkage=0.25, unit_cost="20/h")
    assert found.allocation.sum() == 30 and (3600 * found.cost, 3600 * found.current.cost) == pytest.approx((600, 480))


@pytest.mark.parametrize("budget", range(25, 32))
def test_a_budget_of_staff_is_kept_and_the_figures_are_of_those_at_work(budget):
    found = dg.optimize(sites(), budget=budget, shrinkage=0.3, within="20s", start=[10, 16])
    north, south = (found.allocation * 0.7 + 1e-9).astype(int)
    assert found.allocation.sum() == budget
    assert found.service_level == pytest.approx(0.4 * level(6, north) + 0.6 * level(9, south))


def test_a_station_that_closes_may_be_named_or_left_out(tmp_path):
    asked = {"redirect": "north=south", "demand": {"north": 2}, "unit_cost": {"north": "1/h", "south": "2/h"}}
    found = dg.optimize(sites(), **asked, **TARGET)
    assert found.allocation.tolist() == [needed(21)]
    found.write_csv(tmp_path / "pooled.csv")
    scored = dg.optimize(sites(), current=tmp_path / "pooled.csv", within="20s", **asked)
    assert (scored.service_level, 3600 * scored.cost) == pytest.approx((level(21, needed(21)), 2 * needed(21)))


def test_a_closed_line_gets_the_cards_that_the_product_form_says():
    """Three like machines with N jobs give N / (N + 2)."""
    stations = {name: {"slots": "unlimited", "service": exponential(1), "next": to} for name, to in ("ab", "bc")}
    stations["c"] = {"slots": "unlimited", "service": exponential(1)}
    source = {"cards": {"arrivals": "saturated", "population": 3, "next": "a"}}
    task = scenario(source, stations, resource="servers", objective="throughput")
    assert dg.optimize(task, resource="population", targets="throughput>=0.79").allocation.tolist() == [8]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demand": -1}, "a factor from"),
        ({"demand": {"east": 2}}, "no entrance 'east'"),
        ({"redirect": "north"}, "as in north=south"),
        ({"redirect": "north=south,South=north"}, "in a circle"),
        ({"every": 30, "cycle": "week", **TARGET}, "as in 30min"),
        ({"unit_cost": 20, "lost_cost": 1}, '"20/h"'),
        ({"unit_cost": "20/h"}, "fewest units would be cheapest"),
        ({"unit_cost": "20/h", "late_cost": 1}, "needs within"),
        ({"shifts": "8h", **TARGET}, "go with every"),
        ({"shifts": "100min", "every": "1h", "cycle": "day", **TARGET}, "whole number of periods"),
        ({"shrinkage": 30}, "such as 0.3"),
    ],
)
def test_a_mistaken_question_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        dg.optimize(sites(), **options)


def logged(times):
    trace = Trace(np.sort(times), np.random.default_rng(1).exponential(5, len(times)), np.zeros(len(times), np.int64))
    return scenario({"jobs": {"log": trace}}, {"a": {}}, resource="servers", horizon={"time": times.max()})


@pytest.mark.parametrize("demand", [0.6, 1.5, 3])
def test_a_poisson_log_grows_into_a_poisson_log(demand):
    times = np.random.default_rng(0).uniform(0, 40_000, 40_000)
    grown = variants.with_demand(logged(times), demand)
    assert len(np.unique(grown.traces[0].times)) == pytest.approx(demand * 40_000, rel=0.015)
    servers = round(5 * demand) + 1
    assert dg.simulate(grown, [servers]).objective == pytest.approx(erlang(5 * demand, servers, 0).loss, rel=0.06)


def test_growth_keeps_the_cycle_the_bursts_and_the_nights():
    rng, edges = np.random.default_rng(0), np.array([0, 8, 12, 12.2, 17, 24])
    counts = np.array([0, 80, 40, 48, 0])  # a burst at noon
    times = np.concatenate(
        [rng.uniform(*edges[n : n + 2], counts[n]) + 24 * day for day in range(30) for n in range(5)]
    )
    grown = np.histogram(variants.with_demand(logged(times), 2).traces[0].times % 24, edges)[0]
    assert grown == pytest.approx(2 * 30 * counts, rel=0.06, abs=2)


JOBS = [0] * 7 + [20, 70, 150, 170, 140, 110, 130, 140, 110, 80, 50, 30, 20, 10] + [0] * 3


@pytest.fixture
def desk(tmp_path):
    (path := tmp_path / "desk.toml").write_text(
        f"""format = 1
        control = {{ resource = "servers", maximum = 40, objective = "wait", interval = "1h", horizon = "1d" }}
        sources.calls = {{ timetable = {{ every = "1h", jobs = {JOBS} }}, next = "desk" }}
        stations.desk = {{ servers = 12, slots = "unlimited", service = {{ law = "exponential", mean = "3min" }} }}"""
    )
    return path


def test_no_file_that_is_read_is_replaced(desk, desalloc):
    (roster := desk.with_suffix(".csv")).write_text("desk\n9\n")
    for file in (desk, roster):
        before = file.read_text()
        assert desalloc("optimize", desk, "--current", roster, "--csv", file)[0] == 2 and file.read_text() == before


def test_what_the_solver_prints_stays_out_of_the_output(capfd):
    with silenced():
        os.write(1, b"chatter")
    os.write(1, b"{}")
    assert capfd.readouterr().out == "{}"


@pytest.mark.parametrize("shrinkage", [0, 0.2])
def test_a_roster_has_fewer_hours_than_a_cover_of_erlang_c_and_is_scored_again(desk, desalloc, shrinkage):
    need = np.ceil([jobs and needed(jobs / 20) / (1 - shrinkage) for jobs in JOBS])
    since = (np.arange(24)[:, None] - np.arange(24)) % 24
    cover = LinearConstraint(np.hstack([since < 8, since < 4]), lb=need)
    usual = milp(np.repeat([8, 4], 24), integrality=1, constraints=cover).fun
    asked, file = ["--within", "20s", "--shrinkage", shrinkage, "--json"], desk.with_suffix(".csv")
    shifts = ["--service-level", 0.8, "--every", "1h", "--shifts", "8h,4h", "--csv", file]
    found = json.loads(desalloc("optimize", desk, *shifts, *asked)[1])
    assert found["hours"] == sum(shift["count"] * shift["length"] / 3600 for shift in found["shifts"]) < usual
    scored = json.loads(desalloc("optimize", desk, "--current", file, "--seed", 1, *asked)[1])
    assert [row["allocation"] for row in scored["timetable"]] == [row["allocation"] for row in found["timetable"]]
    assert scored["service_level"] > 0.8 - 3 * scored["figures"]["service-level"][1]
    at_work = int(scored["timetable"][10]["allocation"]["desk"] * (1 - shrinkage) + 1e-9)
    assert scored["timetable"][10]["utilisation"] == pytest.approx(170 / 20 / at_work, rel=0.05)


@pytest.mark.parametrize(
    "text",
    [
        "start,a,=b\n00:00,0,1\n08:00,3,2\n16:00,1,0\n",
        "start,a,=b,Total,Remarks\n00:00,0,1,1,night\n08:00,3,2,5,\n16:00,1,0,1,\nTotal,4,3,7,\n",
        "Our roster\n\n'=b;Start;A\r\n2;8:00 AM;3,0\r\n;4:00 PM;1\r\n1;12:00 AM;\r\n;;\r\n",
        "start,hours,count,station\n08:00,8,2,a\n08:00,16,1,A\n00:00,16,1,'=b\n08:00,8,1,=b\n",
    ],
)
def test_a_roster_reads_the_same_however_it_is_typed(text, tmp_path):
    (path := tmp_path / "roster.csv").write_text(text, encoding="utf-8-sig")
    units, every, cycle = read_roster(path, ["a", "=b"])
    assert (units[:: round(8 * 3600 / every)].tolist(), cycle) == ([[0, 1], [3, 2], [1, 0]], 86_400)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,a\n08:00,3\n09:00,2\n", "needs one for each period of 60 min"),
        ("start,a\n00:00,1.5\n", "line 2: a must be a whole number"),
        ("start,a\n00:00,1,000\n12:00,1.000\n", "plain number"),
        ("start,b\n00:00,1\n", "no station 'b'"),
        ("day,start,a\nFunday,00:00,1\n", "line 2: 'Funday 00:00'"),
    ],
)
def test_a_roster_that_is_unclear_is_refused(text, message, tmp_path):
    (path := tmp_path / "roster.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_roster(path, ["a"])
