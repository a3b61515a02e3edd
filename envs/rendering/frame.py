"""A whole frame: the heading, the network, its legend, and the course of the objective."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from desalloc_gym.envs.rendering import captions, pen
from desalloc_gym.envs.rendering.diagram import Diagram
from desalloc_gym.envs.rendering.heatmap import Heatmap
from desalloc_gym.envs.rendering.placement import Box, place
from desalloc_gym.envs.rendering.snapshot import Snapshot
from desalloc_gym.model import Objective, Scenario

WIDTH, HEIGHT = 800, 496  # multiples of 16, as video encoders like
MARGIN = 16
STAGE = Box(MARGIN, 64, WIDTH - 2 * MARGIN, 336)
COURSE = Box(66, 436, WIDTH - 66 - MARGIN, 48)
LEGEND = 423  # its baseline


class Painter:
    """Draws once what stays the same, and the rest on a copy of that."""

    def __init__(self, scenario: Scenario) -> None:
        self.layout = layout = scenario.layout
        boxes = place(layout, STAGE)
        self._network = Heatmap(layout, STAGE) if boxes is None else Diagram(layout, boxes, STAGE)
        self._background = image = Image.new("RGB", (WIDTH, HEIGHT), pen.PAPER)
        pen.write(image, MARGIN, 27, pen.legible(scenario.name, "Scenario"), 15, bold=True, room=WIDTH - 170)
        pen.write(image, WIDTH - MARGIN, 47, f"{layout.objective} so far", 12, pen.FAINT, align=1)
        image.paste(pen.RULE, (MARGIN, 56, WIDTH - MARGIN, 57))
        image.paste(pen.CARD, (COURSE.x, COURSE.y, COURSE.right, COURSE.bottom))
        self._network.background(image)
        course: list[tuple[Any, str]] = [
            (pen.plate(11, 11, 0, pen.PALE, pen.PALE), str(layout.objective)),
            (pen.plate(14, 2, 0, pen.SERVING, pen.SERVING), "so far"),
        ]
        width = sum(sprite.width + pen.lettering(text, 11).width + 17 for sprite, text in course) - 12
        _legend(image, MARGIN, self._network.key(), WIDTH - MARGIN - width - 12)
        _legend(image, WIDTH - MARGIN - width, course, WIDTH)

    def paint(self, snapshot: Snapshot) -> NDArray[np.uint8]:
        return np.array(self.picture(snapshot))

    def picture(self, snapshot: Snapshot) -> Image.Image:
        image, layout = self._background.copy(), self.layout
        pen.write(image, WIDTH - MARGIN, 30, captions.so_far(layout, snapshot), 21, bold=True, align=1, room=135)
        x = MARGIN
        for text in captions.clock(layout, snapshot):
            x += pen.write(image, x, 47, text, 12, pen.FAINT) // 20 * 20 + 36  # in steps, so that the words keep still
        if snapshot.reason:
            reason = pen.legible(snapshot.reason, "at a standstill")
            pen.write(image, x, 47, reason, 12, pen.TROUBLE["lost"], room=WIDTH - 150 - x)
        self._network.draw(image, snapshot)
        if len(snapshot.course):
            _course(image, snapshot.course, layout.objective)
        return image


def _legend(image: Image.Image, x: int, entries: list[tuple[Image.Image | None, str]], right: int) -> None:
    def needed(size: int, gap: int) -> int:
        return sum(
            (sprite.width + 5 if sprite else 0) + pen.lettering(text, size).width + gap for sprite, text in entries
        )

    size, gap = next((style for style in ((11, 12), (10, 7), (9, 5)) if x + needed(*style) - style[1] <= right), (8, 4))
    for sprite, text in entries:
        if sprite:
            pen.stamp(image, x, LEGEND - 4 - (sprite.height + 1) // 2, sprite)
            x += sprite.width + 5
        x += pen.write(image, x, LEGEND, text, size, pen.FAINT) + gap


def _course(image: Image.Image, course: Any, objective: Objective) -> None:
    """The objective of each stretch as an area, and that of the episode so far as a line. The width is the horizon."""
    low, high = _rounded_out(min(course[:, 1:].min(), 0.0), max(course[:, 1:].max(), 0.0))
    for value, y in ((high, COURSE.y + 8), (low, COURSE.bottom)):
        text = f"{100 * value:.3g}%" if objective is Objective.LOSS else f"{value:z,.7g}"
        pen.write(image, COURSE.x - 5, y, text, 10, pen.FAINT, align=1, room=COURSE.x - 8)

    def height(values: Any) -> Any:
        return 1 + (high - values) / (high - low) * (COURSE.height - 2)

    edges, zero = np.concatenate([[0], course[:, 0]]) * (COURSE.width - 1), height(0.0)
    area = np.column_stack([edges.repeat(2), [zero, *height(course[:, 1]).repeat(2), zero]])
    ImageDraw.Draw(image).polygon((area + COURSE[:2]).ravel().tolist(), pen.PALE)
    line = Image.new("L", (2 * COURSE.width, 2 * COURSE.height))
    points = 2 * np.column_stack([edges, height(np.concatenate([course[:1, 2], course[:, 2]]))])
    ImageDraw.Draw(line).line(points.ravel().tolist(), 255, 3)
    image.paste(pen.SERVING, COURSE[:2], line.reduce(2))


def _rounded_out(low: float, high: float) -> tuple[float, float]:
    if high - low < 1e-300:
        return low, low + 1.0
    step = 10.0 ** math.floor(math.log10((high - low) / 2))
    return step * math.floor(low / step), step * math.ceil(high / step)
