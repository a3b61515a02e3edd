"""Logs to try things on. The simulator makes them up, and they begin on a Monday."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from desalloc_gym.envs.make import make_env
from desalloc_gym.model import parse_scenario
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import suggest

HOUR, DAY, SEED = 3600, 86_400, 7


def example_log(name: str = "clinic") -> pd.DataFrame:
    """A simulated log, which is always the same: `"clinic"`, `"line"`, `"calls"` or `"requests"`."""
    if name not in LOGS:
        raise ValueError(f"there is no example log {name!r:.60}; {suggest(str(name), LOGS)}")
    return LOGS[name]()


def _clinic() -> pd.DataFrame:
    """Three days of three desks with four staff each. Whoever finds a desk's staff all busy leaves.

    Tests are in demand in the morning, and vaccines in the afternoon. The clinic never closes, so nights are quiet.
    """
    minutes = {"advice": 4, "tests": 6, "vaccines": 5}  # a visit's mean length
    hourly = {0: (3, 2, 1), 7: (15, 60, 6), 13: (15, 8, 55), 19: (8, 4, 4)}  # arrivals, from each hour of the day

    def sources(hour: int) -> dict[str, Any]:
        return {desk: {"arrivals": _poisson(n / HOUR)} for desk, n in zip(minutes, hourly[hour], strict=True)}

    moments = [(day, hour) for day in range(3) for hour in hourly][1:]
    record = _run(
        3 * DAY,
        sources={desk: source | {"next": desk} for desk, source in sources(0).items()},
        stations={desk: {"servers": 4, "service": _lognormal(60 * mean, 0.6)} for desk, mean in minutes.items()},
        changes=[{"at": {"time": day * DAY + hour * HOUR}, "sources": sources(hour)} for day, hour in moments],
    )
    jobs = pd.DataFrame(record.arrivals).merge(
        pd.DataFrame(record.services), how="left", left_on=["time", "stop"], right_on=["start", "stop"]
    )
    jobs = jobs[jobs["start"].isna() | jobs["duration"].notna()]  # without the visits still under way at the end
    return pd.DataFrame(
        {
            "arrival": _dates(jobs["time"]),
            "station": np.array(list(minutes))[jobs["stop"]],
            "duration (s)": jobs["duration"].round().astype("Int64"),
            "status": np.where(jobs["start"].isna(), "rejected", "served"),
        }
    )


def _line() -> pd.DataFrame:
    """Five days of five machines that break down, with most of the buffer where it does least."""
    machines = {"saw": (44, 0, 6000, 240), "lathe": (52, 9, 3000, 240), "mill": (55, 1, 3600, 300)}
    machines |= {"drill": (53, 1, 2400, 200), "wash": (40, 5, 9000, 300)}  # seconds, slots, uptime and repair
    stations: dict[str, Any] = {
        name: {"service": _lognormal(mean, 0.1), "slots": slots, "breakdowns": {"uptime": uptime, "repair": repair}}
        for name, (mean, slots, uptime, repair) in machines.items()
    }
    for name, following in zip(machines, list(machines)[1:], strict=False):
        stations[name]["next"] = following
    record = _run(
        5 * DAY,
        sources={"bars": {"arrivals": "saturated", "next": "saw"}},
        defaults={"when_full": "block"},
        stations=stations,
    )
    rows = pd.DataFrame(record.services).dropna()
    part, machine = rows.groupby("stop").cumcount() + 1, np.array(list(machines))[rows["stop"]]
    ends = rows["start"] + rows["duration"]
    return pd.DataFrame({"part": part, "machine": machine, "start": _dates(rows["start"]), "end": _dates(ends)})


def _calls() -> pd.DataFrame:
    """Three weeks of a desk that has four agents from 8 to 18 on weekdays, and two on Saturday morning."""
    weekday, saturday = [0] * 8 + [30, 62, 85, 76, 48, 52, 68, 60, 44, 24] + [0] * 6, [0] * 8 + [12, 26, 30, 20]
    hourly = [1.2 * calls for calls in weekday] + 4 * weekday + saturday + [0] * 36
    staff = [max(min(4, int(calls)), 1) for calls in 5 * weekday] + [2 * (calls > 0) for calls in saturday] + [1] * 36
    desk = {"slots": "unlimited", "service": _lognormal(180, 0.9), "patience": {"law": "exponential", "mean": 200}}
    record = _run(
        21 * DAY,
        sources={"calls": {"timetable": {"every": HOUR, "jobs": hourly}, "next": "desk"}},
        stations={"desk": desk | {"timetable": {"every": HOUR, "servers": staff}}, "spare": {"service": _poisson(1)}},
        controlled=["spare"],
    )
    calls = pd.DataFrame(record.waits)
    calls.loc[~calls["abandoned"], "talk"] = record.services["duration"]
    start = calls["time"] + calls["wait"]
    return pd.DataFrame(
        {
            "arrival": _dates(calls["time"]),
            "answered at": _dates(start.mask(calls["abandoned"])),
            "end": _dates(start + calls["talk"].fillna(0)),
            "status": np.where(calls["abandoned"], "abandoned", "answered"),
        }
    )


def _requests() -> pd.DataFrame:
    """Two hours of requests to 8 replicas of a language model, which each serve 4 at once. Demand comes in waves."""
    waves = (2.6 + 2 * np.sin(np.arange(24) * np.pi / 12)).round(2).tolist()
    record = _run(
        2 * HOUR,
        sources={"users": {"timetable": {"every": 100, "rates": waves}, "next": "chat"}},
        stations={"chat": {"servers": 32, "slots": "unlimited", "service": _lognormal(6, 0.7)}},
    )
    served = pd.DataFrame(record.services).assign(arrival=record.arrivals["time"][: len(record.services)]).dropna()
    times = {name: _dates(served[name], 3) for name in ("arrival", "start")}
    return pd.DataFrame(times | {"duration (s)": served["duration"].round(3)})


def _run(time: int, controlled: list[str] | None = None, **tables: Any) -> Record:
    control = {"resource": "servers", "maximum": 100, "objective": "loss", "stations": controlled}
    scenario = parse_scenario(
        {"format": 1, "control": control | {"interval": {"time": time}, "horizon": {"time": time}}, **tables}
    )
    env = make_env(scenario)
    env.reset(seed=SEED)
    record: Record = env.step(scenario.layout.start)[-1]["record"]
    return record


def _poisson(rate: float) -> dict[str, Any]:
    return {"law": "exponential", "rate": rate}


def _lognormal(mean: float, cv: float) -> dict[str, Any]:
    return {"law": "lognormal", "mean": mean, "cv": cv}


def _dates(seconds: Any, decimals: int = 0) -> Any:
    return pd.Timestamp("2025-03-03") + pd.to_timedelta((1000 * seconds.round(decimals)).round(), unit="ms")


LOGS: dict[str, Callable[[], pd.DataFrame]] = {"clinic": _clinic, "line": _line, "calls": _calls, "requests": _requests}
