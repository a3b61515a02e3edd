"""From each set's published files to its jobs. The manual's page on the real tasks states the assumptions."""

import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.io import loadmat

from desalloc_gym.logs.log import spread

SECOND = pd.Timedelta(seconds=1)
UNDATED = "2001-01-01"  # a Monday, for the logs that have no dates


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
    rows = pd.read_csv(minutes, parse_dates=["minute"])
    starts = _closed_up(rows["minute"], "1995-07-28", "1995-08-04")  # the week in which the log has two holes
    return of_counts(pd.DataFrame({"web": rows["count"][starts.index]}).set_index(starts), "1min", "1995-07-01")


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


def airport(hours: Path) -> Jobs:
    rows = pd.read_csv(hours).drop(columns=["LAX Suites", "LAX Terminal 1.5 \N{EN DASH} Passenger"])
    rows = rows.set_index(pd.to_datetime(rows.pop("Date") + " " + rows.pop("Hour")))
    rows.columns = rows.columns.str.replace(r"LAX |erminal | - Passenger| Main Checkpoint| ", "", regex=True)
    return of_counts(rows[:"2020-06-30"], "1h", "2019-07-01", one_in=25)


def api(hours: Path) -> Jobs:
    rows = pd.read_csv(hours)
    # Times are local, though they end in Z. The hour that the clocks repeat has the mean of its two rates.
    rates = rows["Value"].groupby(pd.to_datetime(rows["TimeStamp"].str.removesuffix("Z"))).mean()
    rates = rates.asfreq("1h").ffill()  # the hour that summer time skips
    return of_counts(3600 * rates.to_frame("api"), "1h", "2017-11-01", one_in=1000)


def bank(bins: Path) -> Jobs:
    rows = read_r(bins)
    counts = pd.DataFrame({"desk": rows["Calls"]}).set_index(pd.to_datetime(rows["DateTime"], unit="s"))
    return of_counts(counts.between_time("07:00", "20:55"), "5min", "2003-03-03", one_in=10)


def emergency(hours: Path) -> Jobs:
    rows = read_r(hours)
    starts = pd.to_datetime(24 * rows["Date"] + rows["Hour"], unit="h")
    return of_counts(pd.DataFrame({"department": rows["Arrivals"]}).set_index(starts), "1h", "2013-07-01")


def mentions(*companies: Path) -> Jobs:
    counts = {file.stem.split("_")[-1]: pd.read_csv(file, index_col=0, parse_dates=True)["value"] for file in companies}
    return of_counts(pd.DataFrame(counts), "5min", "2015-02-27", one_in=4)


def models(*clients: Path) -> Jobs:
    rates = pd.DataFrame(
        {f"c{file.stem.split('-')[1]}": pd.read_csv(file, header=None, index_col=0)[1] for file in clients}
    )
    starts = pd.to_datetime(rates.index, unit="s", origin=UNDATED)
    return of_counts(600 * rates.set_index(starts), "10min", UNDATED, one_in=3000)


def orders(lines: Path) -> Jobs:
    rows, origin = read_r(lines), pd.Timestamp("2010-12-01")
    rows = rows[(rows["Quantity"] > 0) & (rows["UnitPrice"] > 0)]  # no cancellations or corrections of stock
    invoices = rows.groupby("InvoiceNo").agg(moment=("InvoiceDate", "min"), products=("StockCode", "nunique"))
    invoices = invoices.sort_values("moment", kind="stable")
    arrival = spread(invoices["moment"].to_numpy() - origin.timestamp(), 60)
    return Jobs(origin, arrival, 120 + 20 * invoices["products"], np.full(len(arrival), "pick"))


def taxis(tensor: Path) -> Jobs:
    trips = loadmat(tensor)["tensor"].sum(axis=1).T  # by hour and zone
    tuesday = pd.Timestamp(UNDATED) + pd.Timedelta(days=1)
    counts = pd.DataFrame(trips, pd.date_range(tuesday, periods=len(trips), freq="1h")).add_prefix("z")
    return of_counts(counts, "1h", str(tuesday), one_in=20)


def of_counts(counts: pd.DataFrame, width: str, origin: str, one_in: int = 1) -> Jobs:
    """Every `one_in`-th job of each station from `origin` on, at a random moment of its bin.

    `counts` has a column for each station, and a row for each bin by its start. A blank is no job.
    """
    counts = counts.sort_index()[origin:].fillna(0).round().astype(np.int64)
    kept = np.diff(counts.to_numpy().cumsum(axis=0) // one_in, axis=0, prepend=0)
    row, column = np.divmod(np.repeat(np.arange(kept.size), kept.ravel()), kept.shape[1])
    starts = ((counts.index - pd.Timestamp(origin)) / SECOND).to_numpy()
    arrival = spread(starts[row], pd.Timedelta(width) / SECOND)
    return Jobs(pd.Timestamp(origin), arrival, np.full(len(row), np.nan), counts.columns.to_numpy(str)[column])


def read_r(file: Path) -> pd.DataFrame:
    import rdata

    with warnings.catch_warnings(action="ignore"):  # that it leaves dates as numbers
        return next(iter(rdata.read_rda(file).values()))


def _closed_up(moments: pd.Series, start: str, end: str) -> pd.Series:
    """Without those from `start` to before `end`. The two are whole weeks apart, so later ones keep their weekday."""
    first, last = pd.Timestamp(start), pd.Timestamp(end)
    return pd.concat([moments[moments < first], moments[moments >= last] - (last - first)])


PREPARE: dict[str, Callable[..., Jobs]] = {
    each.__name__: each
    for each in (airport, api, bank, bikes, calls, cluster, emergency, inference, mentions, models, orders, taxis, web)
}
