"""The part of `desalloc simulate` that runs an episode in order to draw it."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from desalloc_gym.agents.factories import Factory, factories
from desalloc_gym.bench.episode import EpisodeFailed, run_episode
from desalloc_gym.bench.runner.agent_specs import BadAgent, parse_agent
from desalloc_gym.bench.runner.episode_requests import failure
from desalloc_gym.bench.runner.isolation import isolated, seed_globals
from desalloc_gym.envs.rendering.film import Film
from desalloc_gym.envs.rendering.history import History
from desalloc_gym.envs.rendering.plot import save_plot
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.scripts.console import progress
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.seeds import agent_seed


def draw(
    history: History, agent: str | None, units: Any, plot: Path | None, animation: Path | None, frames: int
) -> None:
    """Run the episode, under the agent or else with `units` held, and save its pictures."""
    scenario, seed = history.scenario, history.seed
    film = None if animation is None else Film(animation, history, frames)
    chosen = contextlib.nullcontext(holding(scenario, units)) if agent is None else opened(agent, scenario, seed)
    with progress() as bar:
        line = bar.add_task("Simulating (the first run also compiles the simulator)", total=100)
        with chosen as factory:
            watch(factory, history, film, lambda _: bar.update(line, completed=100 * history.progress))
        bar.update(line, description="Drawing")
        if film is not None:
            film.save()
        if plot is not None:
            save_plot(plot, history, agent or "one allocation held", static_episode(history))


class _Holder:
    def __init__(self, allocation: Allocation) -> None:
        self.allocation = allocation

    def reset(self, seed: int | None = None) -> None:
        pass

    def act(self, obs: Any, info: dict[str, Any]) -> Allocation:
        return self.allocation


def holding(scenario: Scenario, allocation: ArrayLike) -> Factory:
    """The factory of an agent that holds this allocation, which must be feasible."""
    holder = _Holder(scenario.layout.space.check(allocation))
    return Factory(lambda env: holder, {"record": False})


@contextlib.contextmanager
def opened(text: str, scenario: Scenario, seed: int) -> Iterator[Factory]:
    """The factory that `--agent` names, in the surroundings of a leaderboard. Of several training runs, the first."""
    spec = parse_agent(text).on(scenario)
    with isolated(), contextlib.ExitStack() as stack:
        try:
            factory = factories(stack.enter_context(spec.opened({})), scenario)[0]
        except BadAgent:
            raise
        except NotApplicable as error:
            raise _unsuited(text, error) from None
        except Exception as error:  # such as a slip in the user's file
            raise BadAgent(f"--agent {text}: {failure(error, spec).reason}") from None
        seed_globals(agent_seed(seed))
        try:
            yield factory
        except NotApplicable as error:
            raise _unsuited(text, error) from None


def _unsuited(text: str, error: NotApplicable) -> BadAgent:
    return BadAgent(f"--agent {text} does not apply: {error}; choose another, such as adaptive")


def watch(
    agent: Any, history: History, film: Film | None = None, each: Callable[[dict[str, Any]], None] | None = None
) -> None:
    """Run the episode that `history` is for, and call `each` with every `info`. One that ends early is kept too."""
    wrappers = [history.keep_percentiles, *(follower.follow for follower in (history, film) if follower is not None)]
    options = {"render_mode": None if film is None else "rgb_array"}
    with contextlib.suppress(EpisodeFailed):
        run_episode(agent, history.scenario, history.seed, env_options=options, wrappers=wrappers, watch=each)


def static_episode(history: History) -> History | None:
    """The episode that the starting allocation gives on the same seed, unless that is `history` itself."""
    if not history.moves:
        return None
    static = History(history.scenario, history.seed)
    watch(holding(history.scenario, history.scenario.layout.start), static)
    return static
