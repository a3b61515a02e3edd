"""A report in each of its forms."""

import base64
import csv
import hashlib
import io
import json
import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from desalloc_gym.report.content import Cell, Code, Html, Plot, Report, Table
from desalloc_gym.report.plots import image_address
from desalloc_gym.report.words import printable
from desalloc_gym.util.files import atomic_write, no_formula

if TYPE_CHECKING:
    import jinja2
    import rich.console
    import rich.table
    from rich.console import JustifyMethod

FORMAT = 1  # of the JSON, unless its data has a number of its own
WIDTH = 160  # columns of text, where there is no terminal to ask
NARROW, LONGEST_WORD = 16, 26  # characters: no text is wrapped to fewer, and a word with more may be broken
BLOCKS = str.maketrans("█░", "#:")  # of bars, for an encoding that lacks them
LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"±": r"$\pm$", "≤": r"$\leq$", "≥": r"$\geq$", "×": r"$\times$", "−": "$-$"},
    **{"†": r"\dag{}", "‡": r"\ddag{}"},
}


def write(report: Report, path: str | PathLike[str], form: str | None = None) -> None:
    """Write the whole file, or leave it as it was.

    Args:
        report: What to write.
        path: The file. Its folder is made if need be.
        form: One of "txt", "json", "csv", "md", "tex" and "html". By default, the path's suffix.
    """
    writers = {"txt": as_text, "md": as_markdown, "tex": as_latex, "html": as_html}
    writers["json"] = lambda report: as_json(report.data)
    if (sheet := report.sheet) is not None:
        writers["csv"] = lambda report: as_csv(sheet)
    form = form or Path(path).suffix.lower().removeprefix(".")
    if form not in writers:
        raise ValueError(f"{path}: this report can be written as {', '.join(writers)}, and not as {form!r}")
    text = writers[form](report)
    with atomic_write(Path(path)) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


# JSON and CSV


def as_json(data: Mapping[str, object]) -> str:
    """With a format number first. NumPy's types become Python's, and a number that is not finite becomes null."""
    return json.dumps(plain({"format": FORMAT, **data}), indent=2) + "\n"


def plain(value: object) -> Any:
    """As JSON would give it back."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_csv(table: Table) -> str:
    """Numbers are written in full, and no text starts a formula."""
    text = io.StringIO()
    rows = [[Cell(heading) for heading in table.headings], *table.cells]
    csv.writer(text).writerows([no_formula(c.text) if c.value is None else c.value for c in row] for row in rows)
    return text.getvalue()


# The terminal


def as_text(report: Report) -> str:
    """What `show` prints where there is no terminal."""
    from rich.console import Console

    text = io.StringIO()
    show(report, Console(file=text, width=WIDTH, force_terminal=False, force_jupyter=False))
    return text.getvalue()


def show(report: Report, console: "rich.console.Console") -> None:
    """Print the sentences and the tables, set apart by empty lines. Only a terminal gets its sentences wrapped."""
    from rich.text import Text

    def say(text: str, style: str = "") -> None:
        if text:
            console.print(Text(printable(text), style), soft_wrap=not console.is_terminal)

    previous = None  # the section, while its sentences follow each other
    parts = [(each, part) for each in report.sections if each.printed for part in each.only(str, Table, Code)]
    for place, (section, part) in enumerate(parts):
        if place and not (isinstance(part, str) and section is previous):
            console.print()
        previous = section if isinstance(part, str) else None
        if isinstance(part, Table):
            say(part.title, "bold")
            say(part.caption)
            for index, grid in enumerate(_grids(part, console.width, console.options.ascii_only)):
                console.print(*[""] * bool(index), grid, sep="\n")
            for note in part.notes:
                say(note)
        elif isinstance(part, Code):
            console.print(Text(_lines(part)), soft_wrap=True)
        else:
            say(str(part))


def _grids(table: Table, room: int, ascii_only: bool) -> Iterator["rich.table.Table"]:
    """Where room is short, headings are wrapped, and then the widest text. What still does not fit goes below."""
    import rich.table
    from rich.text import Text

    headings = [printable(heading) for heading in table.headings]
    rows = [[printable(cell.text).translate(BLOCKS if ascii_only else {}) for cell in row] for row in table.cells]
    if not rows:
        return
    columns = list(zip(*rows, strict=True))
    widths = [_width([heading, *texts]) for heading, texts in zip(headings, columns, strict=True)]
    if sum(widths) + 2 * (len(widths) - 1) > room:
        headings = [heading.replace("/", "/\n") for heading in headings]
        widths = [_width([*heading.split(), *texts]) for heading, texts in zip(headings, columns, strict=True)]
    least = widths.copy()
    for column in table.text_columns:
        longest_word = _width(" ".join([headings[column], *columns[column]]).split())
        least[column] = min(widths[column], max(longest_word, NARROW), LONGEST_WORD, room // 2)
    gap = 1 if sum(least) + len(least) - 1 <= room < sum(least) + 2 * (len(least) - 1) else 2
    for group in _split(least, min(table.text_columns, default=0) + 1, room, gap):
        given = {column: widths[column] for column in group}
        for _ in range(sum(given.values()) + gap * (len(group) - 1) - room):
            widest = max((width > least[column], width, column) for column, width in given.items())[-1]
            given[widest] -= 1
        grid = rich.table.Table(box=None, pad_edge=False, padding=(0, gap, 0, 0))
        for column, width in given.items():
            side: JustifyMethod = "left" if column in table.text_columns else "right"
            grid.add_column(Text(headings[column]), justify=side, overflow="fold", width=width)
        for row in rows:
            grid.add_row(*(Text(row[column]) for column in group))
        yield grid


def _width(texts: Sequence[str]) -> int:
    from rich.cells import cell_len

    return max(map(cell_len, texts), default=0)


def _split(widths: Sequence[int], repeated: int, room: int, gap: int) -> list[list[int]]:
    """Groups of columns that fit the room. Each begins with the first few, which say what a row is."""
    groups = [list(range(min(repeated + 1, len(widths))))]
    for column in range(repeated + 1, len(widths)):
        if sum(widths[earlier] + gap for earlier in groups[-1]) + widths[column] > room:
            groups.append(list(range(repeated)))
        groups[-1].append(column)
    return groups


def _lines(code: Code) -> str:
    return "\n".join(map(printable, code.text.rstrip("\n").split("\n")))


# Markdown


def as_markdown(report: Report) -> str:
    """Sentences and tables, with headings from the second level down, to go in a longer document."""
    blocks = []
    for section in report.sections:
        parts = section.only(str, Table, Code)
        if parts and section.title:
            blocks.append(f"## {_markdown(section.title)}")
        for part in parts:
            if isinstance(part, Table):
                blocks += _markdown_table(part)
            elif isinstance(part, Code):
                blocks.append(textwrap.indent(_lines(part), "    ", lambda line: True))
            else:
                blocks.append(_paragraph(str(part)))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _markdown(text: str) -> str:
    if re.fullmatch(r"\[[-\d., ]+\]", text):  # an interval is no link, and should read well in the source too
        return text
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", printable(text).strip())


def _paragraph(text: str) -> str:
    """Nor may it begin a list or a rule."""
    return re.sub(r"^(?=[-+])|^\d+(?=[.)]( |$))", r"\g<0>\\", _markdown(text))


def _markdown_table(table: Table) -> list[str]:
    rule = ["---" if column in table.text_columns else "---:" for column in range(len(table.headings))]
    body = [[_markdown(cell.text) for cell in row] for row in table.cells]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in (map(_markdown, table.headings), rule, *body))
    notes = "\n".join(f"- {_paragraph(note)}" for note in table.notes)
    return [table.title and f"### {_markdown(table.title)}", _paragraph(table.caption), grid, notes]


# LaTeX


def as_latex(report: Report) -> str:
    """Tables for a paper. Each has its section's sentences below it; those of other sections become comments."""
    blocks = [r"% Needs \usepackage{booktabs,graphicx}."]
    for section in report.sections:
        sentences = [str(part) for part in section.only(str)]
        tables = [part for part in section.parts if part and isinstance(part, Table)]
        blocks += [_latex_table(table, table.title or section.title, sentences) for table in tables]
        if not tables:
            remarks = [
                _lines(part) if isinstance(part, Code) else _latex(str(part)) for part in section.only(str, Code)
            ]
            blocks.append(textwrap.indent("\n".join(remarks), "% "))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(LATEX.get(sign, sign) for sign in printable(text)))


def _guarded(line: str) -> str:
    """After the end of a line, a bracket or a star would be read as its option."""
    return "{}" + line if line.lstrip().startswith(("[", "*")) else line


def _latex_heading(heading: str) -> str:
    """A word to a line, but for a unit in brackets."""
    name, bracket, unit = _latex(heading).partition(" (")
    lines = name.replace("/", "/ ").split()
    lines += textwrap.wrap(bracket.lstrip() + unit, 12, break_long_words=False, break_on_hyphens=False)
    return "".join(lines) if len(lines) < 2 else r"\shortstack[r]{" + r"\\".join(map(_guarded, lines)) + "}"


def _latex_number(text: str) -> str:
    return _latex(re.sub(r"(?<!\w)-(?=\d)", "−", text))


def _latex_table(table: Table, title: str, sentences: list[str]) -> str:
    """One that is wider than the text is scaled down to fit."""
    columns = "".join("l" if column in table.text_columns else "r" for column in range(len(table.headings)))
    body = [
        [(_latex if column in table.text_columns else _latex_number)(cell.text) for column, cell in enumerate(row)]
        for row in table.cells
    ]
    head, *rows = (
        "    " + _guarded(" & ".join(row)) + r" \\" for row in ([*map(_latex_heading, table.headings)], *body)
    )
    lines = [
        r"\begin{table}[htbp]",
        r"  \centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"  \caption{{{_latex(title)}}}\smallskip",
        r"  \resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"  \begin{{tabular}}{{{columns}}}",
        *(r"    \toprule", head, r"    \midrule", *rows, r"    \bottomrule"),
        r"  \end{tabular}}\par\smallskip\raggedright",
        *(rf"  {_latex(note)}\par" for note in (table.caption, *sentences, *table.notes) if note),
        r"\end{table}",
    ]
    return "\n".join(lines)


# HTML


def templates(package: str) -> "jinja2.Environment":
    """The templates in a package's folder. They escape all that they are given."""
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader(package, "."),
        autoescape=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(str(value)),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def as_html(report: Report) -> str:
    """One page, with its plots, that needs no other file and can load none."""
    script = Path(__file__).with_name("page.js").read_text(encoding="utf-8") if report.interactive else ""
    environment = templates("desalloc_gym.report")
    environment.tests["instance"] = isinstance
    return environment.get_template("page.html").render(
        report=report,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        image_address=image_address,
        **{kind.__name__: kind for kind in (Code, Html, Plot, Table)},
    )
