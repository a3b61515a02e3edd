import dated_logs
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from networks import constant, exponential, one_station, scenario

import desalloc_gym as dg
from desalloc_gym.agents.rules.task_rules import FORMULAS
from desalloc_gym.agents.tuned import best_settings
from desalloc_gym.bench.lockstep import Lockstep
from desalloc_gym.registry import suite

RULES = ["proportional", "square-root", "hpa", "kpa"]


def allocations(name, task, steps=10**9, seed=0, lead_in=None, **options):
    env = dg.make_env(task, lead_in=lead_in)
    agent, held = dg.make_agent(name, env, **options), []
    obs, info = env.reset(seed=seed)
    agent.reset(seed=seed)
    truncated = False
    while not truncated and len(held) < steps:
        obs, _, _, truncated, info = env.step(agent.act(obs, info))
        held.append(info["allocation"].tolist())
    return held


def scaler(name, **options):
    agent = dg.make_agent(name, dg.make_env(one_station(exponential(1), exponential(1), resource="servers")), **options)
    return lambda *figures: int(agent.wishes(*(np.array([figure]) for figure in figures))[0])


@pytest.mark.parametrize(("metric", "wanted"), [(200, 8), (50, 2), (109, 4), (91, 4), (112, 5)])
def test_hpa_doubles_at_twice_the_target_halves_at_half_and_ignores_a_tenth(metric, wanted):
    """The examples under "Algorithm details" in the documentation of Kubernetes, with a target of 100m."""
    assert scaler("hpa", target=100, window=1)(4, 4, 4 * metric) == wanted


def test_hpa_goes_from_one_unit_to_seven_at_305_percent_of_a_target_of_50_by_way_of_four():
    """The figures of its walkthrough."""
    hpa = scaler("hpa", target=0.5)
    assert [hpa(1, 1, 3.05), hpa(4, 4, 3.05)] == [4, 7]


def test_hpa_grows_to_at_most_the_larger_of_twice_its_units_and_four():
    assert [scaler("hpa")(units, units, 100.0) for units in (1, 2, 3, 10)] == [4, 4, 6, 20]


def test_hpa_goes_on_growing_toward_a_wish_that_is_still_in_its_window():
    hpa = scaler("hpa", target=1.0)
    assert [hpa(2, 2, 12.0), hpa(4, 4, 1.0), hpa(8, 8, 1.0), hpa(12, 12, 1.0)] == [4, 8, 12, 12]


def test_hpa_scales_down_only_to_the_highest_wish_of_its_window():
    hpa, units, seen = scaler("hpa", target=1.0), 10, []
    for usage in [10.0] + [6.0] * 5 + [2.0] * 30:
        seen.append(units := hpa(units, units, usage))
    assert seen == [10] * 20 + [6] * 5 + [2] * 11


def test_hpa_orders_no_more_while_the_units_on_their_way_would_be_enough():
    assert scaler("hpa", target=0.5, window=1)(8, 4, 3.5) == 8


def test_kpa_runs_five_pods_for_50_requests_at_a_target_of_10():
    """The figures of Knative's autoscaling sample. At its default of 70%, 100 requests take 15."""
    assert scaler("kpa", target=1.0)(1, 50 / 10) == 5
    assert scaler("kpa")(1, 100 / 10) == 15


def test_kpa_keeps_its_first_units_for_a_window_and_then_never_goes_under_half_the_ready_ones():
    kpa = scaler("kpa")
    assert [kpa(21, 0.5) for _ in range(31)] == [21] * 30 + [10]
    assert scaler("kpa")(1, 0.0) == 0  # one unit starts no panic


def test_kpa_panics_at_twice_the_ready_units_and_holds_its_peak_for_a_window():
    kpa = scaler("kpa", target=1.0)
    assert [kpa(4, 4.0) for _ in range(30)][-1] == 4
    assert kpa(4, 7.0) == 5  # the last three intervals want 5, which is no panic
    assert kpa(4, 19.0) == 10
    assert [kpa(10, 1.0) for _ in range(31)] == [10] * 30 + [5]


def desks(*loads, **control):
    sources = {f"to{i}": {"arrivals": constant(1 / load), "next": f"s{i}"} for i, load in enumerate(loads)}
    stations = {f"s{i}": {"servers": 20, "service": constant(1.0)} for i in range(len(loads))}
    return scenario(sources, stations, resource="servers", horizon={"time": 1000}, **control)


def test_square_root_staffs_the_load_plus_beta_roots():
    assert allocations("square-root", desks(16, 4), beta=1.5)[-1] == [22, 7]


def test_square_root_adds_a_multiple_of_the_queue():
    jammed = one_station(constant(1), constant(2), servers=1, slots=50, resource="servers", interval={"time": 20.5})
    assert allocations("square-root", jammed, 2, beta=0, queue=0.5)[-1] == [7]  # a load of 2, and 10 jobs wait


def test_proportional_shares_by_a_power_of_the_arrivals():
    assert allocations("proportional", desks(9, 3, budget=40), power=1)[-1] == [30, 10]
    assert allocations("proportional", desks(9, 3, budget=40), power=2)[-1] == [36, 4]
    assert allocations("proportional", desks(9, 3, budget=40), power=1, deadband=11)[-1] == [20, 20]


def test_an_autoscaler_shares_a_shortage_in_proportion_and_leaves_spare_units_where_they_are():
    assert allocations("kpa", desks(8, 2, budget=40), target=0.1)[-1] == [32, 8]
    assert allocations("kpa", desks(8, 2, budget=40), target=0.5)[-1] == [20, 20]
    assert allocations("kpa", desks(8, 2, budget=40), target=0.3, spare="share")[-1] == [32, 8]


def opening_hours(folder, control):
    """A load of 9 from 9:00 to 17:00 on weekdays, and of 1 otherwise. The scored week is the fourth."""
    minutes = np.arange(43 * 1440)
    busy = (minutes // 1440 % 7 < 5) & (minutes % 1440 >= 540) & (minutes % 1440 < 1020)
    times = pd.to_timedelta(minutes[busy | (minutes % 9 == 0)] + 0.5, "min")
    pd.DataFrame({"time": dated_logs.MONDAY + times, "duration": 540}).to_csv(folder / "log.csv", index=False)
    (path := folder / "desk.toml").write_text(f"""
        format = 1
        control = {{ resource = "servers", maximum = 20, objective = "wait", {control} }}
        sources.jobs.log = {{ file = "log.csv" }}
        stations.desk = {{ servers = 12, slots = "unlimited" }}
        [windows]
        length = "7d"
        lead_in = "21d"
        train = [2025-03-24, 2025-03-31]
        validation = [2025-03-31, 2025-04-07]
        test = [2025-04-07, 2025-04-14]
    """)
    return path


@pytest.mark.parametrize(("startup", "first"), [(0, 9), ('"1h"', 8)])
def test_seasonal_staffs_the_opening_hours_of_earlier_weeks_and_orders_ahead_of_the_start_up(tmp_path, startup, first):
    task = opening_hours(tmp_path, f'interval = {{ time = "1h" }}, startup = {startup}')
    options = {"recent": 0, "smoothing": 0, "daily": 0.01, "beta": 1, "queue": 0}
    week = np.reshape(allocations("seasonal", task, **options, lead_in=True)[-168:], (7, 24))
    weekday = [12 if first <= hour < 17 else 2 for hour in range(24)]
    assert week.tolist() == [weekday] * 5 + [[2] * 24] * 2


@pytest.mark.parametrize("interval", [{"time": 2500}, {"events": 60}])
def test_seasonal_beats_the_rule_that_only_reacts_under_a_budget_with_any_interval(tmp_path, interval):
    task = dg.load_scenario(dated_logs.write(tmp_path, windows="")).with_options(interval=interval)
    seasonal, reactive = (
        dg.evaluate(name, task, seeds=1, reference=None).objective for name in ("seasonal", "square-root")
    )
    assert seasonal < reactive


def test_seasonal_declines_a_task_without_a_calendar():
    with pytest.raises(dg.NotApplicable, match="calendar"):
        dg.make_agent("seasonal", dg.make_env("BufferAlloc-v0"))


@pytest.mark.parametrize("task", ["BufferAlloc-v0", "KanbanLine-v0"])
def test_the_timetable_equals_the_oracle_where_changes_come_at_fixed_moments(task):
    assert allocations("timetable", task) == allocations("oracle", task)
    assert not dg.evaluate("timetable", task, seeds=[0]).informed


def test_the_timetable_holds_the_best_fixed_allocation_where_the_clock_says_nothing():
    best = dg.best_static("BufferAllocCostly-v0").allocation.tolist()
    assert allocations("timetable", "BufferAllocCostly-v0", 50) == [best] * 50


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hpa", {"target": 0}),
        ("kpa", {"spare": "sell"}),
        ("proportional", {"memory": 0.5}),
        ("square-root", {"step": 2}),
    ],
)
def test_a_wrong_option_is_named(name, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        dg.make_agent(name, dg.make_env("BufferAlloc-v0"), **options)


@pytest.mark.parametrize(
    "task", sorted({*suite("core"), *suite("headline"), *suite("challenge"), *suite("sequential")})
)
def test_every_rule_has_tuned_options_on_every_task_whose_traffic_shifts(task):
    for name in RULES:
        assert best_settings(name, dg.load_scenario(task))
        dg.make_agent(name, dg.make_env(task))


@pytest.mark.parametrize("task", suite("sequential"))
def test_a_task_rule_beats_square_root_and_decides_from_records_as_it_did_in_tuning(task):
    scenario, seeds = dg.load_scenario(task), range(2000, 2032)
    env, held, truncated = gym.make_vec(task, len(seeds), threads=1), [], np.array(False)
    rule = FORMULAS[task](scenario.layout, **best_settings("task-rule", scenario))
    units = env.reset(seed=seeds[0])[1]["allocation"]
    while not truncated.any():
        observations, _, _, truncated, info = env.step(units)
        held.append(info["allocation"][0].tolist())
        units = rule(info["allocation"], observations)
    assert held[:200] == allocations("task-rule", task, 200, seed=seeds[0])
    general = Lockstep([(scenario, seeds)]).gains(dg.make_agent("square-root", dg.make_env(task)))
    lead = -info["episode_objective"] - general
    assert lead.mean() > 3 * lead.std() / np.sqrt(len(seeds))


def test_task_rule_declines_other_tasks_and_names_a_number_that_its_rule_lacks():
    with pytest.raises(dg.NotApplicable, match="sequential suite"):
        dg.make_agent("task-rule", dg.make_env("BufferAlloc-v0"))
    with pytest.raises(ValueError, match="two_up"):
        dg.make_agent("task-rule", dg.make_env("ServerPool-v0"), two_up=1)
