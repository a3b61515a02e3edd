"""`desalloc study`."""

from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from desalloc_gym.registry import FAMILIES, suite
from desalloc_gym.report import Table
from desalloc_gym.scripts.console import AsJson, print_json, progress, run, show
from desalloc_gym.util import limits
from desalloc_gym.util.errors import require


class Study(StrEnum):
    TUNING = "tuning"
    ABLATION = "ablation"
    UNSEEN = "unseen"
    PRICE = "price"
    WHAT_IF = "what-if"
    COVERAGE = "coverage"
    POWER = "power"
    RANKING = "ranking"
    ADVISE = "advise"
    OPTIMIZE = "optimize"


def command(
    study: Annotated[Study, typer.Argument(help="One of those above.")],
    task: Annotated[list[str] | None, typer.Option(help="Repeat for several; by default as the study says.")] = None,
    agent: Annotated[list[str] | None, typer.Option(help="For tuning: repeat for several; by default all.")] = None,
    seeds: Annotated[int, typer.Option(min=2, max=limits.SEEDS, help="The number of training seeds.")] = 3,
    scenarios: Annotated[int, typer.Option(min=1, help="For unseen: how many of each family.")] = 3,
    first_seed: Annotated[int, typer.Option(min=0, help="For advise and optimize: the seed of the first case.")] = 0,
    cases: Annotated[int, typer.Option(min=1, max=limits.SEEDS, help="For those two: the number of cases.")] = 300,
    folder: Annotated[Path | None, typer.Option(help="For those two: keep each case's files and truth here.")] = None,
    short: Annotated[bool, typer.Option("--short", help="For advise: logs of under 2,000 jobs.")] = False,
    further: Annotated[bool, typer.Option("--further", help="For advise: ask of growth, prices and shifts.")] = False,
    validation: Annotated[Path, typer.Option(help="For ranking: the results on validation.")] = Path("validation"),
    test: Annotated[Path, typer.Option(help="For ranking: the results on test.")] = Path("results"),
    as_json: AsJson = False,
) -> None:
    """Rerun a measurement behind the manual's findings.

    tuning: the best options of the rules and the published controllers, on each family and every suite but papers.

    ablation: what each ingredient of adaptive adds, on the challenge and real suites.

    unseen: adaptive on the families' training tasks.

    price: the training steps that a learned agent needs to pass each rival, on the headline and challenge suites.

    what-if: PPO trained without the what-if estimates, on the same suites.

    coverage, power: on made-up windows, how often the intervals hold the truth, and two agents are told apart.

    ranking: from two leaderboards on logs, how well validation foretells test (Kendall's tau), and how wide the
    interval on the lead is, over all their tasks and over those of --task, by default the real suite's first four.

    advise, optimize: those commands' answers to random questions, judged against an independent truth.

    Example: desalloc study ablation --task BufferAllocCostly-v0
    """
    if study in (Study.ADVISE, Study.OPTIMIZE):
        return _judge(study, range(first_seed, first_seed + cases), folder, short, further, as_json)

    from desalloc_gym.research.studies import ablation, coverage, generalisation, learning, ranking, tuning

    both = task or [*suite("headline"), *suite("challenge")]
    pending = {  # generators, so only one runs
        Study.TUNING: tuning.tuning(
            task or [*dict.fromkeys([*suite("core"), *both]), *suite("sequential"), *suite("real"), *FAMILIES],
            seeds,
            agent or (),
        ),
        Study.ABLATION: ablation.ablation(task or [*suite("challenge"), *suite("real")], seeds),
        Study.UNSEEN: generalisation.unseen(scenarios, seeds),
        Study.PRICE: learning.price(both),
        Study.WHAT_IF: learning.what_if(both, seeds),
        Study.COVERAGE: coverage.coverage(),
        Study.POWER: coverage.power(),
        Study.RANKING: ranking.ranking(validation, test, task or ranking.FIRST_FOUR),
    }[study]
    with progress() as bar:
        rows = list(bar.track(pending, description="Rows"))
    if as_json:
        print_json({"study": study, "rows": rows})
    elif rows:
        words = [column for column, value in enumerate(rows[0].values()) if isinstance(value, str)]
        show(Table(list(rows[0]), [list(row.values()) for row in rows], text_columns=words))


def _judge(study: Study, seeds: range, folder: Path | None, short: bool, further: bool, as_json: bool) -> None:
    from desalloc_gym.research.studies.truth import advice, sizing, table, worlds

    with TemporaryDirectory() as scratch, progress() as bar:
        kept, tracked = folder or Path(scratch), bar.track(seeds, description="Cases")
        if study is Study.ADVISE:
            require("dev", ["cimba"], "this study simulates its worlds in cimba")
            verdicts = [advice.judge(worlds.draw_case(seed, short, further), kept) for seed in tracked]
        else:
            verdicts = [sizing.judge(seed, kept) for seed in tracked]
    rows = table(verdicts)
    if as_json:
        print_json({"study": study, "rows": rows, "cases": [vars(verdict) for verdict in verdicts]})
    else:
        failures = [
            f"Seed {case.seed} fails {', '.join(case.failed)}: {case.detail}" for case in verdicts if case.failed
        ]
        show(*failures, Table(list(rows[0]), [list(row.values()) for row in rows]))


if __name__ == "__main__":
    run(command)
