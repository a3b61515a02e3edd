"""Which evaluators suit a scenario."""

from collections.abc import Collection, Iterator

from desalloc_gym.evaluator.estimate import Evaluator, Periods
from desalloc_gym.evaluator.exact import Exact
from desalloc_gym.evaluator.replay import replay_of
from desalloc_gym.evaluator.simulation import Simulation
from desalloc_gym.model import Scenario

MOST_REGIMES = 16  # for which the steady states are worth having as a first guess
LONGEST_EPISODE = 100e6  # events, past which the regimes last so long that each is taken to be in its steady state


def evaluators(
    scenario: Scenario, figures: Collection[str], periods: Periods | None = None, *, as_played: bool = False
) -> Iterator[tuple[Evaluator, bool]]:
    """From the most exact to the one that always works, each with whether its figures are final or only a guide.

    An exact one raises `NoExactAnswer` when it turns out not to apply. `as_played` asks for the figures by which
    references are chosen: a log's own episode, and otherwise the regimes' steady states wherever those are known.
    """
    layout, lead_times = scenario.layout, "lead-time" in figures
    if scenario.traces:
        yield replay_of(scenario, periods, lead_times=lead_times, as_played=as_played), True
        return
    if not periods and not (lead_times and layout.drops_jobs and layout.links):
        exact = Exact(scenario, whole=not set(figures) <= {layout.objective, "units"})
        episode = 2 * scenario.job_rate * scenario.duration(scenario.horizon)
        if as_played or exact.mixture.constant or episode / len(scenario.regimes) > LONGEST_EPISODE:
            yield exact, True
        elif len(scenario.regimes) <= MOST_REGIMES and not scenario.schedule.seeded:
            yield exact, False
    yield Simulation(scenario, periods, lead_times=lead_times), True
