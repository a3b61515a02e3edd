"""`desalloc submit`."""

from pathlib import Path
from typing import Annotated

import typer

from desalloc_gym.bench.submitting import ship as add_to_package, submit
from desalloc_gym.report import Table, printable
from desalloc_gym.scripts.console import AsJson, err, print_json, run, show


def command(
    results: Annotated[list[Path], typer.Argument(help="Folders that desalloc leaderboard wrote.", show_default=False)],
    agent: Annotated[list[str] | None, typer.Option(help="Its name in the leaderboard's tables.")] = None,
    out: Annotated[Path | None, typer.Option(help="The JSON file to write. One named .xz is compressed.")] = None,
    name: Annotated[str | None, typer.Option(help="What others will see it called, if not --agent.")] = None,
    task: Annotated[list[str] | None, typer.Option(help="Only this task of those that it ran. Repeatable.")] = None,
    training_steps: Annotated[
        int | None, typer.Option(help="Of one training run, in place of the number that the agent states.")
    ] = None,
    told: Annotated[str, typer.Option(help="What the agent knows beyond its observations.")] = "",
    link: Annotated[str, typer.Option(help="To its paper or its code.")] = "",
    ship: Annotated[
        bool, typer.Option("--ship", help="Put the package's own agents' episodes into its shipped submissions.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Write an agent's allocations and objectives to one file, which anyone can verify and rank without the agent.

    Example: desalloc submit results --agent Ours --out ours.json
    """
    if ship:
        if out or name or told or link or training_steps is not None:
            raise ValueError("--ship goes only with --agent and --task")
        written = add_to_package(results, agent or [], task or [])
        for file, tasks in written.items():
            err.print(f"Wrote {file}: {', '.join(tasks)}")
        if as_json:
            print_json({"files": {str(file): tasks for file, tasks in written.items()}})
        return
    if not agent or len(agent) > 1 or out is None:
        raise ValueError("a submission is one agent in one file; give --agent NAME once, and --out FILE")
    submission = submit(
        results, agent[0], out, name=name, tasks=task or [], training_steps=training_steps, told=told, link=link
    )
    rows = [[each.task, each.runs, each.seeds, each.training_steps] for each in submission.tasks]
    if as_json:
        print_json({"files": {str(out): [each.task for each in submission.tasks]}})
    else:
        show(Table(["task", "runs", "seeds", "training steps"], rows, title=submission.agent))
    err.print(printable(f"Wrote {out}. To check it, run: desalloc verify {out}"))


if __name__ == "__main__":
    run(command)
