"""A world's log, as another system would export it."""

from math import ceil

import numpy as np
import pandas as pd
from numpy.random import Generator

from desalloc_gym.research.studies.truth import NAMES
from desalloc_gym.research.studies.truth.formulas import Floats
from desalloc_gym.research.studies.truth.worlds import CLOSE, DAY, HALF_HOUR, HOUR, OPEN, WEEK, Case

MONDAY = pd.Timestamp("1973-01-01")
CLOCK_CHANGES = {"Europe/Zurich": "2025-03-30 01:00Z", "America/New_York": "2025-11-02 06:00Z"}
TIMES = ["arrival", "start", "end"]


def export(case: Case) -> tuple[pd.DataFrame, list[str]]:
    """The case's log, and the names of its quirks. About a fifth of the logs have each quirk that they can have."""
    rng = np.random.default_rng([case.seed, 1])
    quirks = _draw_quirks(rng, case)
    zone = str(rng.choice(list(CLOCK_CHANGES))) if "zones and summer time" in quirks else "UTC"
    warm_up = case.world.warm_up if "cut at both ends" in quirks else 0
    middle = pd.Timestamp(CLOCK_CHANGES.get(zone, "2025-06-04 12:00Z"))
    origin = (middle - pd.Timedelta(seconds=rng.uniform(0.2, 0.8) * case.span + warm_up)).floor("2h")
    if case.span < DAY:  # it would otherwise never reach the change of the clocks
        origin = (middle - pd.Timedelta(seconds=case.span / 2 + warm_up)).floor("s")

    log = _visits(rng, case, origin.tz_convert(zone), warm_up + case.span)
    if case.world.system == "line" and "closed nights" in quirks:
        origin = origin.tz_convert(zone).normalize().tz_convert("UTC")
        log[TIMES] += log[TIMES] // ((CLOSE - OPEN) * HOUR) * (DAY - (CLOSE - OPEN) * HOUR) + OPEN * HOUR
    if "cut at both ends" in quirks:
        first, last = log.arrival.min() + warm_up, log.arrival.max()
        log = log[log.arrival >= first].copy()
        log[TIMES] = log[TIMES].where(log[TIMES] <= last)
        if case.world.routed or quirks & {"only ends", "no starts", "rounded times"} or rng.random() < 0.5:
            log = log[log.end.notna()]  # and otherwise the jobs under way have no end

    def stamps(seconds: Floats, step: float) -> pd.Series:
        times = pd.Series(origin + pd.to_timedelta(seconds, "s")).dt.floor(pd.Timedelta(seconds=step))
        times = times.dt.tz_localize(None) if zone == "UTC" else times.dt.tz_convert(zone)
        return times.map(lambda time: time.isoformat(" ", "microseconds" if step < 1 else "seconds"), "ignore")

    if "only counts" in quirks:
        width = _bin(case)
        shift = origin.timestamp() % width
        log["bin"] = (log.arrival + shift) // width * width - shift
        bins = log.groupby(["bin", "station"]).duration.agg(["size", "mean"]).reset_index()
        handling = "AHT" if 30 <= np.mean(case.world.stays) <= 2 * HOUR else "AHT (s)"  # where the unit is not plain
        columns = {"Queue": bins.station, "Calls Offered": bins["size"], handling: bins["mean"].round(4)}
        table = pd.DataFrame({"Timestamp": stamps(bins["bin"].to_numpy() + width / 2, width), **columns})
        return table.drop(columns="Queue" if len(case.world.stays) == 1 else []), sorted(quirks)

    if "no rejected rows" in quirks:
        log = log[log.served]
    log = log.sort_values("end" if "only ends" in quirks else "arrival").reset_index(drop=True)
    if "absurd rows" in quirks:
        rows = rng.choice(log.index[log.served & log.end.notna()], 3, replace=False)
        log.loc[rows[:2], "end"] += np.minimum(rng.uniform(300, 3000, 2) * max(case.world.stays), 1000 * WEEK)
        log.loc[rows[2], TIMES] -= 52 * WEEK * ceil(2 * case.span / (52 * WEEK))  # a wrong year
    step = _rounding(case) if "rounded times" in quirks else 1e-6
    table = log[["case", "station"]].assign(**{name: stamps(log[name].to_numpy(), step) for name in TIMES})
    table["duration (s)"] = (log.end - log.start).round(6)
    table["status"] = np.where(log.served, "served", "abandoned" if case.world.patience else "rejected")
    return table[_columns(rng, case, quirks, step)], sorted(quirks) or ["clean"]


def _draw_quirks(rng: Generator, case: Case) -> set[str]:
    """Quirks that leave the answer in the log: counts, for one, say nothing of patience."""
    world = case.world
    possible = {
        "cut at both ends": 0.5,
        "zones and summer time": 0.25,
        "closed nights": 0.4 if world.system == "line" else float(0 in world.profile),
        "only counts": 0.25 * (world.system in ("loss", "queue") and _bin(case) > 0),
    }
    quirks = {quirk for quirk, chance in possible.items() if rng.random() < chance}
    if "only counts" in quirks:
        return quirks
    possible = {
        "rounded times": 0.35 * (_rounding(case) > 0),
        "absurd rows": 0.2,
        "no rejected rows": 0.4 * (world.system == "loss"),
        "only ends": 0.25 * (world.system in ("loss", "queue")),
    }
    quirks |= {quirk for quirk, chance in possible.items() if rng.random() < chance}
    if world.system == "queue" and not quirks & {"only ends", "rounded times"} and rng.random() < 0.25:
        quirks.add("no starts")
    return quirks


def _visits(rng: Generator, case: Case, origin: pd.Timestamp, length: float) -> pd.DataFrame:
    """A row for each visit under today's units, with times in seconds from `origin`."""
    half_hours = pd.date_range(origin, periods=ceil(length / HALF_HOUR) + 48, freq="30min").tz_localize(None)
    clock = np.array((half_hours - MONDAY) // pd.Timedelta("30min"))
    today = np.array(case.today)
    if len(today) > 1:
        today = today[clock * HALF_HOUR // case.every % len(today)]
    run = case.world.run(rng, clock, length, today, HALF_HOUR)
    job, step = np.nonzero(np.isfinite(run.served))
    served, left = run.served[job, step] == 1, run.left[job, step]
    duration = np.where(served, run.duration[job, step], np.nan)
    times = {"arrival": run.joined[job, step], "start": np.where(served, left, np.nan)}
    named = {"case": job + 1, "station": np.array(NAMES)[run.station[job, step]]}
    return pd.DataFrame(
        {**named, **times, "end": left + np.nan_to_num(duration), "duration": duration, "served": served}
    )


def _columns(rng: Generator, case: Case, quirks: set[str], step: float) -> list[str]:
    world = case.world
    if world.routed:
        return ["case", "station", *TIMES[world.system == "line" or rng.random() < 0.5 :]]
    if "only ends" in quirks:
        columns = ["end", "duration (s)"]
    elif world.system == "loss" or "no starts" in quirks:
        columns = ["arrival", "duration (s)" if step > min(world.stays) / 3 else "end"]
    else:
        columns = TIMES
    rejects = world.system != "queue" and "no rejected rows" not in quirks
    return ["station"] * (len(world.stays) > 1) + columns + ["status"] * rejects


def _rounding(case: Case) -> int:
    """The coarsest usual step that the log can bear, or 0. Only a loss system's may exceed its exact durations."""
    world = case.world
    most = min(world.stays) * {"loss": 30, "line": 0.1}.get(world.system, 0.2)
    most = min(most, case.span / 200, world.burst_length, HOUR if len(world.profile) > 1 else DAY)
    return max((step for step in (1, 60, HOUR) if step <= most), default=0)


def _bin(case: Case) -> int:
    """The widest usual bin that still shows the bursts and the cycle, or 0."""
    world = case.world
    most = min(case.span / 150, world.burst_length, HALF_HOUR if len(world.profile) > 1 else HOUR)
    return max((step for step in (1, 10, 60, 300, 900, HALF_HOUR, HOUR) if step <= most), default=0)
