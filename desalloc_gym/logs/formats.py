"""The exports of known programs. Each becomes the common table, and says which column plays which role."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from desalloc_gym.logs.columns import named_column
from desalloc_gym.logs.numeric import floats, read_numbers
from desalloc_gym.logs.table import TEXT, Batch, Column, Reading, Table, batches_of, clean_cells, to_mask

_CDR_FIELDS = "accountcode src dst dcontext clid channel dstchannel lastapp lastdata start answer end duration billsec"
_SWF_FIELDS = (
    "job,submit (s),wait (s),run time (s),processors,cpu time,memory,requested processors,requested time,"
    "requested memory,status,user,group,executable,queue,partition,preceding job,think time"
)


def read_lines(start: str, lines: Iterable[str], reading: Reading) -> Table | None:
    """The table of a text that is not delimited, or None. `start` is the beginning of its `lines`."""
    if re.match(r"\s*(#.*\n)*#Fields:", start):
        return _w3c(lines, reading)
    if re.match(r"(?:[ \t]*(?:;.*)?\n)*+[ \t]*(?:-?[\d.]+[ \t]+){17}-?[\d.]+[ \t]*\n", start):
        return _swf(start, lines, reading)
    if re.match(r"(?=.*\bJobID).*\n-[- ]*\n", start):
        numbered = enumerate(lines, 1)
        (_, names), (_, dashes) = next(numbered), next(numbered)
        spans = [slice(*match.span()) for match in re.finditer("-+", dashes)]  # which show where each column lies
        rows = ((row, [line[span] for span in spans]) for row, line in numbered)
        return _slurm(Table([names[span].strip() for span in spans], batches_of(rows, len(spans), reading)), reading)
    return None


def recognised(table: Table, reading: Reading) -> Table:
    """The table as the program that wrote it means it, if its header shows which that was."""
    names = set(table.header)
    if table.roles:
        return table
    if {"JobID", "JobIDRaw"} & names and (
        reading.delimiter == "|" or {"Submit", "Elapsed", "ElapsedRaw", "Partition"} & names
    ):
        return _slurm(table, reading)
    if {"timeStamp", "elapsed"} <= names:
        return _jmeter(table, reading)
    if {"start_time", "end_time", "activity_time"} <= names:
        return _simmer(table, reading)
    if {"id_number", "node", "arrival_date", "service_start_date", "exit_date"} <= names:
        return _ciw(table, reading)
    if {"case:concept:name", "concept:name", "start_timestamp", "time:timestamp"} <= names:  # PM4Py's flat XES
        reading.lists_visits = True
        roles = {"job": "case:concept:name", "station": "concept:name", "start": "start_timestamp"}
        return table._replace(roles=roles | {"end": "time:timestamp"})
    if len(names) >= 16 and table.header[14] == "15":  # Asterisk's Master.csv has no header
        first = list(islice(batches := iter(table.batches), 1))
        table = table._replace(batches=chain(first, batches))
        if first and set(first[0].column(14)[:9].to_pylist()) <= {
            "ANSWERED",
            "NO ANSWER",
            "BUSY",
            "FAILED",
            "CONGESTION",
        }:
            table = table._replace(header=[*_CDR_FIELDS.split(), "disposition", *table.header[15:]])
    return _asterisk(table, reading) if {"billsec", "disposition"} <= {*map(str.lower, table.header)} else table


class _Fields:
    """Some of a table's columns, whole, with those that the options name. One that it lacks is empty."""

    def __init__(self, table: Table, names: str | Iterable[str], reading: Reading) -> None:
        self.header, self._reading = table.header, reading
        wanted = {
            table.header.index(name)
            for name in (names.split() if isinstance(names, str) else names)
            if name in table.header
        }
        for role in ("arrival", "start", "end", "duration", "station", "rejected", "wait", "job", "date"):
            if name := getattr(reading.options, role):
                wanted.add(named_column(table.header, role, name, reading))
        parts, rows = {i: [pa.array([], TEXT)] for i in wanted}, [np.zeros(0, int)]
        for batch in table.batches:
            cells = {i: clean_cells(batch.column(i)).cast(TEXT) for i in wanted}
            filled = np.any([to_mask(pc.not_equal(each, table.header[i])) for i, each in cells.items()], axis=0)
            rows.append(batch.rows[filled])
            for i, each in cells.items():
                parts[i].append(each.filter(filled))
        self.rows = np.concatenate(rows)
        self._cells = {table.header[i]: pa.concat_arrays(parts.pop(i)) for i in wanted}

    def __getitem__(self, name: str) -> pa.Array:
        return self._cells[name] if name in self._cells else pa.nulls(len(self.rows), TEXT)

    def first(self, *names: str) -> str:
        """The first of these columns that the table has, or ''."""
        return next((name for name in names if name in self.header), "")

    def matches(self, name: str, pattern: str) -> np.ndarray:
        return to_mask(pc.match_substring_regex(self[name], pattern))

    def codes(self, name: str) -> np.ndarray:
        return self[name].fill_null("").dictionary_encode().indices.to_numpy()

    def numbers(self, name: str) -> np.ndarray:
        column = Column(name, self[name], self.rows)
        values = read_numbers(column, self._reading)
        self._reading.bad_cells(column, np.isnan(values) & ~column.blank, "is not a number")
        return values

    def table(self, keep: np.ndarray, roles: Mapping[str, str], new: Mapping[str, pa.Array | np.ndarray]) -> Table:
        """The rows to keep, with `new` columns. One such as `elapsed (ms)` takes the place of `elapsed`."""
        header = [next((each for each in new if each.startswith(f"{name} (")), name) for name in self.header]
        header += [name for name in new if name not in header]
        self._cells |= {
            name: pa.array(cells) if isinstance(cells, np.ndarray) else cells for name, cells in new.items()
        }
        return Table(header, [Batch(self.rows[keep], lambda i: self[header[i]].filter(keep))], roles)


def _outcomes(gave_up: np.ndarray, turned_away: np.ndarray | bool = False) -> pa.Array:
    return pa.array(["served", "abandoned", "rejected"], TEXT).take(np.where(turned_away, 2, gave_up))


def _slurm(table: Table, reading: Reading) -> Table:
    """What `sacct` prints. A job arrives when it is eligible, and the rows of its steps repeat it."""
    if not {"JobID", "JobIDRaw"} & set(table.header):
        return table
    sizes = "AllocCPUS", "NCPUS", "ReqCPUS"
    times = "Submit", "Eligible", "Start", "End", "Elapsed", "ElapsedRaw"
    fields = _Fields(table, ["JobID", "JobIDRaw", "Partition", "User", "State", *times, *sizes], reading)
    reading.marks_unfinished = True
    if not fields.first(*sizes):
        reading.assumptions.append("each job counts as one unit, however many processors it held")
    known = {name: pc.if_else(fields.matches(name, "^(Unknown|None)$"), None, fields[name]) for name in times}
    unstarted = fields.matches("Start", "^(Unknown|None)$") | fields.matches("State", "^PENDING")
    unended = fields.matches("End", "^Unknown$") | fields.matches("State", "^(PENDING|RUNNING|SUSPENDED)")
    elapsed = fields.first("Elapsed", "ElapsedRaw")  # which leaves out the time for which a job was suspended
    instant = fields.matches(elapsed, "^[0:]+$") | to_mask(pc.equal(known["Start"], known["End"]))
    cancelled = ~unended & (unstarted | (instant & fields.matches("State", "^(CANCEL|DEADLINE)")))
    job = ~_slurm_steps(fields, reading)
    held = job & (unstarted | cancelled) & fields.matches("Eligible", "^(Unknown|None)$")
    undated = job & unstarted & (not fields.first("Eligible", "Submit"))
    reading.left_out(fields.rows[held | undated], "the job never became eligible, or the log does not say when")

    arrival = fields.first("Eligible", "Submit", "Start")
    came = pc.coalesce(known["Eligible"], known["Submit"], known["Start"])
    late = to_mask(pc.greater(came, known["Start"])) & fields.matches("Start", r"^\d{4}-")  # a requeue resets the times
    new = {
        "Start": pc.if_else(unstarted | cancelled, None, known["Start"]),
        "End": pc.if_else(unended, None, known["End"]),
        "Partition": pc.replace_substring_regex(fields["Partition"], ",.*", ""),  # one that never ran lists its choices
        arrival: pc.if_else(late, known["Start"], came),
    }
    new = {name: cells for name, cells in new.items() if name in fields.header} | {"outcome": _outcomes(cancelled)}
    duration = "ElapsedRaw (s)" if elapsed == "ElapsedRaw" else elapsed
    if elapsed:
        new[duration] = pc.if_else(unended, None, pc.replace_substring_regex(fields[elapsed], r"^(\d+:\d+)$", r"0:\1"))
    roles = {"arrival": arrival, "start": fields.first("Start"), "end": fields.first("End"), "duration": duration}
    roles |= {
        "station": "Partition",
        "rejected": "outcome",
        "job": "",
    }  # a requeued job has its id twice, and came twice
    if arrival == "Start":
        del roles["arrival"]
    return fields.table(job & ~held & ~undated, roles, new)


def _slurm_steps(fields: _Fields, reading: Reading) -> np.ndarray:
    """A step has a point in its id. Where `sacct` cut the id short with a plus, the rows around it have to tell."""
    name = fields.first("JobIDRaw", "JobID")
    step, cut = fields.matches(name, r"\."), fields.matches(name, r"\+$")
    if of_jobs := fields.first("Partition", "User"):
        return step | (cut & to_mask(fields[of_jobs].is_null()))
    ids, job = fields[name].fill_null("").to_pylist() if cut.any() else [], -1
    times = np.array([fields.codes(each) for each in ("Submit", "Start", "End", "Elapsed", "ElapsedRaw")]).T
    for row, text in enumerate(ids):
        if cut[row] and not step[row] and job >= 0 and f"{ids[job]}.".startswith(text[:-1]):
            if cut[job] and (times[row] != times[job]).any():
                raise reading.error(
                    f"row {fields.rows[row]} could be a job or a step, as its id {text!r} is cut short. "
                    "Run sacct with --parsable2, which prints whole ids."
                )
            step[row] = True
        job = job if step[row] else row
    return step


def _jmeter(table: Table, reading: Reading) -> Table:
    """A transaction, or a sample with redirects or embedded resources, has a row beside those of its parts."""
    fields = _Fields(table, "timeStamp elapsed success label threadName responseMessage", reading)
    reading.note("This is a JMeter log, so 'elapsed' is in milliseconds.")
    thread = fields.codes("threadName")
    order = np.argsort(thread, kind="stable")
    this, following = order[:-1], order[1:]
    start, elapsed = (
        floats(pc.if_else(fields.matches(n, r"^\d+$"), fields[n], None)) for n in ("timeStamp", "elapsed")
    )
    same = thread[this] == thread[following]
    lag = start[following] - start[this]  # NaN where the times are written as dates
    inside = same & ~(lag < 0) & ~(lag >= np.maximum(elapsed[this], 1))
    transaction = fields.matches("responseMessage", "^Number of samples in transaction")
    labels = fields["label"].fill_null("")
    first_part = pc.binary_join_element_wise(labels, pa.scalar("0", TEXT), pa.scalar("-", TEXT))
    numbered = to_mask(pc.equal(first_part.take(this), labels.take(following)))
    by_address = fields.matches("label", "^https?://")  # as parts are labelled where they are not numbered
    unnumbered = (
        (lag == 0) & (elapsed[this] >= np.maximum(elapsed[following], 1)) & ~by_address[this] & by_address[following]
    )
    whole = np.zeros(len(thread), bool)
    whole[this] = inside & (numbered | unnumbered | transaction[this])
    whole[following] |= same & transaction[following] & ~(lag > 0)  # its parts came first
    reading.left_out(fields.rows[whole], "its parts have rows of their own")
    roles = {"arrival": "timeStamp", "duration": "elapsed (ms)", "rejected": "success"}
    return fields.table(~whole, roles, {"elapsed (ms)": fields["elapsed"]})


def _asterisk(table: Table, reading: Reading) -> Table:
    """Call detail records. `billsec` runs from the answer, and `duration` includes the ringing before it."""
    header = [name.lower() for name in table.header]
    fields = _Fields(table._replace(header=header), "start calldate duration billsec disposition", reading)
    reading.note("These are Asterisk's call records, so service is 'billsec', and the rest of 'duration' is the wait.")
    unanswered = fields.matches("disposition", "(?i)^(NO ?ANSWER|CANCEL)")
    refused = ~unanswered & ~fields.matches("disposition", "(?i)^ANSWERED")
    talk = fields.numbers("billsec")
    new = {"billsec (s)": np.where(unanswered | refused, np.nan, talk), "outcome": _outcomes(unanswered, refused)}
    roles = {"arrival": fields.first("start", "calldate"), "duration": "billsec (s)", "rejected": "outcome"}
    if "duration" in header:
        new["ringing (s)"], roles["wait"] = np.maximum(fields.numbers("duration") - talk, 0), "ringing (s)"
    roles = {role: name for role, name in roles.items() if name} | {"start": "", "job": ""}
    return fields.table(np.ones(len(talk), bool), roles, new)


def _simmer(table: Table, reading: Reading) -> Table:
    """`get_mon_arrivals`. Of the time from `start_time` to `end_time`, what is not `activity_time` is the wait."""
    fields = _Fields(table, "name start_time end_time activity_time finished replication resource", reading)
    reading.marks_unfinished = reading.lists_visits = True
    came, left, active = map(fields.numbers, ("start_time", "end_time", "activity_time"))
    other = fields.codes("replication") > 0
    reading.left_out(fields.rows[other], "it is of another replication than the first")
    unserved = fields.matches("finished", "(?i)^(F|0)") if "finished" in table.header else (active == 0) & (left > came)
    unserved &= ~np.isnan(left)
    wait = np.maximum(left - came - np.nan_to_num(active), 0).round(9)
    new = {"wait": wait, "activity_time": np.where(np.isnan(left) | unserved, np.nan, active)}
    roles = {"arrival": "start_time", "duration": "activity_time", "wait": "wait", "start": "", "rejected": "outcome"}
    roles |= {"station": fields.first("resource"), "job": "name" if "resource" in table.header else ""}
    keep = ~other & ~(came < 0)  # the next arrival, which is still to come, has -1
    return fields.table(keep, roles, new | {"outcome": _outcomes(unserved, unserved & (wait == 0))})


def _ciw(table: Table, reading: Reading) -> Table:
    """Its data records, one for each visit to a node or for each stretch of one that was interrupted."""
    times = "arrival_date", "service_start_date", "service_end_date", "exit_date"
    fields = _Fields(table, ["id_number", "node", "record_type", *times], reading)
    reading.marks_unfinished = reading.lists_visits = True
    came, start, end, left = map(fields.numbers, times)
    interrupted, job = fields.matches("record_type", "^interrupted"), fields.codes("id_number")
    order = np.lexsort((start, job))
    again = interrupted[order[:-1]] & (np.diff(job[order]) == 0)
    came[order[1:][again]] = left[order[:-1][again]]
    reneged, refused = fields.matches("record_type", "^renege"), fields.matches("record_type", "^(baulk|rejection)")
    new = {
        "arrival_date": came,
        "service_start_date": start,
        "service_end_date": np.where(interrupted | reneged, left, end),
    }
    roles = {"arrival": times[0], "start": times[1], "end": times[2], "duration": "", "rejected": "outcome"}
    roles |= {"station": "node", "job": "id_number"}
    return fields.table(np.ones(len(job), bool), roles, new | {"outcome": _outcomes(reneged, refused)})


def _swf(start: str, lines: Iterable[str], reading: Reading) -> Table:
    """The Standard Workload Format of the Parallel Workloads Archive: 18 numbers for each job, with -1 for none."""
    header = _SWF_FIELDS.split(",")
    rows = ((row, cells) for row, line in enumerate(lines, 1) if (cells := line.partition(";")[0].split()))
    names = [*header[:5], "status"]
    fields = _Fields(Table(header, batches_of(rows, len(header), reading)), names, reading)
    submit, wait, run, status = map(fields.numbers, ("submit (s)", "wait (s)", "run time (s)", "status"))
    reading.bad_cells(Column("run time", fields["run time (s)"], fields.rows), np.isnan(run), "is not a number")
    part = np.isin(status, (2, 3, 4))  # of a job that was swapped out, whose summary has a line of its own
    cancelled = (status == 5) & (run <= 0)
    reading.left_out(fields.rows[unrun := (run < 0) & ~cancelled & ~part], "no run time is known")
    new = {"wait (s)": np.where(wait < 0, np.nan, wait), "outcome": _outcomes(cancelled)}
    if began := re.search(r"(?m)^\s*;\s*UnixStartTime:\s*(\d{1,10})\b", start):
        zone = "UTC"
        with suppress(KeyError, ValueError, OSError):
            zone = ZoneInfo("".join(re.findall(r"(?m)^\s*;\s*TimeZoneString:[ \t]*(\S+)", start)[:1])).key
        micros = np.rint((submit + int(began[1])) * 1e6)
        new["submit (s)"] = pa.array(micros.astype(np.int64), pa.timestamp("us", zone), mask=~(np.abs(micros) < 1e17))
    roles = {"arrival": "submit (s)", "duration": "run time (s)", "job": "job", "station": "", "rejected": "outcome"}
    return fields.table(~part & ~unrun, roles | ({"wait": "wait (s)"} if (wait >= 0).any() else {}), new)


def _w3c(lines: Iterable[str], reading: Reading) -> Table:
    """The extended log format of web servers, such as IIS and CloudFront. A line is written when its request ends."""
    records = _w3c_records(lines, reading)
    sample = list(islice(records, 1000))
    header = list(sample[0][1]) if sample else []
    rows = ((row, [record.get(name, "") for name in header]) for row, record in chain(sample, records))
    # The standard counts seconds, with decimals. IIS writes whole milliseconds.
    unit = "s" if any("." in record.get("time-taken", "") for _, record in sample) else "ms"
    if not reading.options.duration_unit:
        reading.note(f"In this W3C log, 'time-taken' is read in {unit}. If not, set {reading.spell('duration_unit')}.")
    named = [f"{name} ({unit})" if name == "time-taken" else name for name in header]
    roles = {"end": "time", "duration": f"time-taken ({unit})", "rejected": "sc-status"}
    return Table(named, batches_of(rows, len(header), reading), roles)


def _w3c_records(lines: Iterable[str], reading: Reading) -> Iterator[tuple[int, dict[str, str]]]:
    """A server that restarts may list other fields. Times are in UTC.

    The standard quotes a text, and doubles a quote in it. IIS quotes nothing, so its quotes are part of the text.
    """
    fields: list[str] = []
    for row, line in enumerate(lines, 1):
        if line.startswith("#Fields:"):
            fields = line.split()[1:]
        elif line.strip() and not line.startswith("#"):
            cells = line.split()
            if len(cells) != len(fields):
                cells = line.strip().split("\t") if "\t" in line else re.findall(r'"(?:[^"]|"")*+"(?!\S)|\S+', line)
            if len(cells) != len(fields):
                reading.bad_rows(np.array([row]), f"row {row} has {len(cells)} fields, and #Fields lists {len(fields)}")
                continue
            record = {name: "" if cell == "-" else cell for name, cell in zip(fields, cells, strict=True)}
            yield row, record | ({"time": record["time"] + "Z"} if record.get("time") else {})
