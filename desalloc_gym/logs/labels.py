"""Columns of labels: each job's station, and whether it was rejected."""

import re
import unicodedata

import numpy as np

from desalloc_gym.logs.columns import NO, SERVED_FLAGS, STATUSES, YES
from desalloc_gym.logs.table import Column, Reading, quoted, split_header

_REJECTED = "rejected reject lost dropped drop blocked refused denied balked busy throttled overflow congestion 429 503"
_GAVE_UP = "abandoned abandon hang hangup hungup reneged missed noanswer unanswered lwbs"
_LEFT = "cancel|timeout|timedout|expire|left|gaveup|withdr|renege|noshow|abandon"  # perhaps before it was served
_SERVED = (
    "served accepted admitted ok success succeeded completed complete done finished answered agent 200 201 202 204"
)


def read_stations(
    column: Column | None, rows: np.ndarray, reading: Reading
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The stations' names, the station of each row that is kept, and which those are. It is the last check of rows."""
    if column is not None:
        reading.bad_cells(column, ~column.filled, "names no station")
    if not (kept := reading.kept(rows)).any():
        raise reading.error(f"no row can be used. {' '.join(n for n in reading.notes if n.startswith('Skipped'))}")
    if column is None:
        if reading.options.station is None:
            option = reading.spell("station")
            reading.note(f"No column of stations was found, so all jobs share one. Name it with {option}.")
        return ("all",), np.zeros(kept.sum(), np.int32), kept
    labels, codes = (column if kept.all() else column.take(np.flatnonzero(kept))).labels
    labels = [re.sub(r"^(\d+)[.,]0$", r"\1", unicodedata.normalize("NFC", label)) for label in labels]
    guessed = not reading.options.station and split_header(column.name)[0] == "service"
    if guessed and all(re.fullmatch(r"[\d.,:]+", label) for label in labels):
        raise reading.error(
            f"column {column.name!r} could hold stations or durations. "
            f"Name it with {reading.spell('station')} or with {reading.spell('duration')}."
        )
    keys = [re.sub(r"\x1b\[[\d;]*m|(?<=\w)\.$", "", unicodedata.normalize("NFKC", label)) for label in labels]
    keys = [" ".join(key.casefold().split()) for key in keys]
    garbled = [bool(re.search("[\ufffdÃ]", label)) for label in labels]  # as in files joined from two programs
    sound = {
        label.encode("ascii", "ignore"): key for label, key, bad in zip(labels, keys, garbled, strict=True) if not bad
    }
    for i in np.flatnonzero(garbled).tolist():
        keys[i] = sound.get(labels[i].encode("ascii", "ignore"), keys[i])
    counts = np.bincount(codes) * ~np.array(garbled)
    names: dict[str, str] = {}
    for i in sorted(range(len(labels)), key=lambda i: (-counts[i], labels[i])):
        names.setdefault(keys[i], labels[i])
    if merged := [label for label, key in zip(labels, keys, strict=True) if names[key] != label]:
        reading.note(f"Stations that differ only in case, spacing or a final point are taken as one: {quoted(merged)}.")
    order = sorted(names, key=lambda key: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), key), key))
    rank = {key: i for i, key in enumerate(order)}
    return tuple(names[key] for key in order), np.array([rank[key] for key in keys], np.int32)[codes], kept


def gave_up(column: Column, waited: np.ndarray, states_waits: bool) -> np.ndarray:
    """Whether each row, if it was rejected, left the queue by itself and was not turned away."""
    labels, codes = column.labels
    words = np.array([re.sub("[ _-]", "", label.casefold()) for label in labels], object)
    of_callers = re.search("abandon|missed|answered|connected|handled", split_header(column.name)[0])
    if of_callers or states_waits:
        return ~np.isin(words, _REJECTED.split())[codes]
    left = np.array([bool(re.search(_LEFT, word)) for word in words])[codes]
    return np.isin(words, [*_GAVE_UP.split(), "timeout", "timedout"])[codes] | (left & waited)


def read_rejected(column: Column, reading: Reading) -> np.ndarray:
    labels, codes = column.labels
    words = np.array([label.casefold() for label in labels], object)
    option = reading.spell("rejected_values")
    if reading.options.rejected_values is not None:
        marked = np.isin(words, [word.strip().casefold() for word in reading.options.rejected_values.split(",")])
        if not marked.any():
            reading.note(f"No row of column {column.name!r} holds any of {option}. It holds {quoted(labels)}.")
        return marked[codes]

    key = split_header(column.name)[0]
    rejected, served = f"{_REJECTED} {_GAVE_UP}".split(), _SERVED.split()
    words = np.array([re.sub(r"(?<=[a-z])[ _-](?=[a-z])", "", word) for word in words], object)
    if key in SERVED_FLAGS:
        rejected, served = rejected + NO.split(), served + YES.split()
    elif key in STATUSES:  # where 1 or true could mean either
        served = [*served, ""]
    else:
        rejected, served = rejected + YES.split(), [*served, *NO.split(), ""]
    unknown = ~np.isin(words, rejected + served)
    if key not in STATUSES:
        remedy = f"List the values that mean rejected with {option}"
        reading.bad_cells(column, unknown[codes], "does not say whether the job was rejected", remedy)
    return np.isin(words, rejected)[codes]


def unserved_statuses(
    column: Column, idle: np.ndarray, under_way: np.ndarray, whole_stay: bool, reading: Reading
) -> np.ndarray:
    """The rows of any status that is not known by its word, and whose jobs are all `idle`: they had no service.

    Where the log has only the `whole_stay`, the rows cannot show that.
    """
    unserved, option = np.zeros_like(idle), reading.spell("rejected_values")
    if reading.options.rejected_values is not None or split_header(column.name)[0] not in STATUSES:
        return unserved
    labels, codes = column.labels
    known = f"{_REJECTED} {_GAVE_UP} {_SERVED} ".split(" ")
    words = [re.sub("[ _-]", "", label.casefold()) for label in labels]
    unknown = np.array([word not in known for word in words])
    if not unknown.any():
        return unserved
    ended = np.bincount(codes, ~under_way) > 0
    never = unknown & ended & (np.bincount(codes, ~idle) == 0) & [not word.isdecimal() for word in words]
    if never.any():
        reading.note(f"Jobs with {quoted(np.array(labels)[never])} in column {column.name!r} were never served.")
    if len(served := [label for label, some in zip(labels, unknown & ended & ~never, strict=True) if some]):
        if whole_stay and (unsure := [label for label in served if re.search(_LEFT, words[labels.index(label)])]):
            raise reading.error(
                f"the log does not show whether jobs with {quoted(unsure)} in column {column.name!r} were served. "
                f"List the values that mean rejected with {option}, or set it to none."
            )
        reading.note(
            f"Jobs with {quoted(served)} in column {column.name!r} took time, and count as served. "
            f"If some were rejected, list their values with {option}."
        )
    return never[codes] & ~under_way
