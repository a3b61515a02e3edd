"""What a report holds. All its text is plain: each form escapes it in its own way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Literal, NamedTuple

from desalloc_gym.report.words import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Cell(NamedTuple):
    """A number as it is shown, with the value that a spreadsheet gets and that a page sorts by."""

    text: str
    value: float | None = None

    @classmethod
    def of(cls, content: "Cell | str | float | None", form: str | None = None) -> "Cell":
        """A number is written in the format `form`. By default it is whole, or has three significant digits."""
        if isinstance(content, Cell):
            return content
        if content is None or isinstance(content, str):
            return cls(str(content or ""))
        if form is not None:
            return cls(format(content, "z" + form), content)
        return cls(f"{content:,}" if isinstance(content, Integral) else number(content), content)


@dataclass(frozen=True)
class Table:
    """A table with neither rows nor notes is left out.

    Args:
        headings: One for each column.
        rows: Text, numbers, `Cell`s, or None for an empty cell.
        title: Its name.
        caption: What its figures mean.
        notes: Sentences that go below it.
        text_columns: Those that hold words, and are set flush left. The first of them names the row.
    """

    headings: Sequence[str]
    rows: Sequence[Sequence[Cell | str | float | None]]
    _: KW_ONLY
    title: str = ""
    caption: str = ""
    notes: Sequence[str] = ()
    text_columns: Sequence[int] = (0,)

    def __post_init__(self) -> None:
        if any(len(row) != len(self.headings) for row in self.rows):
            raise TypeError(f"each row needs a cell for each of {list(self.headings)}")

    def __bool__(self) -> bool:
        return bool(self.rows or self.notes)

    @property
    def cells(self) -> list[list[Cell]]:
        return [[Cell.of(content) for content in row] for row in self.rows]


@dataclass(frozen=True)
class Plot:
    """A picture that is drawn only when a page is made.

    Args:
        description: What it shows, for a reader who cannot see it.
        draw: Draws on the empty Matplotlib figure that it is given. See `report.plots`.
        title: Stands above it.
        height: In inches, for a width of 10.
    """

    description: str
    draw: Callable[["Figure"], object]
    _: KW_ONLY
    title: str = ""
    height: float = 2.4


@dataclass(frozen=True)
class Code:
    """Lines to be copied as they stand, such as a command or a manifest."""

    text: str


@dataclass(frozen=True)
class Html:
    """A piece of the page, which the other forms leave out. It must come from a template that escapes its text."""

    markup: str


Part = str | Table | Plot | Code | Html


@dataclass(frozen=True)
class Section:
    """A section with no parts is left out.

    Args:
        title: May be empty, as it usually is for the first.
        parts: Sentences, tables and plots in their order. None and "" are skipped.
        tone: "lead" makes the first sentence stand out, and "quiet" is for small print.
        printed: Whether the terminal shows it too.
        anchor: With one, the page links to it from a menu above the first such section.
    """

    title: str
    parts: Sequence[Part | None]
    _: KW_ONLY
    tone: Literal["", "lead", "warning", "quiet"] = ""
    printed: bool = True
    anchor: str = ""

    def only(self, *kinds: type) -> list[Part]:
        """The parts of these kinds that have something to show."""
        return [part for part in self.parts if part and isinstance(part, kinds)]


@dataclass(frozen=True)
class Report:
    """An answer or a leaderboard, ready for any form.

    Args:
        title: Of the page.
        sections: The first gives the answer.
        data: What its JSON holds.
        sheet: What its CSV holds.
        interactive: Whether the page has a script, with which the reader can sort its tables.
    """

    title: str
    sections: Sequence[Section]
    _: KW_ONLY
    data: Mapping[str, object] = field(default_factory=dict)
    sheet: Table | None = None
    interactive: bool = False
