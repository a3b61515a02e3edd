"""What each ingredient of `adaptive` adds."""

from collections.abc import Iterator, Sequence

import numpy as np

from desalloc_gym.agents.adaptive.controller import INGREDIENTS
from desalloc_gym.agents.factories import Named
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.bench.evaluation import in_a_row
from desalloc_gym.bench.scores import told_apart
from desalloc_gym.model import Scenario, load_scenario
from desalloc_gym.research.studies import Row
from desalloc_gym.util.tables import Floats


def ablation(tasks: Sequence[str], seeds: int) -> Iterator[Row]:
    """Scores on training seeds, or on as many validation windows. `static` scores 0, and the whole controller 1.

    An ingredient that changes nothing in the first episode has no score.
    """
    for task in tasks:
        scenario = load_scenario(task)
        scenario = scenario.with_options(split="validation") if scenario.windows else scenario
        count = min(scenario.windows.count(scenario.horizon.amount), seeds) if scenario.windows else seeds
        static, whole = (_objectives(agent, scenario, range(count)) for agent in ("static", "adaptive"))
        room = (whole - static).mean()
        row: Row = {"task": task, **{f"no {name}": None for name in INGREDIENTS}}
        apart = []
        for name in INGREDIENTS:
            agent = Named("adaptive", {"without": name})
            if (first := _objectives(agent, scenario, range(1))) != whole[0, 0]:
                own = np.hstack([first, _objectives(agent, scenario, range(1, count))])
                row[f"no {name}"] = float((own - static).mean() / room)
                apart += [name] * told_apart(own, whole, in_a_row=in_a_row(scenario))
        yield row | {"told apart": ", ".join(apart)}


def _objectives(agent: str | Named, scenario: Scenario, seeds: range) -> Floats:
    return np.array([[run_episode(agent, scenario, seed).objective for seed in seeds]])
