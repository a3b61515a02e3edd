"""How near the functional form gets to the best allocation, from random starts."""

from functools import cache, partial
from itertools import count
from pathlib import Path

import numpy as np

from desalloc_gym.envs.generators.topologies import MODELS, random_scenario
from desalloc_gym.model import Scenario, load_scenario
from desalloc_gym.references.oracle import best_allocation
from desalloc_gym.research.experiments import sizing_trials as trials
from desalloc_gym.research.experiments.catalogue import Finding, Progress
from desalloc_gym.research.experiments.sizing_trials import GUARDED, PRINTED, TrueProfit, cached, trial
from desalloc_gym.search.sizing.estimates import default_clock

METHODS = (GUARDED, PRINTED, "two-phase")
PAPER_CRISS_CROSS = {"loss": "113.47", "overflow": "161.57"}


def accuracy(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    findings = []
    studies = list(enumerate((study, model) for study in (_tandem, _random_tandems, _criss_cross) for model in MODELS))
    with trials.one_thread():
        for done, (study, model) in studies:
            findings += study(model, quick, out)
            progress(done + 1, len(studies))
    return findings


def tandem_seeds(model: str, how_many: int) -> list[int]:
    """The first seeds whose exact optimum has 1 to 59 servers at both stations. The paper keeps only those."""
    seeds = (seed for seed in count() if _qualifies(model, seed))
    return [next(seeds) for _ in range(how_many)]


@cache
def _qualifies(model: str, seed: int) -> bool:
    best = best_allocation(random_scenario("tandem", model, seed)).allocation
    return bool(best.min() >= 1 and best.max() < 60)


def _tandem(model: str, quick: bool, out: Path) -> list[Finding]:
    task, starts = trials.task_id("tandem", model), 10 if quick else 100
    values = cached(out, f"accuracy-{task}-{starts}", None, partial(_values, load_scenario(task), starts, METHODS))
    shares = np.array(values) / best_allocation(task).objective
    return _gaps(f"{task} from {starts} starts", "95% of the possible improvement", shares)


def _random_tandems(model: str, quick: bool, out: Path) -> list[Finding]:
    scenarios, starts = (3, 2) if quick else (20, 5)

    def shares_of(number: int) -> list[list[float]]:
        seed = tandem_seeds(model, number + 1)[number]
        scenario = random_scenario("tandem", model, seed)
        return (np.array(_values(scenario, starts, METHODS, seed)) / best_allocation(scenario).objective).tolist()

    shares = [
        cached(out, f"accuracy-random-{model}-{number}-{starts}", None, partial(shares_of, number))
        for number in range(scenarios)
    ]
    paper = f"a median of {'1.51' if model == 'loss' else '0.12'} in profit"
    return _gaps(f"{scenarios} random {model} tandems from {starts} starts", paper, np.hstack(shares))


def _criss_cross(model: str, quick: bool, out: Path) -> list[Finding]:
    task, starts = trials.task_id("criss-cross", model), 4 if quick else 10
    compute = partial(_values, load_scenario(task), starts, (GUARDED, PRINTED))
    safeguarded, printed = np.mean(cached(out, f"accuracy-{task}-{starts}", None, compute), axis=1)
    ours = f"{safeguarded:.2f}, and {printed:.2f} as printed; the best known is {best_allocation(task).objective:.2f}"
    return [Finding(f"{task}: the functional form's mean profit from {starts} starts", PAPER_CRISS_CROSS[model], ours)]


def _values(scenario: Scenario, starts: int, methods: tuple[str, ...], seed: int = 0) -> list[list[float]]:
    """For each method and start, the true value of what `optimize` would answer with its defaults."""
    profit, clock = TrueProfit(scenario, 20_000), default_clock(scenario)
    points = list(enumerate(trials.random_starts(scenario, starts, seed)))
    return [
        [profit(trial(scenario, method, start, n, clock=clock)[-1].allocation) for n, start in points]
        for method in methods
    ]


def _gaps(where: str, paper: str, shares: np.ndarray) -> list[Finding]:
    return [
        Finding(
            f"{where}: {'the functional form as printed' if method == PRINTED else method} ends near the optimum",
            paper if method == PRINTED else "none",
            f"{1 - row.mean():.2%} below on average, {1 - row.min():.1%} at worst; {sum(row < 0.5)} under half of it",
        )
        for method, row in zip(METHODS, shares, strict=True)
    ]
