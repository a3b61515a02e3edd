import gzip
import io
import json
import subprocess
import sys
from datetime import date, datetime, time, timedelta

import openpyxl
import pandas as pd
import pytest

from desalloc_gym.logs import LogError, LogOptions, read_log, text
from support import ROOT, shared

HEADER = "arrival,station,duration\n"
ROWS = ["2024-03-14 09:00:00,Zürich,12.5\n", "2024-03-14 09:00:07,Bern,1300.25\n", "2024-03-15 09:00:00,Zürich,4\n"]
CLEAN = HEADER + "".join(ROWS)
FRAME = pd.read_csv(io.StringIO(CLEAN), parse_dates=["arrival"])
JSON_LINES = FRAME.astype({"arrival": str}).to_json(orient="records", lines=True)
SHEET = [list(FRAME.columns), *FRAME.values.tolist()]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def assert_clean(log):
    assert log.arrival.tolist() == [0, 7, 86400]
    assert (log.stations, log.station.tolist()) == (("Bern", "Zürich"), [1, 0, 1])
    assert log.duration.tolist() == [12.5, 1300.25, 4]
    assert log.origin == datetime(2024, 3, 14, 9)


SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1300", "1.300"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "two encodings": (HEADER + ROWS[0]).encode() + "".join(ROWS[1:]).encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "titles": "Jobs; March\nStart:,14 March,by,the,desk\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "headers": " Arrival Time , QUEUE ,Service_Time (s)\n" + "".join(ROWS),
    "reversed": HEADER + "".join(reversed(ROWS)),
    "joined files": HEADER + HEADER.join(ROWS),
    "trailing separators": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "short rows": HEADER.replace("\n", ",remark\n") + "".join(ROWS),
    "quoted line ends": HEADER.replace("\n", ",remark\n") + "".join(ROWS).replace("\n", ',"a,\nb"\n'),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "json lines": JSON_LINES,
    "gzipped json lines": gzip.compress(JSON_LINES.encode()),
    "irregular json lines": JSON_LINES.replace("12.5", '"12.5", "tags": {"a": [1]}').replace("\n", "\n\n"),
    "parquet": FRAME.to_parquet(),
    "indexed parquet": FRAME.astype({"station": "category"}).set_index("arrival").to_parquet(),
    "xlsx": workbook(about=[["Made in March"]], jobs=[["Jobs"], [], *SHEET]),
    "xlsx with typed cells": workbook(
        jobs=[
            ["Date", "Time", "Queue", "Duration"],
            [date(2024, 3, 14), time(9), "Zürich", timedelta(seconds=12.5)],
            [date(2024, 3, 14), time(9, 0, 7), "Bern", time(0, 21, 40, 250000)],
            [date(2024, 3, 15), time(9), "Zürich", 4],
        ]
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, name):
    assert_clean(read(SAVED[name]))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype(object),
        FRAME.set_index("arrival"),
        FRAME.set_index("arrival").rename_axis(None),
        FRAME.set_index(["station", "arrival"]),
        FRAME.assign(duration=pd.to_timedelta(FRAME.duration, "s")),
    ],
)
def test_a_frame_reads_like_a_file(frame):
    assert_clean(read_log(frame))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_letter_far_into_a_file_shows_its_encoding(read, encoding):
    assert (
        read(("time,queue,duration\n" + "1,a,1\n" * 50_000 + "2,Besançon,1").encode(encoding)).stations[1] == "Besançon"
    )


def test_a_json_key_that_first_appears_in_a_later_block_counts(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 64)
    jobs = [{"time": i, "duration": 1} for i in range(30)] + [{"time": 30, "rejected": True}]
    assert read("\n".join(map(json.dumps, jobs))).rejected.tolist() == [False] * 30 + [True]


@pytest.mark.parametrize("block", [40, 57, 1 << 22])
def test_a_bad_row_is_reported_by_its_line_wherever_blocks_end(read, monkeypatch, block):
    monkeypatch.setattr(text, "BLOCK", block)
    content = "Title\ntime,duration,remark\n" + '1,1,"two\nlines"\n\n2,1,\n' * 20 + "3,soon,\n"
    with pytest.raises(LogError, match=r"jobs\.csv: row 83, column 'duration': 'soon' .* --skip-bad-rows"):
        read(content)
    log = read(content, skip_bad_rows=True)
    assert len(log) == 40
    assert any("Skipped row 83" in note for note in log.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no jobs"),
        ("time,duration\n1,2\n2,3,5\n", "row 3 has more cells"),
        ('time,duration,remark\n1,2,"open\nfor ever\n', "row 2 has a quote"),
        ("time,duration,remark\n1,2,\n,,only a remark\n", "row 3, column 'time': an empty cell"),
        ('{"time": 1, "duration": 2}\n{"time": 2\n', "row 2 is not a JSON object"),
        ('[{"time": 1, "duration": 2}]', "JSON Lines"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (FRAME.to_parquet()[:-9], "Parquet"),
        (SAVED["xlsx"][:-90], "xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or password-protected"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_broken_file_gets_a_message(read, content, message):
    with pytest.raises(LogError, match=message):
        read(content)


def test_a_missing_file_or_a_folder_gets_a_message(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(LogError, match="cannot be read"):
            read_log(path)


def test_two_sheets_of_jobs_need_a_choice(read):
    content = workbook(march=SHEET, april=SHEET[:2])
    with pytest.raises(LogError, match=r"'march', 'april'.*--sheet"):
        read(content)
    assert_clean(read(content, sheet="March"))


@pytest.mark.parametrize("name", ["clean", "json lines", "parquet", "xlsx"])
def test_the_limit_on_rows_is_exact(read, monkeypatch, name):
    monkeypatch.setattr("desalloc_gym.util.limits.LOG_ROWS", 3)
    assert_clean(read(SAVED[name]))
    monkeypatch.setattr("desalloc_gym.util.limits.LOG_ROWS", 2)
    with pytest.raises(LogError, match="more than 2 rows"):
        read(SAVED[name])


def test_importing_the_package_loads_neither_pandas_nor_arrow():
    code = "import sys, desalloc_gym.logs; assert not {'pandas', 'pyarrow'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_the_charging_workbook_reads_as_it_is():
    path = shared("data/ev-charging.xlsx")
    log, frame = read_log(path), pd.read_excel(path).sort_values("Arrival", kind="stable")
    assert log.arrival.tolist() == (frame.Arrival - frame.Arrival.min()).dt.total_seconds().tolist()
    assert log.duration.tolist() == (60 * frame["Stay (min)"]).tolist()
    assert log.columns == {"arrival": "Arrival", "duration": "Stay (min)"}


def test_the_raw_requests_need_a_column_and_a_scale_for_durations():
    path = shared("data/llm-code-raw.csv")
    with pytest.raises(LogError, match=r"durations are missing.*duration_scale.*GeneratedTokens"):
        read_log(path)
    log = read_log(path, LogOptions(duration="GeneratedTokens", duration_scale=0.03))
    assert log.arrival[:3].tolist() == [0, 0.052, 0.098189]
    assert log.duration[:3] == pytest.approx([0.3, 0.24, 0.81])
