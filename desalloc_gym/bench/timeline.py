"""The allocation over an episode, thinned to what a picture can show."""

from typing import Any

from desalloc_gym.model.windows import Window

WHOLE = Window()
POINTS = 1_000
ENTRIES = 12


class Timeline:
    """Call it with each step's `info`. A row is an interval's start and the units at the first entries.

    A lead-in is left out.
    """

    def __init__(self, by_time: bool, window: Window = WHOLE) -> None:
        self.by_time = by_time  # or else by the interval's number
        self._lead_in, self._zero = window.lead_in, window.scored_from
        self._rows: list[list[float]] = []
        self._steps, self._stride, self._now = 0, 1, 0.0

    def __call__(self, info: dict[str, Any]) -> None:
        if self._lead_in:
            self._lead_in -= 1
            return
        if self._steps % self._stride == 0:
            self._rows.append([self._now, *info["allocation"][:ENTRIES].tolist()])
        if len(self._rows) > POINTS:
            self._rows, self._stride = self._rows[::2], 2 * self._stride
        self._steps += 1
        self._now = float(info["time"] - self._zero if self.by_time else self._steps)

    def rows(self) -> list[list[float]]:
        """Only the changes, and then the end."""
        pairs = zip(self._rows, self._rows[1:], strict=False)
        changes = [row for before, row in pairs if row[1:] != before[1:]]
        return [self._rows[0], *changes, [self._now, *self._rows[-1][1:]]]
