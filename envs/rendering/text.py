"""The mode `ansi`: a frame as a table of plain text."""

from rich.cells import cell_len, set_cell_size

from desalloc_gym.envs.rendering import captions
from desalloc_gym.envs.rendering.links import connections
from desalloc_gym.envs.rendering.snapshot import CONGESTION, Snapshot, possible_congestion, sum_by_station
from desalloc_gym.model import Layout, Scenario

ROWS = 24  # stations; of more, the most congested
MARKS = 30  # for the servers or the slots of a station; of more, counts
WIDEST = 64  # of a cell
NAME = 20
KEY = "(servers) [slots]: * in service, ! blocked, # waiting, . free"


def as_text(scenario: Scenario, snapshot: Snapshot) -> str:
    layout, congestion = scenario.layout, possible_congestion(scenario.layout)
    shown = sorted(captions.worst(snapshot, ROWS))
    nodes = [station.name for station in layout.stations] + [source.name for source in layout.sources]
    names = [_cut(captions.printable(name), NAME) for name in nodes]
    origins: dict[int, list[str]] = {station: [] for station in shown}
    for origin, target, overflow in connections(layout):
        if target in origins:
            origins[target].append(names[origin] + (" (overflow)" if overflow else ""))
    rows = [["station", captions.held(layout), "contents", *congestion, "from"]]
    for station, contents in zip(shown, _contents(layout, snapshot, shown), strict=True):
        shares = [snapshot.congestion[CONGESTION.index(kind), station] for kind in congestion]
        percents = [captions.percent(share) if share else "" for share in shares]
        units = "delay" if snapshot.delays[station] else f"{snapshot.units[station]:,}"
        rows.append([names[station], units, contents, *percents, ", ".join(origins[station])])
    notes = [KEY, *filter(None, [captions.printable(snapshot.reason)])]
    if len(shown) < len(layout.stations):
        notes.append(f"These are the {ROWS} most congested, of {len(layout.stations):,} stations.")
    objective = f"{layout.objective} so far {captions.so_far(layout, snapshot)}"
    title = _cut(captions.printable(scenario.name), 2 * WIDEST)
    heading = [title, ", ".join([*captions.clock(layout, snapshot), objective])]
    return "\n".join([*heading, "", *_aligned(rows, left=(0, 2, len(rows[0]) - 1)), "", *notes, ""])


def _contents(layout: Layout, snapshot: Snapshot, stations: list[int]) -> list[str]:
    queues = sum_by_station(layout, snapshot.slots + snapshot.waiting)
    cells = {}
    for station in stations:
        jobs = {"*": snapshot.serving[station], "!": snapshot.blocked[station]}
        cells[station] = f"({_marks(jobs, snapshot.servers[station])})"
    for number, queue in enumerate(layout.queues):
        if queue.station in cells and queues[queue.station]:
            cells[queue.station] += f" [{_marks({'#': snapshot.waiting[number]}, snapshot.slots[number])}]"
    return list(cells.values())


def _marks(jobs: dict[str, int], places: int) -> str:
    counts = jobs | {".": max(places - sum(jobs.values()), 0)}
    if sum(counts.values()) > MARKS:
        return " ".join(f"{count:,}{mark}" for mark, count in counts.items() if count)
    return "".join(mark * count for mark, count in counts.items())


def _aligned(rows: list[list[str]], left: tuple[int, ...]) -> list[str]:
    columns = []
    for number, column in enumerate(zip(*rows, strict=True)):
        cells = [_cut(cell, WIDEST) for cell in column]
        width = max(map(cell_len, cells))
        columns.append([set_cell_size(cell, width) if number in left else cell.rjust(width) for cell in cells])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def _cut(text: str, width: int) -> str:
    return text if cell_len(text) <= width else set_cell_size(text, width - 3) + "..."
