"""`desalloc train`."""

import functools
import shlex
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import desalloc_gym as dg
from desalloc_gym.envs.make import require_rl
from desalloc_gym.registry import ANY_NETWORK, FAMILIES
from desalloc_gym.scripts.console import AsJson, err, out, print_json, progress, run
from desalloc_gym.training.settings import METHODS, generalist_settings, load_settings

TASKS = f"Environment ids, scenario files or families ({', '.join(FAMILIES)}); {ANY_NETWORK} stands for all five."
AGENT = f"One of {', '.join(METHODS)} or generalist. By default ppo for one task, and otherwise generalist."
START = "Fine-tune: generalist, or what an earlier run of it wrote."


def command(
    tasks: Annotated[list[str], typer.Argument(metavar="TASK...", help=TASKS, show_default=False)],
    agent: Annotated[str | None, typer.Option(help=AGENT)] = None,
    start: Annotated[str | None, typer.Option("--from", help=START)] = None,
    seeds: Annotated[list[int] | None, typer.Option("--seed", help="A run's seed; repeat it for several runs.")] = None,
    steps: Annotated[int | None, typer.Option(help="Intervals to train on; by default as the settings say.")] = None,
    file: Annotated[Path | None, typer.Option("--settings", help="A TOML file of changes to the settings.")] = None,
    changes: Annotated[list[str] | None, typer.Option("--set", help="One setting, such as gamma=0.9.")] = None,
    folder: Annotated[Path | None, typer.Option("--out", help="Where to write; by default runs/TASK/AGENT.")] = None,
    as_json: AsJson = False,
) -> None:
    """Train a policy for one task, or the generalist on many. The same command goes on from the last checkpoint.

    Example: desalloc train BufferAlloc-v0 --agent ppo --seed 0 --seed 1 --seed 2
    """
    tasks = [task.removeprefix("desalloc_gym:") for task in tasks]
    names = [name for task in tasks for name in (FAMILIES if task == ANY_NETWORK else [task])]
    drawn = [name in FAMILIES and not Path(name).is_file() for name in names]
    loaded = [name if family else dg.load_scenario(name) for name, family in zip(names, drawn, strict=True)]
    single = drawn == [False]
    agent = agent or ("ppo" if single and start is None else "generalist")
    changes = [*(changes or []), *([] if steps is None else [f"steps={steps}"])]
    values, runs = dict(map(_setting, changes)), dict.fromkeys(seeds or [0])
    if agent == "generalist":
        new_run = _generalist(loaded, start, file, values)
    else:
        settings = load_settings(agent, tasks[0], file, **values)
        if start is not None or not single:
            why = "--from fine-tunes only the generalist" if single else f"{agent} learns one network"
            raise ValueError(f"{why}; use --agent generalist")
        require_rl()
        from desalloc_gym.training.run import Run

        new_run = functools.partial(Run, agent, loaded[0], settings)  # type: ignore[arg-type]
    stems = [Path(task).stem for task in tasks]
    place = "+".join(stems) if len(stems) <= 5 else f"{stems[0]}+{len(stems) - 1}-more"
    folder = folder or Path("runs", place, agent if start is None else "fine-tuned")

    options = [*(["--from", start] if start else []), *(["--settings", str(file)] if file else [])]
    options += [word for text in changes for word in ("--set", text)]
    results = []
    for seed in runs:
        line = shlex.join(["desalloc", "train", *tasks, "--agent", agent, "--seed", str(seed), *options])
        training = new_run(seed, folder, line)
        if training.steps:
            total = training.settings.steps
            err.print(f"Seed {seed} goes on from its checkpoint at {training.steps:,} of {total:,} steps.")
        policy = _learn(training, f"{agent}, seed {seed}")
        results.append(
            {"seed": seed, "steps": policy.training_steps, "file": str(training.file), "curve": policy.curve}
        )
        if not as_json:
            last = f"; {training.scenario.layout.objective} {policy.curve[-1][1]:.5g}" if policy.curve else ""
            out.print(f"{training.file}: {policy.training_steps:,} steps{last}")
    if as_json:
        print_json({"task": " ".join(tasks), "agent": agent, "folder": str(folder), "runs": results})
    else:
        where = ["--suite", "transfer"] if any(drawn) else [word for task in tasks for word in ("--task", task)]
        out.print(f"To rank it: {shlex.join(['desalloc', 'leaderboard', *where, '--agent', str(folder)])}")


def _generalist(tasks: list[Any], start: str | None, file: Path | None, values: dict[str, Any]) -> Callable[..., Any]:
    """Seed N fine-tunes the N-th of the runs that `start` names, counting round."""
    from desalloc_gym.agents.learned.generalist.policy import Generalist, GeneralistPolicy

    firsts: list[Any] = [None]
    if start is not None:
        firsts = Generalist.runs(None) if start == "generalist" else dg.load_policy(start)
        if not all(isinstance(first, GeneralistPolicy) for first in firsts):
            raise ValueError(f"--from {start}: it knows one network; only runs of the generalist can be fine-tuned")
    families = any(isinstance(task, str) for task in tasks)
    settings = [generalist_settings(values, file, families, first and first.about["settings"]) for first in firsts]
    require_rl()
    from desalloc_gym.training.generalist.run import GeneralistRun

    def new_run(seed: int, folder: Path, line: str) -> GeneralistRun:
        return GeneralistRun(tasks, settings[seed % len(firsts)], seed, folder, line, firsts[seed % len(firsts)])

    return new_run


def _learn(training: Any, title: str) -> Any:
    with progress() as bar:
        row = bar.add_task(title, total=training.settings.steps)

        def show(_: Any) -> None:
            last = f", {training.scenario.layout.objective} {training.curve[-1][1]:.4g}" if training.curve else ""
            bar.update(row, completed=training.steps, description=title + last)

        return training.learn(show)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, such as gamma=0.9; got {text!r}")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value  # a word without its quotes


if __name__ == "__main__":
    run(command)
