"""XES, the XML of process mining. Each instance of an activity becomes a row, whose station is the activity."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import chain
from typing import IO, Any
from xml.parsers import expat

from desalloc_gym.logs.table import Reading, Table, batches_of
from desalloc_gym.util import limits

HEADER = ["case", "activity", "resource", "arrival", "start", "end"]
# The states from which each transition can lead, the likeliest first.
_FROM = {
    "schedule": (),
    "assign": ("waiting",),
    "start": ("waiting",),
    "suspend": ("running",),
    "resume": ("suspended",),
    "complete": ("running", "suspended", "waiting"),
    "ate_abort": ("running", "suspended", "waiting"),
    "withdraw": ("waiting",),
    "manualskip": ("waiting",),
}
DEEPEST = 100  # elements within each other


def recognises(start: bytes) -> bool:
    return bool(
        re.match(rb"\s*<", start := start.removeprefix(b"\xef\xbb\xbf")) and re.search(rb"<(\w+:)?log\b", start)
    )


def read(file: IO[bytes], reading: Reading) -> Table:
    reading.lists_visits = True
    roles = {"job": "case", "station": "activity", "arrival": "arrival", "start": "start", "end": "end"}
    roles["rejected"] = ""
    return Table(HEADER, batches_of(_Parser(reading).rows(file), len(HEADER), reading), roles)


@dataclass(eq=False)
class _Instance:
    """One instance of an activity, on its way through the standard life cycle."""

    activity: str
    resource: str
    event: int  # its last, counted from 1, by which messages name its row
    arrival: str
    start: str = ""
    suspended: str = ""  # since when
    paused: timedelta = timedelta()


class _Parser:
    """Each event moves on the earliest instance that it can: of its `concept:instance`, and best its resource."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._traces, self._events, self._timed = reading, 0, 0, False
        self._open: list[tuple[str, dict[str, str]]] = []  # the elements around this point, with their attributes
        self._instances: dict[tuple[str, str], list[_Instance]] = defaultdict(list)  # that are open in this trace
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
        except (expat.ExpatError, LookupError, TypeError, OverflowError) as error:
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
        if tag == "event":
            self._events += 1
            self._follow(event)
        elif tag == "trace":
            self._close_all("")
            self._traces += 1

    def _follow(self, event: dict[str, str]) -> None:
        transition, moment = event.get("lifecycle:transition", "complete").lower(), event.get("time:timestamp", "")
        activity, name, resource = (event.get(key, "") for key in ("concept:name", "concept:instance", "org:resource"))
        if transition == "pi_abort":
            return self._close_all(moment)
        if transition not in _FROM:
            return None
        instances = self._instances[activity, name]
        found = [each for state in _FROM[transition] for each in instances if _state(each) == state]
        found = [each for each in found if each.resource == resource and _state(each) == _state(found[0])] or found
        if not found and transition in ("schedule", "assign", "start", "complete"):
            instances.append(_Instance(activity, resource, self._events, moment))
            found = instances[-1:]
        if not found:
            return None
        instance = found[0]
        if transition == "start":
            instance.start, instance.resource = moment, resource
        elif transition == "suspend":
            instance.suspended = moment
        elif transition == "resume":
            instance.paused += self._parsed(moment) - self._parsed(instance.suspended)
            instance.suspended = ""
        elif transition not in ("schedule", "assign"):
            instances.remove(instance)
            if began := event.get("start_timestamp") or event.get("time:start"):
                instance.arrival, instance.start = began if instance.arrival == moment else instance.arrival, began
            self._timed |= bool(instance.start)
            if instance.start or transition == "complete":  # the others were withdrawn before any work was done
                instance.start, instance.event = instance.start or moment, self._events
                self._emit(instance, moment or "no time:timestamp")
        return None

    def _close_all(self, moment: str) -> None:
        """End the trace's open instances at this moment or, with none, leave them under way."""
        for instance in chain.from_iterable(self._instances.values()):
            if instance.start or not moment:
                self._emit(instance, moment)
        self._instances.clear()

    def _emit(self, instance: _Instance, end: str) -> None:
        """The row's end comes as much earlier as the work was suspended, since nobody was busy with it then."""
        end = instance.suspended or end
        if end and instance.paused:
            end = (self._parsed(end) - instance.paused).isoformat()
        row = [str(self._traces), instance.activity, instance.resource, instance.arrival, instance.start, end]
        self._rows.append((instance.event, row))

    def _parsed(self, moment: str) -> datetime:
        try:
            return datetime.fromisoformat(moment)
        except ValueError:
            raise self._reading.error(f"event {self._events}: {moment!r:.60} is not a time.") from None


def _state(instance: _Instance) -> str:
    return "suspended" if instance.suspended else "running" if instance.start else "waiting"
