"""XES, the XML of process mining. Each instance of an activity becomes a row, whose station is the activity."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import IO, Any
from xml.parsers import expat

from desalloc_gym.logs.table import Reading, Table, batches_of
from desalloc_gym.util import limits

HEADER = ["case", "activity", "resource", "arrival", "start", "end"]
DEEPEST = 100  # elements within each other


def recognises(start: bytes) -> bool:
    return bool(
        re.match(rb"\s*<", start := start.removeprefix(b"\xef\xbb\xbf")) and re.search(rb"<(\w+:)?log\b", start)
    )


def read(file: IO[bytes], reading: Reading) -> Table:
    reading.lists_visits = True
    roles = {"job": "case", "station": "activity", "arrival": "arrival", "start": "start", "end": "end"}
    return Table(HEADER, batches_of(_Parser(reading).rows(file), len(HEADER), reading), roles)


class _Parser:
    """A start is joined to the next completion of its activity in its trace."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._traces, self._timed = reading, 0, False
        self._open: list[tuple[str, dict[str, str]]] = []  # the elements around this point, with their attributes
        self._earlier: dict[tuple[str, str], deque[str]] = defaultdict(deque)  # moments, by activity and transition
        self._rows: list[tuple[int, list[str]]] = []
        self._xml = expat.ParserCreate()
        self._xml.StartElementHandler, self._xml.EndElementHandler = self._begin, self._end
        self._xml.EntityDeclHandler = self._refuse_entity

    def rows(self, file: IO[bytes]) -> Iterator[tuple[int, list[str]]]:
        size = 0
        try:
            while chunk := file.read(1 << 20):
                if (size := size + len(chunk)) > limits.XML_BYTES:
                    raise self._reading.error(f"XML is limited to {limits.XML_BYTES >> 20:,} MB. Use a shorter period.")
                self._xml.Parse(chunk)
                yield from self._rows
                self._rows.clear()
            self._xml.Parse(b"", True)
        except (expat.ExpatError, LookupError) as error:
            raise self._reading.error(f"this is not well-formed XES ({error}). Export it again.") from None
        if not self._timed:
            raise self._reading.error("no event has both a start and a completion, so no duration is known.")
        yield from self._rows

    def _refuse_entity(self, *_: Any) -> None:
        raise self._reading.error("the XML declares an entity, which is not read. Remove its DOCTYPE.")

    def _begin(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self._open) > DEEPEST:
            raise self._reading.error(f"the XML is nested over {DEEPEST} deep. Export it again.")
        if self._open and "key" in attributes:
            self._open[-1][1][attributes["key"]] = attributes.get("value", "")
        self._open.append((tag.rpartition(":")[2], {}))

    def _end(self, _: str) -> None:
        tag, event = self._open.pop()
        if tag == "trace":
            self._traces += 1
            self._earlier.clear()
        if tag != "event":
            return
        activity, moment = event.get("concept:name", ""), event.get("time:timestamp", "")
        if (transition := event.get("lifecycle:transition", "complete").lower()) != "complete":
            self._earlier[activity, transition].append(moment)
            return
        started, scheduled = self._earlier[activity, "start"], self._earlier[activity, "schedule"]
        start = event.get("start_timestamp") or event.get("time:start") or (started.popleft() if started else "")
        self._timed |= bool(start)
        row = [str(self._traces), activity, event.get("org:resource", ""), scheduled.popleft() if scheduled else start]
        self._rows.append((self._xml.CurrentLineNumber, [*row, start, moment]))
