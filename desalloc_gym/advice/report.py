"""Advice as one HTML page. Plots are images with no user's text in them, and the template escapes the rest."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import jinja2


def render(title: str, sections: Sequence[Any]) -> str:
    loader = jinja2.PackageLoader("desalloc_gym.advice", ".")
    template = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template("report.html")
    return template.render(title=title, sections=sections, image=_image)


def _image(figure: Any) -> str:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
