"""What every kind of advice is handed over as: sections of sentences, tables and plots."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from desalloc_gym.advice.report import render
from desalloc_gym.util.files import atomic_write

FORMAT = 1  # of `to_dict`


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


class Plot(NamedTuple):
    """A user's text goes in the caption, where it is escaped, and never in the picture."""

    caption: str
    description: str
    figure: Any


@dataclass(frozen=True)
class Section:
    title: str = ""
    lines: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    tone: str = ""  # "lead", "warning" or "quiet"
    plots: Callable[[], Iterable[Plot]] | None = None  # drawn only for the page
    printed: bool = True  # in the terminal too


class Document:
    title: str

    def sections(self) -> list[Section]:
        """The first is the answer."""
        raise NotImplementedError

    def write_html(self, path: str | PathLike[str]) -> None:
        """Write a report with plots, as one file that needs no other."""
        with atomic_write(Path(path)) as draft:
            draft.write_text(render(self.title, self.sections()), encoding="utf-8")


def percent(share: float) -> str:
    return f"{100 * share + 0.0:.3g}%" if 1e-6 <= abs(share) < 9.99 or not share else f"{100 * share:,.5f}%"


def figure(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 999 else f"{number:.3g}"


def counted(count: int, plural: str) -> str:
    return f"{count:,} {plural.removesuffix('s' * (count == 1))}"


def listed(names: Iterable[str]) -> str:
    words = list(names)
    return ", ".join(words[:5]) + (f" and {len(words) - 5:,} more" if len(words) > 5 else "")


class Clock(NamedTuple):
    """Writes times and rates, in the log's own unit unless that is known to be seconds."""

    seconds: bool

    def unit(self, time: float) -> tuple[int, str]:
        """The size and the name of the one that suits this time."""
        units = [(86_400, " d"), (3600, " h"), (60, " min"), (1, " s")] if self.seconds else [(1, "")]
        return next((pair for pair in units if abs(time) >= pair[0]), units[-1])

    def time(self, time: float) -> str:
        size, unit = self.unit(time)
        return figure(time / size) + unit

    def length(self, time: float) -> str:
        return self.time(time) + ("" if self.seconds else " time units")

    def rate(self, rate: float) -> str:
        return f"{3600 * rate:,.4g} an hour" if self.seconds else f"{rate:.4g} per time unit"


def reading(log: str, what: str, span: str, columns: dict[str, str], notes: list[str], *more: str) -> Section:
    used = ", ".join(f"{role} = {name!r}" for role, name in columns.items())
    lines = [f"{log}: {what} over {span}. Columns: {used}.", *more, *(f"Note: {note}" for note in notes)]
    return Section("What was read", lines, tone="quiet")


def warned(warnings: list[str]) -> Section:
    return Section(lines=[f"Warning: {warning}" for warning in warnings], tone="warning")
