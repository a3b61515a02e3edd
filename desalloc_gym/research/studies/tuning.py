"""The best options of each rule and published controller on each task or family."""

import json
from collections.abc import Iterator, Sequence

from desalloc_gym.bench.tuning import TUNABLE, family_options, search_options
from desalloc_gym.model import load_scenario
from desalloc_gym.registry import FAMILIES
from desalloc_gym.research.studies import Row
from desalloc_gym.util.errors import NotApplicable, suggest


def tuning(tasks: Sequence[str], seeds: int, agents: Sequence[str] = ()) -> Iterator[Row]:
    if unknown := [agent for agent in agents if agent not in TUNABLE]:
        raise ValueError(f"{unknown[0]!r} has no options to tune; {suggest(unknown[0], TUNABLE)}")
    for task in tasks:
        for agent in agents or TUNABLE:
            try:
                if task in FAMILIES:
                    best = family_options(agent, task)
                else:
                    best = search_options(agent, load_scenario(task), range(seeds), {})
            except NotApplicable:
                continue
            options = ", ".join(f"{name} = {json.dumps(value)}" for name, value in best.items())
            yield {"task": task, "agent": agent, "best options": f"{{ {options} }}"}
