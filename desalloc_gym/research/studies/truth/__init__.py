"""Two benches that judge `optimize` and `advise` by answers that were found without them.

They use only the public interface, and share no code with the simulator, the formulas or the searches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from numpy.random import Generator

NAMES = ("alder", "birch", "cedar", "elm", "fir")  # of stations, in sorted order
MORE_IS_BETTER = ("service-level", "throughput", "profit", "floor")


@dataclass
class Verdict:
    """How one answer did.

    Attributes:
        seed: The seed that drew the case.
        rows: The rows of the table that the case counts in.
        checks: Whether it passed each check that applies to it.
        detail: The answer and the truth in one line, or the error.
    """

    seed: int
    rows: list[str]
    checks: dict[str, bool] = field(default_factory=dict)
    detail: str = ""

    @property
    def failed(self) -> list[str]:
        """The checks that it did not pass."""
        return [name for name, passed in self.checks.items() if not passed]


def table(verdicts: Sequence[Verdict]) -> list[dict[str, str | float | None]]:
    """For each row, its number of cases and the share that passed each check, of those to which the check applies."""
    checks = dict.fromkeys(check for verdict in verdicts for check in verdict.checks)
    groups: dict[str, list[Verdict]] = {}
    for verdict in verdicts:
        for row in ("all", *verdict.rows):
            groups.setdefault(row, []).append(verdict)

    def share(group: list[Verdict], check: str) -> float | None:
        passed = [verdict.checks[check] for verdict in group if check in verdict.checks]
        return sum(passed) / len(passed) if passed else None

    return [
        {"row": row, "cases": len(groups[row]), **{check: share(groups[row], check) for check in checks}}
        for row in sorted(groups, key=lambda row: (row != "all", row))
    ]


def between(rng: Generator, low: float, high: float) -> float:
    """A draw whose logarithm is uniform."""
    return low * (high / low) ** rng.random()


def rounded(number: float) -> float:
    """To three digits, as a user would write it."""
    return float(f"{number:.3g}")
