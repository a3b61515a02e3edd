import gzip
import io
import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from desalloc_gym.logs import Counts, LogError, LogOptions, read_log

pytestmark = pytest.mark.filterwarnings("error")

HEADERS = st.builds(
    lambda first, second, others: [first, second, *others],
    st.sampled_from(["time", "arrival (ms)", "t [d]", "start time"]),
    st.sampled_from(["duration", "stay (min)", "end", "latency", "calls"]),
    st.lists(
        st.sampled_from(["date", "queue", "start", "end", "lost", "status", "AHT", "service", ""]),
        unique=True,
        max_size=3,
    ),
)
NUMBERS = "0|1|-1|2.5|2,5|1,234|1.234,5|1e308|1e-320|nan|inf|45365.5|1710406800|1710406800.123456789012|" + "9" * 40
TIMES = "09:00|23:59:60|99:99|0:00:01|PT5M|5min|01/02/2024|31.02.2024|2024-03-14|0001-01-01|20240314"
ZONED = "2024-10-27 02:30|2024-03-31 02:30|2024-03-14T09:00+01:00|2024-03-14 09:00 IST"
AWKWARD = [*f"{NUMBERS}|{TIMES}|{ZONED}".split("|"), "", "true", "x", "-", '"', "٣"]
CELLS = st.sampled_from(AWKWARD) | st.text(max_size=5)
VALUES = st.sampled_from(
    [
        CELLS,
        st.floats(),
        st.integers(),
        st.floats(0, 1e19),
        st.booleans(),
        st.datetimes(),
        st.dates(),
        st.times(),
        st.timedeltas(timedelta(-9), timedelta(9)),
        st.none() | CELLS | st.binary(max_size=3) | st.lists(st.integers(), max_size=2),
    ]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "skip_bad_rows": st.just(True),
        "day_first": st.booleans(),
        "decimal": st.sampled_from(".,"),
        "time_zone": st.sampled_from(["Europe/Zurich", "Australia/Lord_Howe"]),
        "time_unit": st.sampled_from(["ns", "s", "d"]),
        "duration_unit": st.sampled_from(["ms", "h"]),
        "duration_scale": st.sampled_from([0.03, 1e300]),
    },
)


def sound_or_refused(read, source, **options):
    try:
        log = read(source, **options)
    except LogError as error:
        assert 20 < len(str(error)) < 3000
        return None
    if isinstance(log, Counts):
        assert len(log) == len(log.count) > 0 and (log.count >= 0).all() and log.width > 0
        return log
    assert len(log) == len(log.station) == len(log.duration) == len(log.rejected) > 0
    assert np.isfinite(log.arrival).all() and (log.arrival[1:] >= log.arrival[:-1]).all()
    unserved = log.rejected | (log.censored is not None and log.censored >= 0)
    known = ~(unserved & np.isnan(log.duration))
    assert np.isfinite(log.duration[known]).all() and (log.duration[known] >= 0).all()
    assert set(log.station) == set(range(len(log.stations)))
    assert log.start is None or (log.start >= log.arrival)[~unserved].all()
    return log


@settings(max_examples=200)
@given(
    HEADERS,
    st.lists(st.lists(CELLS, min_size=5, max_size=5), min_size=1, max_size=4),
    st.sampled_from(",;\t{"),
    OPTIONS,
)
def test_any_text_gives_a_sound_log_or_a_message(read, header, rows, mark, options):
    if mark == "{":
        lines = [json.dumps(dict(zip(header, row, strict=False))) for row in rows]
    else:
        lines = [mark.join(row[: len(header)]) for row in [header, *rows]]
    sound_or_refused(read, "\n".join(lines), **options)


@settings(max_examples=200)
@given(HEADERS, st.integers(1, 3), OPTIONS, st.data())
def test_any_frame_gives_a_sound_log_or_a_message(header, size, options, data):
    frame = pd.DataFrame(
        {name: data.draw(st.lists(data.draw(VALUES), min_size=size, max_size=size)) for name in header}
    )
    sound_or_refused(read_log, frame, options=LogOptions(**options))


def saved(form):
    frame = pd.DataFrame({"time": ["2024-03-14 09:00:00", "2024-03-14 09:00:07"], "queue": ["a", "é"], "duration": 1.5})
    if form == "xlsx":
        frame.to_excel(file := io.BytesIO(), index=False)
        return file.getvalue()
    text = frame.to_json(orient="records", lines=True) if form == "json" else frame.to_csv()
    content = frame.to_parquet() if form == "parquet" else text.encode("utf-16" if form == "utf-16" else "utf-8")
    return gzip.compress(content, mtime=0) if form == "gzip" else content


@pytest.mark.parametrize("form", ["csv", "utf-16", "json", "gzip", "parquet", "xlsx"])
def test_a_damaged_file_gives_a_sound_log_or_a_message(read, form):
    rng, whole = np.random.default_rng(0), saved(form)
    assert len(sound_or_refused(read, whole)) == 2
    for _ in range(80):
        at = rng.integers(len(whole))
        sound_or_refused(read, whole[:at] + rng.bytes(rng.integers(3)) + whole[at + rng.choice([0, 1, 2, 10**6]) :])


@given(
    st.lists(st.tuples(st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)), st.floats(0, 1e6)), min_size=1),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f", "%d/%m/%Y %H:%M:%S,%f", "%b %d, %y %I:%M:%S.%f %p"]),
    st.sampled_from(".,"),
)
def test_what_python_writes_is_read_back(read, jobs, form, decimal):
    rows = "".join(f"{moment.strftime(form)};{repr(duration).replace('.', decimal)}\n" for moment, duration in jobs)
    log = read("time;duration\n" + rows, day_first=True, decimal=decimal)
    jobs = sorted(jobs, key=lambda job: job[0])
    assert log.origin == jobs[0][0]
    assert log.arrival == pytest.approx([(moment - jobs[0][0]).total_seconds() for moment, _ in jobs], rel=1e-15)
    assert log.duration.tolist() == [duration for _, duration in jobs]
