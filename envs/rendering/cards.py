"""A station as a card: its name, its units, a mark for each server and slot, and its congestion."""

import functools
import math

import numpy as np
from PIL import Image

from desalloc_gym.envs.rendering import captions, draw
from desalloc_gym.envs.rendering.placement import Box
from desalloc_gym.envs.rendering.snapshot import CONGESTION, Snapshot, possible_congestion
from desalloc_gym.model import Layout

Marks = tuple[tuple[str, int], ...]  # how many of each kind, in order

PITCHES = (24, 21, 18, 15, 13, 11, 9)  # from one mark to the next; where none fits, a bar is drawn
LANE = 12  # the least height of a class's own row
TINTS = 6


class Cards:
    """The cards of a picture are of one size, and so are their marks."""

    def __init__(self, layout: Layout, boxes: list[Box]) -> None:
        self.layout, self.boxes = layout, boxes
        width, height = boxes[0].width, boxes[0].height
        self._names = [draw.legible(station.name, f"#{n + 1}") for n, station in enumerate(layout.stations)]
        self._queues: list[list[int]] = [[] for _ in boxes]
        for number, queue in enumerate(layout.queues):
            self._queues[queue.station].append(number)

        self._size, self._pad = (13, 9) if height >= 50 and width >= 90 else (11, 6) if height >= 32 else (10, 5)
        # Congestion is written beside the name on a wide card, and otherwise on as many lines at the foot as fit.
        self._wide = width >= 230
        self._lines = 0 if self._wide else min((height >= 58) + (height >= 100), len(possible_congestion(layout)))
        self._baseline = self._size + (self._pad - 3 if height >= 32 else 0)
        top = self._baseline + self._pad // 2 + 1
        below = (self._lines * (self._size + 2) + 5 if self._lines else 0) + (7 if height >= 32 else 4)
        self._body = Box(self._pad, top, width - 2 * self._pad, height - top - below)
        # Marks are sized for an allocation well above the first, so that they seldom change size in an episode.
        likely = min(int(layout.space.high.max()), max(2 * int(layout.start.max()), 13 if len(boxes) <= 8 else 6))
        self._likely = likely + (layout.resource == "slots")
        # The units are a bare number where their word would crowd out a name.
        longest = max(draw.text_mask(name, self._size, True).width for name in self._names)
        words = draw.text_mask(captions.counted(likely, captions.held(layout)), self._size - 1).width
        self._worded = self._wide or longest + words + 4 <= self._body.width

    def draw(self, image: Image.Image, snapshot: Snapshot) -> None:
        lanes = [self._lanes(snapshot, station) for station in range(len(self.boxes))]
        most = max(self._likely, *(_count(marks) for rows in lanes for _, marks in rows))
        shares, units = snapshot.congestion.T.tolist(), np.where(snapshot.delays, -1, snapshot.units).tolist()
        for station, box in enumerate(self.boxes):
            congestion = {kind: share for kind, share in zip(CONGESTION, shares[station], strict=True) if share > 0}
            self._background(image, box, congestion)
            self._captions(image, box, self._names[station], units[station], congestion)
            self._contents(image, box, lanes[station], most)

    def _lanes(self, snapshot: Snapshot, station: int) -> list[tuple[str, Marks]]:
        """One row of marks or, where classes have slots of their own and there is room, a named row for each."""
        serving, blocked = int(snapshot.serving[station]), int(snapshot.blocked[station])
        free = max(int(snapshot.servers[station]) - serving - blocked, 0)
        pending = ((f"pending {captions.held(self.layout)[:-1]}", int(snapshot.pending[station])),)
        servers: Marks = (("serving", serving), ("blocked", blocked), ("free server", free))
        queues: list[tuple[str, Marks]] = []
        for queue in self._queues[station]:
            waiting, slots = int(snapshot.waiting[queue]), int(snapshot.slots[queue])
            marks = ("waiting", min(waiting, slots)), ("surplus", waiting - slots), ("free slot", slots - waiting)
            name = self.layout.queues[queue].name.removeprefix(self.layout.stations[station].name).lstrip(".")
            queues.append((name or "others", tuple((kind, count) for kind, count in marks if count > 0)))
        if len(queues) > 1 and self._body.height >= LANE * (len(queues) + 1):
            return [("", servers + pending), *queues]
        return [("", servers + tuple(mark for _, marks in queues for mark in marks) + pending)]

    def _background(self, image: Image.Image, box: Box, congestion: dict[str, float]) -> None:
        """Tinted by the worst congestion, with a bar along the foot whose whole length would be 100%."""
        worst = max(congestion, key=congestion.__getitem__, default="lost")
        fill, outline = _tint(worst, round(TINTS * math.sqrt(min(2 * congestion.get(worst, 0.0), 1.0))))
        draw.paste(image, box.x, box.y, draw.tile(box.width, box.height, self._pad - 2, fill, outline))
        x, thickness = box.x + self._body.x, 3 if box.height >= 32 else 2
        foot, scale = box.bottom - thickness + 1, self._body.width / max(sum(congestion.values()), 1.0)
        for kind, share in congestion.items():
            length = max(round(share * scale), 1)
            image.paste(draw.ALERTS[kind], (x, foot - thickness, x + length, foot))
            x += length

    def _captions(self, image: Image.Image, box: Box, name: str, units: int, congestion: dict[str, float]) -> None:
        size, room = self._size, self._body.width
        left, right, y = box.x + self._pad, box.right - self._pad, box.y + self._baseline
        small = size - 1 if room >= 110 else min(size, 11)
        amount = captions.counted(units, captions.held(self.layout)) if self._worded else f"{units:,}"
        amount = "delay" if units < 0 else amount
        taken = draw.write(image, right, y, amount, small, align=1) + 4
        named = draw.write(image, left, y, name, size, bold=True, room=room // 3 if self._wide else room - taken)
        worst_first = sorted(congestion, key=congestion.__getitem__, reverse=True)
        for line, kind in enumerate(worst_first[: self._lines]):
            _write_share(image, left, box.bottom - 10 - line * (size + 2), kind, congestion[kind], small, room)
        x = left + named + 12
        for kind in worst_first if self._wide else ():
            x += _write_share(image, x, y, kind, congestion[kind], small, right - taken - x) + 8

    def _contents(self, image: Image.Image, box: Box, lanes: list[tuple[str, Marks]], most: int) -> None:
        body = self._body
        height, indent = body.height // len(lanes), min(body.width // 3, 60) if len(lanes) > 1 else 0
        for row, (name, marks) in enumerate(lanes):
            x, y = box.x + body.x, box.y + body.y + row * height
            if name:
                draw.write(
                    image, x, y + height // 2 + 3, draw.legible(name, f"#{row}"), 10, draw.FAINT, room=indent - 4
                )
            draw.paste(image, x + indent, y, _strip(marks, body.width - indent, height, most))


def _write_share(image: Image.Image, x: int, y: int, kind: str, share: float, size: int, room: int) -> int:
    """Write as much of "5% lost" as fits, and give the width."""
    number = captions.percent(share)
    for text, points in ((f"{number} {kind}", size), (f"{number} {kind}", 10), (number, size)):
        if draw.text_mask(text, points).width <= room:
            return draw.write(image, x, y, text, points, _ink(kind))
    return 0


def _count(marks: Marks) -> int:
    return sum(count for _, count in marks)


@functools.cache
def _tint(kind: str, level: int) -> tuple[str, str]:
    colour, share = draw.ALERTS[kind], level / TINTS
    fill = draw.mixed(draw.PAPER, colour, 0.25 * share**2) if share >= 0.5 else draw.CARD  # a little would only flicker
    return fill, draw.mixed(draw.RULE, colour, share)


@functools.cache
def _ink(kind: str) -> str:
    return draw.mixed(draw.ALERTS[kind], draw.INK, 0.4 if kind == "blocked" else 0.1)


@functools.lru_cache(maxsize=1024)
def _strip(marks: Marks, width: int, height: int, most: int) -> Image.Image:
    """The marks in rows, at the largest size at which `most` would fit, or else as parts of a bar."""
    strip = Image.new("RGBA", (width, height))
    pitch = next((pitch for pitch in PITCHES if ((width + 1) // pitch) * ((height + 1) // pitch) >= most), None)
    if pitch is None:
        thickness, done = min(height - 1, 16), 0
        top = (height - thickness) // 2
        for kind, count in marks:
            colour = draw.RULE if kind.startswith("free") else draw.MARKS[kind][1]
            strip.paste(colour, (width * done // most, top, width * (done + count) // most, top + thickness))
            done += count
        for edge in range(1, done) if width >= 3 * most else ():  # the places can still be counted
            strip.paste(0, (width * edge // most, top, width * edge // most + 1, top + thickness))
        return strip
    across, gap = (width + 1) // pitch, max(pitch // 7, 1)
    top = (height + gap - pitch * math.ceil(most / across)) // 2
    for number, kind in enumerate(kind for kind, count in marks for _ in range(count)):
        strip.paste(draw.mark(kind, pitch - gap), (number % across * pitch, top + number // across * pitch))
    return strip
