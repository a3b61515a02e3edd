"""A network as cards and arrows."""

import math
from collections import Counter
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from desalloc_gym.envs.rendering import draw
from desalloc_gym.envs.rendering.cards import Cards
from desalloc_gym.envs.rendering.draw import OVERSAMPLING
from desalloc_gym.envs.rendering.links import Link, Traffic, connections
from desalloc_gym.envs.rendering.placement import Box, shows_links
from desalloc_gym.envs.rendering.snapshot import Snapshot, possible_congestion
from desalloc_gym.model import Layout
from desalloc_gym.util.tables import Floats, Integers

WIDTHS = (1.0, 1.4, 2.0, 2.7, 3.5, 4.3, 5.0)  # of an arrow, from no traffic to the busiest link's
OVERFLOW = draw.mixed(draw.ALERTS["overflowed"], draw.PAPER, 0.25)

RIGHT, LEFT, DOWN, UP = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
# The sides by which an arrow may leave and enter, and how many pixels of detour it is worth to avoid each pair.
SIDES = [
    *((out, -out, 0) for out in (RIGHT, LEFT)),
    *((out, -out, 90) for out in (DOWN, UP)),
    *((side, side, 160) for side in (UP, DOWN, RIGHT, LEFT)),
    *((a, b, 160) for flat in (RIGHT, LEFT) for steep in (UP, DOWN) for a, b in ((flat, steep), (steep, flat))),
]
REACHES = (1.0, 1.8, 3.0)
DASH = 4.5  # pixels
_T = np.linspace(0, 1, 33)[:, None]
BEZIER = np.hstack([(1 - _T) ** 3, 3 * _T * (1 - _T) ** 2, 3 * _T**2 * (1 - _T), _T**3])


class Diagram:
    def __init__(self, layout: Layout, boxes: dict[int, Box], canvas: Box) -> None:
        self.layout, self._boxes, self._canvas = layout, boxes, canvas
        count = len(layout.stations)
        self._cards = Cards(layout, [boxes[station] for station in range(count)])
        self._inlets = sorted({link.target for link in connections(layout) if link.origin not in boxes})
        self._marked = self._inlets if len(self._inlets) < count else []  # a mark on every card would say nothing
        links = [link for link in connections(layout) if link.origin in boxes]
        self._links = [link for link in links if link.origin >= count or shows_links(layout)]
        self._left_out = len(links) - len(self._links)
        self._traffic = Traffic(layout, self._links)
        self._curves = self._routes()
        self._arrows: dict[tuple[int, int], Any] = {}  # by link and width
        self._scale = 1.0 if boxes[0].height >= 40 else 0.5

    def background(self, image: Image.Image) -> None:
        """The sources, and an arrow out of each station where the network ends."""
        for number, source in enumerate(self.layout.sources):
            if box := self._boxes.get(len(self.layout.stations) + number):
                draw.paste(
                    image, box.x, box.y, draw.tile(box.width, box.height, box.height // 2, draw.FAINT, draw.FAINT)
                )
                name, middle = draw.legible(source.name, "source"), box.x + box.width // 2
                draw.write(
                    image, middle, box.y + box.height // 2 + 4, name, 12, draw.PAPER, align=0.5, room=box.width - 12
                )
        senders = {origin for origin, _ in self.layout.links}
        for station in range(len(self.layout.stations)):
            if station not in senders and (curve := self._exit(station)) is not None:
                image.paste(draw.LINE, *arrow(curve, WIDTHS[1]))

    def key(self) -> list[tuple[Image.Image | None, str]]:
        """The entries of the legend."""
        layout, congestion = self.layout, possible_congestion(self.layout)
        queues = layout.resource == "slots" or any(queue.slots for queue in layout.queues)
        marks = {"serving": "in service", "free server": "idle"}
        marks |= {"blocked": "blocked"} if "blocked" in congestion else {}
        marks |= {"waiting": "waiting", "free slot": "free slot"} if queues else {}
        late = layout.startup or layout.shrink == "wait"
        marks |= {f"pending {layout.resource[:-1]}": "on its way"} if late and layout.resource != "population" else {}
        entries: list[tuple[Image.Image | None, str]] = [(draw.mark(kind, 11), text) for kind, text in marks.items()]
        for kind in congestion:
            text = "time blocked" if kind == "blocked" else kind
            entries.append((draw.tile(14, 4, 0, draw.ALERTS[kind], draw.ALERTS[kind]), text))
        if self._inlets:
            entries.append((draw.inlet(9), "arrivals") if self._marked else (None, "arrivals everywhere"))
        return entries + ([(None, f"{self._left_out:,} links not drawn")] if self._left_out else [])

    def draw(self, image: Image.Image, snapshot: Snapshot) -> None:
        jobs = self._traffic.jobs(snapshot.tallies)
        levels = np.maximum(np.round(jobs / jobs.max(initial=1) * (len(WIDTHS) - 1)), jobs > 0).astype(int).tolist()
        for number in sorted(range(len(levels)), key=levels.__getitem__):  # the busiest on top
            link, level = self._links[number], levels[number]
            if (number, level) not in self._arrows:
                width = max(self._scale * WIDTHS[level], 1.0)
                self._arrows[number, level] = arrow(self._curves[number], width, dashed=link.overflow)
            colour = draw.RULE if snapshot.steps and not level else OVERFLOW if link.overflow else draw.LINE
            image.paste(colour, *self._arrows[number, level])
        self._cards.draw(image, snapshot)
        size = 9 if self._scale == 1 else 6
        for station in self._marked:
            box = self._boxes[station]
            draw.paste(image, box.x - size // 2, box.y + size - 2, draw.inlet(size))

    def _routes(self) -> list[Any]:
        def pair(link: Link) -> tuple[int, ...]:
            return tuple(sorted(link[:2]))

        obstacles, curves = np.array(list(self._boxes.values())), []
        sharing, routed = Counter(map(pair, self._links)), Counter[tuple[int, ...]]()
        pitch = min(self._boxes[0].height / 3, 16)
        for link in self._links:
            shift = (
                pitch
                * (routed[pair(link)] - (sharing[pair(link)] - 1) / 2)
                / math.sqrt(max(sharing[pair(link)] - 1, 1))
            )
            routed[pair(link)] += 1
            curves.append(route(self._boxes[link.origin], self._boxes[link.target], obstacles, self._canvas, shift))
        return curves

    def _exit(self, station: int) -> Any:
        """A short way out on the side away from the feeders, if there is room for one."""
        box = self._boxes[station]
        leftward = any(self._boxes[origin].x > box.x for origin, target in self.layout.links if target == station)
        edge, step = (box.x, -1) if leftward else (box.right, 1)
        beside = [other for other in self._boxes.values() if other.y < box.bottom and box.y < other.bottom]
        gaps = [step * ((other.right if leftward else other.x) - edge) for other in beside]
        length = min(40, step * ((0 if leftward else self._canvas.right + self._canvas.x) - edge) - 6)
        length = min([length, *(gap // 2 for gap in gaps if gap > 0)])
        y = box.y + box.height / 2
        return np.array([(edge, y), (edge + step * length, y)]) if length >= 16 and box.height >= 32 else None


def route(origin: Box, target: Box, obstacles: Floats, canvas: Box, shift: float = 0.0) -> Floats:
    """The points of the shortest curve that stays clear of the obstacles, an array of boxes, if any does.

    `shift` moves both ends along their sides, which keeps two arrows between the same boxes apart.
    """
    if origin == target:
        start = np.array([origin.right - 12 + 2 * shift, origin.y])
        return BEZIER @ (start + np.array([(0, 0), (4, -20), (-26, -20), (-22, 0)]))
    controls, penalties = [], []
    for out, into, penalty in SIDES:
        start, end = _port(origin, out, shift), _port(target, into, shift)
        ahead = float((end - start) @ out)
        reach = ahead / 2 if ahead > 0 and (out == -into).all() else 24.0
        for factor in REACHES:
            controls.append([start, start + out * reach * factor, end + into * reach * factor, end])
            penalties.append(penalty + 10 * factor)
    curves = BEZIER @ np.array(controls)  # (candidates, points, 2)
    length = np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(axis=1)
    inner = curves[:, 1:-1]
    margin = np.where((obstacles == origin).all(axis=1) | (obstacles == target).all(axis=1), -0.1, 4)[:, None]
    corner, size = obstacles[:, :2] - margin, obstacles[:, 2:] + 2 * margin
    hidden = ((inner[:, :, None] > corner) & (inner[:, :, None] < corner + size)).all(axis=3).any(axis=2)
    outside = ((inner < (canvas.x - 8, canvas.y - 8)) | (inner > (canvas.right + 8, canvas.bottom + 8))).any(axis=2)
    return curves[np.argmin(length * (1 + 20 * (hidden | outside).mean(axis=1)) + penalties)]


def arrow(curve: Floats, width: float, *, dashed: bool = False) -> tuple[tuple[int, int], Image.Image]:
    """The corner and the mask of an arrow along these points."""
    corner = np.floor(curve.min(axis=0)).astype(int) - 10
    size = np.ceil(curve.max(axis=0)).astype(int) + 10 - corner
    mask = Image.new("L", tuple((OVERSAMPLING * size).tolist()))
    pen = ImageDraw.Draw(mask)
    along = np.concatenate([[0], np.linalg.norm(np.diff(curve, axis=0), axis=1).cumsum()])

    def at(distances: Floats | list[float]) -> Floats:
        return OVERSAMPLING * (np.column_stack([np.interp(distances, along, axis) for axis in curve.T]) - corner)

    head = min(5 + 1.3 * width, 0.75 * along[-1])
    shaft = along[-1] - head
    for begin in np.arange(0, shaft, 2 * DASH) if dashed else [0.0]:
        end = min(begin + 1.2 * DASH, shaft) if dashed else shaft + 1
        points = at(np.linspace(begin, end, 2 if dashed else 33))
        pen.line(points.ravel().tolist(), 255, round(OVERSAMPLING * width), joint="curve")
    neck, tip = at([shaft, along[-1]])
    wing = (tip - neck)[::-1] * (-1, 1) * max(0.5, 0.8 * width / head)
    pen.polygon(np.array([tip, neck + wing, neck - wing]).ravel().tolist(), 255)
    return (int(corner[0]), int(corner[1])), mask.reduce(OVERSAMPLING)


def _port(box: Box, side: Integers, shift: float) -> Floats:
    half = np.array([box.width, box.height]) / 2
    return (box.x, box.y) + half + side * half + np.abs(side[::-1]) * shift
