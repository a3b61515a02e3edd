"""A whole frame: the heading, the network, its legend, and the objective over time."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw

from desalloc_gym.envs.rendering import captions, draw
from desalloc_gym.envs.rendering.diagram import Diagram
from desalloc_gym.envs.rendering.placement import Box, lattice_width, place
from desalloc_gym.envs.rendering.snapshot import CONGESTION, Snapshot, possible_congestion, sum_by_station
from desalloc_gym.model import Layout, Objective, Scenario
from desalloc_gym.util.tables import Floats

WIDTH, HEIGHT = 800, 496  # multiples of 16, as video encoders like
MARGIN = 16
CANVAS = Box(MARGIN, 64, WIDTH - 2 * MARGIN, 336)
TREND = Box(66, 436, WIDTH - 66 - MARGIN, 48)
LEGEND = 423  # its baseline

GAP = 22
ABOVE, BELOW = 26, 46  # a map, for its title and for its scale
NAMED = 3  # the most congested stations


class Painter:
    """Draws once what stays the same, and the rest on a copy of that."""

    def __init__(self, scenario: Scenario) -> None:
        self.layout = layout = scenario.layout
        boxes = place(layout, CANVAS)
        self._network = Heatmap(layout, CANVAS) if boxes is None else Diagram(layout, boxes, CANVAS)
        self._background = image = Image.new("RGB", (WIDTH, HEIGHT), draw.PAPER)
        draw.write(image, MARGIN, 27, draw.legible(scenario.name, "Scenario"), 15, bold=True, room=WIDTH - 170)
        draw.write(image, WIDTH - MARGIN, 47, f"{layout.objective} so far", 12, draw.FAINT, align=1)
        image.paste(draw.RULE, (MARGIN, 56, WIDTH - MARGIN, 57))
        image.paste(draw.CARD, (TREND.x, TREND.y, TREND.right, TREND.bottom))
        self._network.background(image)
        trend: list[tuple[Any, str]] = [
            (draw.tile(11, 11, 0, draw.PALE, draw.PALE), str(layout.objective)),
            (draw.tile(14, 2, 0, draw.SERVING, draw.SERVING), "so far"),
        ]
        width = sum(sprite.width + draw.text_mask(text, 11).width + 17 for sprite, text in trend) - 12
        _legend(image, MARGIN, self._network.key(), WIDTH - MARGIN - width - 12)
        _legend(image, WIDTH - MARGIN - width, trend, WIDTH)

    def paint(self, snapshot: Snapshot) -> NDArray[np.uint8]:
        return np.array(self.picture(snapshot))

    def picture(self, snapshot: Snapshot) -> Image.Image:
        image, layout = self._background.copy(), self.layout
        draw.write(image, WIDTH - MARGIN, 30, captions.so_far(layout, snapshot), 21, bold=True, align=1, room=135)
        x = MARGIN
        for text in captions.clock(layout, snapshot):
            x += draw.write(image, x, 47, text, 12, draw.FAINT) // 20 * 20 + 36  # rounded, so that words do not jitter
        if snapshot.reason:
            reason = draw.legible(snapshot.reason, "at a standstill")
            draw.write(image, x, 47, reason, 12, draw.ALERTS["lost"], room=WIDTH - 150 - x)
        self._network.draw(image, snapshot)
        if len(snapshot.trend):
            _trend(image, snapshot.trend, layout.objective)
        return image


def _legend(image: Image.Image, x: int, entries: list[tuple[Image.Image | None, str]], right: int) -> None:
    def needed(size: int, gap: int) -> int:
        return sum(
            (sprite.width + 5 if sprite else 0) + draw.text_mask(text, size).width + gap for sprite, text in entries
        )

    size, gap = next((style for style in ((11, 12), (10, 7), (9, 5)) if x + needed(*style) - style[1] <= right), (8, 4))
    for sprite, text in entries:
        if sprite:
            draw.paste(image, x, LEGEND - 4 - (sprite.height + 1) // 2, sprite)
            x += sprite.width + 5
        x += draw.write(image, x, LEGEND, text, size, draw.FAINT) + gap


def _trend(image: Image.Image, trend: Any, objective: Objective) -> None:
    """The objective of each bin as an area, and that of the episode so far as a line. The width is the horizon."""
    low, high = _rounded_out(min(trend[:, 1:].min(), 0.0), max(trend[:, 1:].max(), 0.0))
    for value, y in ((high, TREND.y + 8), (low, TREND.bottom)):
        text = f"{100 * value:.3g}%" if objective.is_share else f"{value:z,.7g}"
        draw.write(image, TREND.x - 5, y, text, 10, draw.FAINT, align=1, room=TREND.x - 8)

    def height(values: Any) -> Any:  # a number or an array
        return 1 + (high - values) / (high - low) * (TREND.height - 2)

    edges, zero = np.concatenate([[0], trend[:, 0]]) * (TREND.width - 1), height(0.0)
    area = np.column_stack([edges.repeat(2), [zero, *height(trend[:, 1]).repeat(2), zero]])
    ImageDraw.Draw(image).polygon((area + TREND[:2]).ravel().tolist(), draw.PALE)
    line = Image.new("L", (2 * TREND.width, 2 * TREND.height))
    points = 2 * np.column_stack([edges, height(np.concatenate([trend[:1, 2], trend[:, 2]]))])
    ImageDraw.Draw(line).line(points.ravel().tolist(), 255, 3)
    image.paste(draw.SERVING, TREND[:2], line.reduce(2))


def _rounded_out(low: float, high: float) -> tuple[float, float]:
    if high - low < 1e-300:
        return low, low + 1.0
    step = 10.0 ** math.floor(math.log10((high - low) / 2))
    return step * math.floor(low / step), step * math.ceil(high / step)


class Heatmap:
    """Cells are in file order, row by row. Stations that are linked as a grid keep that grid."""

    def __init__(self, layout: Layout, canvas: Box) -> None:
        self.layout, self._canvas, count = layout, canvas, len(layout.stations)
        width, height = (canvas.width - 2 * GAP) // 3, canvas.height - ABOVE - BELOW
        self._columns = lattice_width(layout) or 0
        if not 0 < self._columns <= width or count / self._columns > height:
            self._columns = math.ceil(math.sqrt(count))
        self._rows = math.ceil(count / self._columns)
        self._cell = min(width // self._columns, height // self._rows)
        size = self._cell * self._columns, self._cell * self._rows
        left, top = canvas.x + (width - size[0]) // 2, canvas.y + ABOVE + (height - size[1]) // 2
        self._boxes = [Box(left + number * (width + GAP), top, *size) for number in range(3)]
        self._kinds = possible_congestion(layout) or ["lost"]

    def background(self, image: Image.Image) -> None:
        titles = captions.held(self.layout), "jobs present", " or ".join(self._kinds)
        for box, title in zip(self._boxes, titles, strict=True):
            draw.write(image, box.x + box.width // 2, box.y - 8, title, 13, bold=True, align=0.5, room=240)
            image.paste(draw.RULE, (box.x - 1, box.y - 1, box.right + 1, box.bottom + 1))

    def key(self) -> list[tuple[Image.Image | None, str]]:
        note = f"{len(self.layout.stations):,} stations, a cell each, in rows of {self._columns}"
        return [(None, note), *((draw.tile(11, 11, 0, draw.ALERTS[t], draw.ALERTS[t]), t) for t in self._kinds)]

    def draw(self, image: Image.Image, snapshot: Snapshot) -> None:
        present = snapshot.serving + snapshot.blocked + sum_by_station(self.layout, snapshot.waiting)
        maps = (self._boxes[0], snapshot.units, draw.SERVING), (self._boxes[1], present, draw.WAITING)
        for box, counts, colour in maps:
            top = _rounded_up(int(max(counts.max(), 2 * counts.mean())))  # equal counts are not all at the darkest
            self._map(image, box, counts / top, np.array(ImageColor.getrgb(colour)))
            _scale(image, box, [colour], f"{top:,}")
        box, shares, kinds = self._boxes[2], snapshot.congestion.max(axis=0), snapshot.congestion.argmax(axis=0)
        top = _rounded_up(math.ceil(100 * shares.max()))
        colours = np.array([ImageColor.getrgb(draw.ALERTS[kind]) for kind in CONGESTION])
        self._map(image, box, shares * 100 / top, colours[kinds])
        _scale(image, box, [draw.ALERTS[kind] for kind in self._kinds], f"{top}%")
        notes = [
            f"{draw.legible(self.layout.stations[station].name, f'#{station + 1}')[:24]} "
            f"{captions.percent(shares[station])} {CONGESTION[kinds[station]]}"
            for station in captions.worst(snapshot, NAMED)
            if shares[station] > 0
        ]
        if notes:
            text, canvas = "worst: " + ",  ".join(notes), self._canvas
            draw.write(image, box.right, box.bottom + BELOW - 5, text, 11, draw.FAINT, align=1, room=canvas.width - GAP)

    def _map(self, image: Image.Image, box: Box, shares: Floats, colours: Any) -> None:
        cells = np.full((self._rows * self._columns, 3), 255, np.uint8)
        cells[: len(shares)] = _shaded(shares, colours)
        pixels = cells.reshape(self._rows, self._columns, 3).repeat(self._cell, axis=0).repeat(self._cell, axis=1)
        if self._cell >= 8:
            pixels[self._cell :: self._cell] = pixels[:, self._cell :: self._cell] = 255
        image.paste(Image.fromarray(pixels), box[:2])


def _shaded(shares: Floats, colours: Any) -> Any:
    blank = np.array(ImageColor.getrgb(draw.CARD))
    return np.round(blank + shares[:, None] * (colours - blank)).astype(np.uint8)


def _scale(image: Image.Image, box: Box, colours: list[str], top: str) -> None:
    x, y = box.x + box.width // 2 - 50, box.bottom + 10
    ramps = np.array([_shaded(np.linspace(0, 1, 100), np.array(ImageColor.getrgb(colour))) for colour in colours])
    image.paste(Image.fromarray(ramps.repeat(9 // len(colours), axis=0)), (x, y))
    draw.write(image, x - 5, y + 8, "0", 11, draw.FAINT, align=1)
    draw.write(image, x + 106, y + 8, top, 11, draw.FAINT)


def _rounded_up(count: int) -> int:
    """To 1, 2 or 5 times a power of ten, so that a scale seldom changes from one frame to the next."""
    power = 10 ** (len(str(count)) - 1)
    return next(step * power for step in (1, 2, 5, 10) if step * power >= count)
