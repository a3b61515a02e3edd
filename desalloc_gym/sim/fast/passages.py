"""Lists of the jobs that come to a station, and putting one in the order in which the event loop would meet them."""

from desalloc_gym.jit.decorators import routine
from desalloc_gym.util.tables import Row, Rows, int64, uint32, uint64

CELLS_PER_JOB = 3
ONE = uint64(1)


class Passage(Row):
    time: float
    order: int64  # in a tie, the lowest comes first
    stop: uint32
    cell: uint32


@routine
def sort_passages(passages: Rows[Passage], start: float, end: float, cells: Rows[uint32], out: Rows[Passage]) -> None:
    """A counting sort by cells of time leaves little to do for an insertion sort."""
    count = CELLS_PER_JOB * len(passages)
    scale = count / (end - start) if end > start else 0.0
    for cell in range(count + 1):
        cells[cell] = 0
    for row in range(len(passages)):
        cell = passages[row].cell = uint32(int64(min((passages[row].time - start) * scale, count)))
        cells[uint32(cell)] += 1
    before = 0
    for cell in range(count + 1):
        cells[cell], before = before, before + cells[cell]
    for row in range(len(passages)):
        passage = passages[row]
        out[cells[passage.cell]] = passage
        cells[passage.cell] += 1
    for row in range(1, len(passages)):
        if out[row].time <= out[uint64(row) - ONE].time:
            place, time, order, stop = uint64(row), out[row].time, out[row].order, out[row].stop
            while place and (out[place - ONE].time, out[place - ONE].order) > (time, order):
                out[place] = out[place - ONE]
                place -= ONE
            out[place].time, out[place].order, out[place].stop = time, order, stop
