"""Sentences, tables and plots, as text, JSON, CSV, Markdown, LaTeX or a page. In every form, users' text stays text."""

from desalloc_gym.report.content import Cell, Code, Html, Part, Plot, Report, Section, Table
from desalloc_gym.report.forms import as_csv, as_html, as_json, as_latex, as_markdown, as_text, plain, show, write
from desalloc_gym.report.words import Clock, counted, listed, number, percent, printable

__all__ = [
    "Cell",
    "Clock",
    "Code",
    "Html",
    "Part",
    "Plot",
    "Report",
    "Section",
    "Table",
    "as_csv",
    "as_html",
    "as_json",
    "as_latex",
    "as_markdown",
    "as_text",
    "counted",
    "listed",
    "number",
    "percent",
    "plain",
    "printable",
    "show",
    "write",
]  # fmt: skip
