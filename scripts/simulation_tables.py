"""What `desalloc simulate` prints."""

from typing import Any

from desalloc_gym.envs.rendering import captions
from desalloc_gym.envs.rendering.captions import printable
from desalloc_gym.model import Scenario
from desalloc_gym.report import Table
from desalloc_gym.scripts import console
from desalloc_gym.scripts.console import out

NEEDS = {"overflows": "overflow", "abandoned": "patience", "late": "deadlines"}  # the feature that a column is for
COUNTS = ("arrivals", "losses", *NEEDS, "departures")
HEADINGS = {"wait": "mean wait", "contents": "mean contents", "utilisation": "utilisation"}


def show(scenario: Scenario, report: dict[str, Any]) -> None:
    layout, agent, intervals = scenario.layout, report.get("agent"), report.get("intervals", {})
    units: dict[str, list[str]] = {station.name: [] for station in layout.stations}
    for station, held in zip(layout.entry_station, report["allocation"].values(), strict=True):
        units[layout.stations[station].name].append(f"{held:g}")
    rows = {kind: _with_intervals(report[kind], intervals.get(kind)) for kind in ("stations", "classes", "network")}
    counts = {name: name for name in COUNTS if name not in NEEDS or NEEDS[name] in scenario.features}
    resource = captions.units(layout) + (" at the end" if agent else "")
    stations = {name: row | {resource: "+".join(units[name])} for name, row in rows["stations"].items()}

    out.print(printable(scenario.name))
    _table("station", stations, {resource: resource} | counts | HEADINGS)
    if layout.timed or any(row["wait"] for row in report["stations"].values()):
        both = {f"{s}.{c}": own for s, row in stations.items() for c, own in row.get("classes", {}).items()}
        waits = {name: row | row.get("wait_percentiles", {}) for name, row in (stations | both).items()}
        percents = {
            percent: f"{percent}% wait up to" for percent in next(iter(stations.values())).get("wait_percentiles", ())
        }
        _table("station", waits, {"service_level": "service level"} | percents)
    classes = {name: counts[name] for name in counts if name != "arrivals"}
    _table(
        "class",
        rows["classes"],
        {"offered": "offered"} | classes | {"service_level": "service level", "wait": "mean wait"},
    )

    network = rows["network"]
    out.print(f"\nWork in process {network['wip']}, service level {network['service_level']}")
    if "lead_time" in network:
        spread = ", ".join(f"{percent}% within {time}" for percent, time in network["lead_time_percentiles"].items())
        out.print(f"Lead time {network['lead_time']} on average; {spread}")
    margin = f" ± {intervals['objective'][1] - report['objective']:.2g}" if intervals else ""
    summary = f"{layout.objective} {report['objective']:.6g}{margin} over {report['time']:,.10g} time units"
    out.print(summary + (f", with {report['moves']:,} moves" if agent else ""))
    if intervals:
        out.print(f"Each figure is the mean of {report['replications']:,} runs, ± half its 95% interval.")


def _with_intervals(figure: Any, interval: Any) -> Any:
    """The same figures as text."""
    if isinstance(figure, dict):
        return {key: _with_intervals(inner, interval and interval[key]) for key, inner in figure.items()}
    text = f"{figure:,}" if isinstance(figure, int) else f"{figure:,.{4 if abs(figure) < 100 else 1}f}"
    return text if not interval else f"{text} ± {float(f'{interval[1] - figure:.2g}'):,g}"


def _table(kind: str, rows: dict[str, Any], headings: dict[str, str]) -> None:
    if rows:
        out.print()
        console.show(
            Table([kind, *headings.values()], [[name, *(row[key] for key in headings)] for name, row in rows.items()])
        )
