"""`desalloc study`."""

from enum import StrEnum
from typing import Annotated

import typer
from rich.table import Table

from desalloc_gym.scripts.console import AsJson, out, print_json, progress, run
from desalloc_gym.tasks import suite


class Study(StrEnum):
    TUNING = "tuning"
    ABLATION = "ablation"
    UNSEEN = "unseen"


def command(
    study: Annotated[Study, typer.Argument(show_default=False)],
    task: Annotated[list[str] | None, typer.Option(help="Repeat for several; by default the challenge suite.")] = None,
    seeds: Annotated[int, typer.Option(min=2, help="The number of training seeds.")] = 3,
    scenarios: Annotated[int, typer.Option(min=1, help="For unseen: how many of each family.")] = 3,
    as_json: AsJson = False,
) -> None:
    """Find the published controllers' best settings, measure each ingredient of adaptive, or try it on new scenarios.

    Example: desalloc study ablation --task BufferAllocCostly-v0
    """
    from desalloc_gym.agents.studies import ablation, tuning, unseen

    if study is Study.UNSEEN:
        pending = unseen.unseen(scenarios, seeds)
    else:
        pending = (tuning.tuning if study is Study.TUNING else ablation.ablation)(task or suite("challenge"), seeds)
    with progress() as bar:
        rows = list(bar.track(pending, description="Rows"))
    if as_json:
        print_json({"study": study, "rows": rows})
    elif rows:
        table = Table(*rows[0], box=None, pad_edge=False)
        for row in rows:
            table.add_row(*(f"{value:.3g}" if isinstance(value, float) else value or "" for value in row.values()))
        out.print(table)


if __name__ == "__main__":
    run(command)
