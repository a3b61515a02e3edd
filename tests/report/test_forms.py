import base64
import csv
import html
import io
import json
import re
import subprocess
import sys
from datetime import datetime
from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt
from rich.console import Console

from desalloc_gym import report as rp
from desalloc_gym.report import Cell, Clock, Code, Plot, Report, Section, Table, plots

NAMES = [
    '=1+1|<img src=x onerror="go()">',
    "*a*_b_ `c` [d](e) ~~f~~ &amp;",
    r"$\frac$ 5% {#} ^",
    "_first",
    "- item",
    "1. item",
    "---",
    "[bold]x[/bold] :smile:",
    "東京\u3000駅",
]


def holding(name, *more):
    table = Table([name, "n"], [[name, -1.5], ["other", name]], title=name, caption=name, notes=[name])
    return Report(name, [Section(name, [name, table, *more])], sheet=table)


def printed(report, width):
    text = io.StringIO()
    rp.show(report, Console(file=text, width=width))
    return text.getvalue()


def drawn_texts(plot):
    page = rp.as_html(Report("", [Section("", [plot])]))
    drawing = ElementTree.fromstring(base64.b64decode(re.search(r'base64,([^"]+)', page)[1]))
    return [text.text for text in drawing.iter("{http://www.w3.org/2000/svg}text")]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_reads_the_same_in_the_terminal_on_the_page_and_in_markdown(name):
    report = holding(name)
    assert rp.as_text(report).count(name) == 7
    for page, times in (rp.as_html(report), 9), (MarkdownIt("js-default").render(rp.as_markdown(report)), 8):
        assert [html.unescape(text).strip() for text in re.findall(r">([^<>]+)<", page)].count(name) == times
        assert "<img" not in page


def test_no_form_passes_on_a_character_that_steers_a_terminal_or_ends_a_line():
    report = holding("a\x1b[2J\n# b\u202e\udc80", Code("x\x1b\n  y"))
    for form in rp.as_text, rp.as_markdown, rp.as_latex, rp.as_html:
        assert not re.search("[\x1b\u202e\udc80]|\n# b", form(report))
    assert "x\\x1b\n  y" in rp.as_text(report)


def test_the_csv_has_numbers_in_full_and_no_formula():
    table = Table(["@a", "b"], [["-1", -1 / 3], ["x;=1", Cell("12%", np.float64(0.1234))], [None, np.int64(1200)]])
    rows = list(csv.reader(io.StringIO(rp.as_csv(table))))
    assert rows == [["'@a", "b"], ["'-1", str(-1 / 3)], ["x;'=1", "0.1234"], ["", "1200"]]


def test_latex_escapes_text_in_every_column_and_gives_numbers_a_minus_sign():
    text = rp.as_latex(holding(r"\input{x}_--%"))
    assert r"\input" not in text
    assert text.count(r"\textbackslash{}input\{x\}\_-{}-\%") == 7
    assert "& $-$1.5" in text
    assert "    {}[1em] & " in rp.as_latex(holding("[1em]"))


def test_json_has_a_format_and_only_standard_values():
    data = {"a": np.array([1.0, np.inf]), "b": {np.int64(2): (np.bool_(True), float("nan"))}}
    assert json.loads(rp.as_json(data)) == {"format": 1, "a": [1.0, None], "b": {"2": [True, None]}}


@pytest.mark.parametrize("width", [30, 60, 80, 200])
def test_a_table_of_any_width_fits_the_terminal_and_loses_no_number(width):
    rows = [[f"station {row} " + "long " * 5, *(100_000 * row + column for column in range(12))] for row in (1, 2)]
    text = printed(Report("", [Section("", [Table(["name", *(f"mean wait/{n}" for n in range(12))], rows)])]), width)
    assert max(map(len, text.splitlines())) <= width
    for row, (_, *values) in enumerate(rows, 1):
        own = " ".join(line for line in text.splitlines() if line.startswith(f"station {row}"))
        assert re.findall(r"\d+,\d+", own) == [f"{value:,}" for value in values]


def test_what_is_empty_is_left_out_and_a_plot_is_drawn_only_for_the_page():
    empty = Section("Nothing", ["", None, Table(["a"], [])])
    report = Report("", [Section("", ["One.", "Two.", Plot("", lambda figure: 1 / 0)]), empty, Section("", ["Three."])])
    assert rp.as_text(report) == "One.\nTwo.\n\nThree.\n"
    assert "Nothing" not in rp.as_markdown(report) + rp.as_latex(report) + rp.as_html(Report("", [empty]))
    with pytest.raises(ZeroDivisionError):
        rp.as_html(report)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_plot_shows_names_as_they_are_and_a_logarithmic_axis_as_numbers():
    def draw(figure):
        (axes,) = plots.panels(figure)
        for name in NAMES[:4]:
            axes.loglog([1, 1000], [1, 2], label=name)
        plots.label(axes, NAMES[-1], "a\x01$b$")
        plots.legend(axes)

    assert {*NAMES[:4], NAMES[-1], "a\\x01$b$", "100", "1,000"} <= set(drawn_texts(Plot("", draw)))


@pytest.mark.parametrize(("origin", "tick"), [(None, "6 h"), (datetime(2024, 3, 5, 8), "12:00")])
def test_a_time_axis_has_round_ticks(origin, tick):
    def draw(figure):
        (axes,) = plots.panels(figure)
        axes.plot(plots.time_axis(axes, [0, 36_000], Clock(seconds=True), origin), [0, 1])

    assert tick in drawn_texts(Plot("", draw))


def test_a_file_gets_the_form_of_its_suffix_and_an_unknown_one_is_refused(tmp_path):
    report = holding("é")
    for suffix, text in {
        "HTML": rp.as_html(report),
        "csv": rp.as_csv(report.sheet),
        "tex": rp.as_latex(report),
    }.items():
        rp.write(report, tmp_path / f"a.{suffix}")
        assert (tmp_path / f"a.{suffix}").read_bytes() == text.encode()
    with pytest.raises(ValueError, match="not as 'pdf'"):
        rp.write(report, tmp_path / "a.pdf")


def test_a_share_short_of_the_whole_is_not_written_as_100_percent():
    assert [*map(rp.percent, [0, 0.12345, 0.99996, 1, 25])] == ["0%", "12.3%", "99.996%", "100%", "2,500%"]


def test_a_list_of_names_is_cut_short():
    assert [rp.listed("abcdefg"[:n]) for n in (0, 1, 3, 7)] == ["", "a", "a, b and c", "a, b, c, d, e and 2 more"]


def test_importing_reports_loads_no_plotting_or_templates():
    code = "import sys, desalloc_gym.report; print({'matplotlib', 'jinja2', 'rich.table'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
