"""Periods so long that Erlang's formulas hold in each give the true best timetable."""

import csv
from itertools import product

import numpy as np
import pytest
from networks import exponential, one_station

import desalloc_gym as dg
from desalloc_gym.search.question import Question

pytestmark = pytest.mark.usefixtures("brief")

RATES = np.array([1.0, 6.0, 3.0, 0.0]) / 60


def desk(objective="wait", rates=RATES, **station):
    return dg.parse_scenario(
        {
            "format": 1,
            "control": {
                "resource": "servers",
                "maximum": 30,
                "objective": objective,
                "interval": "6h",
                "horizon": "7d",
            },
            "calendar": {"start": "Tuesday 06:00"},
            "sources": {"calls": {"timetable": {"every": "6h", "rates": rates.tolist()}, "next": "=desk"}},
            "stations": {"=desk": {"servers": 9, "slots": "unlimited", "service": exponential(1 / 60), **station}},
        }
    )


def erlang(figure, **options):
    """By (open period, servers from 0)."""
    tasks = (
        one_station(exponential(rate), exponential(1 / 60), 1, "unlimited", resource="servers") for rate in RATES[:3]
    )
    asked = (Question.of(task.with_options(objective=figure), **options).scenario for task in tasks)
    return np.array([[dg.exact(task, [servers]) for servers in range(14)] for task in asked])


def test_a_target_over_the_cycle_takes_the_fewest_hours():
    levels = erlang("service-level", within=20)
    tables = np.array(list(product(range(12), repeat=3)))
    own = levels[np.arange(3), tables]
    fewest = tables[(own @ RATES[:3] >= 0.8 * RATES.sum()) & (own.min(axis=1) >= 0.5)].sum(axis=1).min()
    found = dg.optimize(desk(), service_level=0.8, within=20, every="6h")
    units = found.allocation[:, 0]
    assert units[:3].sum() == fewest and units[3] == 0
    assert levels[np.arange(3), units[:3]] @ RATES[:3] >= 0.8 * RATES.sum()
    assert found.to_dict()["hours"] == 6 * fewest


def test_a_target_for_each_period_is_erlang_c_in_each(tmp_path):
    found = dg.optimize(desk(), service_level=0.9, within=20, every="6h", cycle="week", each_period=True)
    needed = [*(erlang("service-level", within=20) >= 0.9).argmax(axis=1), 0]
    assert found.allocation[:, 0].tolist() == needed * 7
    found.write_csv(tmp_path / "week.csv")
    rows = list(csv.reader((tmp_path / "week.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert rows[0] == ["day", "start", "'=desk"] and rows[6] == ["Tuesday", "06:00", str(needed[1])]


@pytest.mark.parametrize("later", [0, 2])
def test_prices_alone_give_the_cheapest_timetable_wherever_the_cycle_ends(later):
    found = dg.optimize(desk("cost", np.roll(RATES, later), cost="20/h", prices={"waiting": "900/h"}), every="6h")
    costs = 20 * np.arange(14) + 900 * RATES[:3, None] * erlang("wait")
    assert costs[range(3), np.roll(found.allocation[:, 0], -later)[:3]].sum() <= 1.01 * costs.min(axis=1).sum()
