"""From each set's published files to its jobs. The manual's page on the real tasks gives the reasons."""

import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from desalloc_gym.logs.log import spread

SECOND = pd.Timedelta(seconds=1)


class Jobs(NamedTuple):
    origin: pd.Timestamp  # time 0, on the local clock
    arrival: Any  # in seconds
    duration: Any  # NaN where it is not known
    station: Any  # names


def inference(code: Path, chat: Path) -> Jobs:
    rows = pd.concat([pd.read_csv(code).assign(station="code"), pd.read_csv(chat).assign(station="chat")])
    moments = pd.to_datetime(rows["TIMESTAMP"], format="ISO8601")
    duration = 0.0002 * rows["ContextTokens"] + 0.03 * rows["GeneratedTokens"]
    return Jobs(moments.min(), (moments - moments.min()) / SECOND, duration, rows["station"])


def web(minutes: Path) -> Jobs:
    rows, origin = pd.read_csv(minutes, parse_dates=["minute"]), pd.Timestamp("1995-07-01")
    starts = _closed_up(rows["minute"], "1995-07-28", "1995-08-04")  # the week in which the log has two holes
    arrival = spread(np.repeat(((starts - origin) / SECOND).to_numpy(), rows["count"][starts.index]), 60)
    return Jobs(origin, arrival, np.full(len(arrival), np.nan), np.full(len(arrival), "web"))


def queued_calls(*months: Path) -> pd.DataFrame:
    """The calls that asked for an agent, with the `moment` at which each left the recorded menu."""
    text = "\n".join(line for month in months for line in month.read_text().splitlines()[1:])
    names = months[0].read_text().partition("\n")[0].split()
    rows = pd.read_csv(io.StringIO(text), sep=r"\s+", names=names, dtype={"date": str, "customer_id": str})
    rows = rows[(rows["outcome"] == "AGENT") | ((rows["outcome"] == "HANG") & (rows["q_time"] > 0))]
    entry, leaving = pd.to_timedelta(rows["vru_entry"]), pd.to_timedelta(rows["vru_exit"])
    past_midnight = pd.to_timedelta((entry - leaving > pd.Timedelta(hours=12)).astype(int), unit="D")
    moment = pd.to_datetime("19" + rows["date"], format="%Y%m%d") + leaving + past_midnight
    return rows.assign(moment=moment).sort_values("moment", kind="stable")


def calls(*months: Path) -> Jobs:
    rows, origin = queued_calls(*months), pd.Timestamp("1999-01-01")
    moments = _closed_up(rows["moment"], "1999-03-01", "1999-10-04")
    duration = rows["ser_time"].where((rows["outcome"] == "AGENT") & (rows["ser_time"] > 0))[moments.index]
    return Jobs(origin, spread(((moments - origin) / SECOND).to_numpy(), 1), duration, np.full(len(moments), "desk"))


def bikes(trips: Path, stations: Path) -> Jobs:
    places, rows, origin = read_r(stations), read_r(trips), pd.Timestamp("2014-01-01")
    rows = rows[rows["start_terminal"].isin(places["station_id"][places["landmark"] == "San Francisco"])]
    moments = pd.to_datetime(rows["start_date"].astype("int64"), unit="s", utc=True)
    starts = (moments.dt.tz_convert("America/Los_Angeles").dt.tz_localize(None) - origin) / SECOND
    rows = rows.assign(start=starts).sort_values("start", kind="stable")
    duration = np.minimum(rows["duration"].to_numpy(float), 86_400.0)  # a bike that is missing for a day is replaced
    return Jobs(origin, spread(rows["start"].to_numpy(), 60), duration, "s" + rows["start_terminal"].astype(str))


def cluster(jobs: Path) -> Jobs:
    rows, origin = pd.read_csv(jobs, parse_dates=["timestamp"], dtype={"cluster": str}), pd.Timestamp("2017-09-25")
    rows = rows[rows["timestamp"] >= origin]
    teams = rows["cluster"][rows["timestamp"] < pd.Timestamp("2017-10-30")].value_counts().index[:10]  # in training
    rows = rows[rows["cluster"].isin(teams)]
    return Jobs(origin, (rows["timestamp"] - origin) / SECOND, rows["duration"], "vc-" + rows["cluster"])


def read_r(file: Path) -> pd.DataFrame:
    import rdata

    with warnings.catch_warnings(action="ignore"):  # that it leaves dates as numbers
        return next(iter(rdata.read_rda(file).values()))


def _closed_up(moments: pd.Series, start: str, end: str) -> pd.Series:
    """Without those from `start` to before `end`. The two are whole weeks apart, so later ones keep their weekday."""
    first, last = pd.Timestamp(start), pd.Timestamp(end)
    return pd.concat([moments[moments < first], moments[moments >= last] - (last - first)])


PREPARE: dict[str, Callable[..., Jobs]] = {each.__name__: each for each in (inference, web, calls, bikes, cluster)}
