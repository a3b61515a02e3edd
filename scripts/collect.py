"""`desalloc collect`."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from desalloc_gym.agents.factories import factories
from desalloc_gym.bench.collection import collect
from desalloc_gym.bench.runner.agent_specs import FORMS, parse_agent
from desalloc_gym.envs.actions import FORMS as ACTIONS
from desalloc_gym.envs.observations import KINDS
from desalloc_gym.model import load_scenario
from desalloc_gym.scripts.console import AsJson, TaskArgument, out, print_json, progress, run
from desalloc_gym.util import limits
from desalloc_gym.util.files import check_folder
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED


def command(
    task: TaskArgument,
    agent: Annotated[str, typer.Option(help=f"Who acts: {FORMS}.")] = "adaptive",
    episodes: Annotated[int, typer.Option(min=1, max=limits.SEEDS, help="How many episodes.")] = 10,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the first; each next one adds 1.")] = 0,
    actions: Annotated[str | None, typer.Option(help=f"One of {', '.join(ACTIONS)}; by default the agent's.")] = None,
    observe: Annotated[str | None, typer.Option(help=f"One of {', '.join(KINDS)}; by default the agent's.")] = None,
    name: Annotated[str | None, typer.Option(help="The data set's id; by default desalloc/TASK/AGENT-v0.")] = None,
    folder: Annotated[Path | None, typer.Option("--out", help="The folder of data sets; by default Minari's.")] = None,
    reference: Annotated[bool, typer.Option(help="Run the baselines too, for Minari's normalised score.")] = True,
    as_json: AsJson = False,
) -> None:
    """Write an agent's episodes as a Minari data set, for offline learning.

    Example: desalloc collect ServerPool-v0 --agent square-root --episodes 20
    """
    if seed + episodes > FIRST_EVALUATION_SEED:
        raise ValueError(f"seeds from {FIRST_EVALUATION_SEED:,} are for evaluation; give a lower --seed")
    spec = parse_agent(agent).on(scenario := load_scenario(task))
    words = (re.sub(r"[^\w-]+", "-", Path(word).stem).strip("-") for word in (task, agent))
    name = name or "desalloc/{}/{}-v0".format(*(re.sub(r"-v\d+$", "", word) for word in words))
    if folder is not None:
        check_folder(folder)
        os.environ["MINARI_DATASETS_PATH"] = str(folder.absolute())
    options = {option: value for option, value in (("actions", actions), ("observe", observe)) if value is not None}
    with spec.opened({}) as given, progress() as bar:
        line = bar.add_task("Collecting episodes", total=episodes * (1 + reference))
        factory, seeds = factories(given, scenario)[0], range(seed, seed + episodes)
        dataset = collect(
            factory,
            scenario,
            name,
            seeds,
            label=agent,
            env_options=options,
            scored=reference,
            done=lambda: bar.advance(line),
        )
    path, steps = Path(dataset.spec.data_path).parent, int(dataset.total_steps)
    if as_json:
        print_json({"dataset": name, "folder": str(path), "episodes": episodes, "steps": steps})
        return
    out.print(f"Wrote {episodes:,} episodes with {steps:,} steps in {path}")
    where = "" if folder is None else f", with MINARI_DATASETS_PATH={folder}"
    out.print(f'To open it: minari.load_dataset("{name}"){where}')


if __name__ == "__main__":
    run(command)
