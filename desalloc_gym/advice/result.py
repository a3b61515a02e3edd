"""The advice, and the forms in which it is handed over."""

from collections.abc import Iterator
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from desalloc_gym.advice.check import check_section
from desalloc_gym.advice.document import FORMAT, Document, Plot, Section, warned
from desalloc_gym.advice.findings import Findings
from desalloc_gym.advice.wording import Wording
from desalloc_gym.sim.fast.multi_server import UNLIMITED

PLOTTED = 24  # stations; the table has them all


class Advice(Findings, Document):
    title = "Advice on a fixed allocation"

    def sections(self) -> list[Section]:
        words, verdict = Wording(self), self.reallocation
        current = self.question.spell("current")
        lacking = (
            "it shows no losses or waits" if self.current else f"that needs {current}, and a log with losses or waits"
        )
        key = "A dot is the advice" + ", and a square the current allocation" * bool(self.current) + "."
        key += f" These are the {PLOTTED} stations with the most jobs." * (len(self.curves) > PLOTTED)
        return [
            Section(lines=words.headline(), tables=[words.stations()], tone="lead"),
            warned(self.warnings),
            check_section(self.check, words.clock, lacking),
            Section("How sure is it?", words.confidence()),
            Section("Would an autoscaler do better?", words.autoscaling(), [words.autoscalers()])
            if self.autoscaling
            else Section(
                "Would reallocating pay?",
                words.reallocation(),
                [words.trials()],
                plots=self._trials if verdict.trials else None,
            ),
            *[Section("The best at each budget", tables=[words.frontier()])] * bool(self.frontier),
            Section(f"Each station against its {self.question.resource}", [key], plots=self._stations, printed=False),
            words.reading(),
        ]

    def _stations(self) -> Iterator[Plot]:
        from desalloc_gym.advice.plots import station_plots  # Matplotlib takes long to import

        return station_plots(self, PLOTTED)

    def _trials(self) -> Iterator[Plot]:
        from desalloc_gym.advice.plots import trial_plots

        return trial_plots(self)

    def to_dict(self) -> dict[str, Any]:
        """What `desalloc advise --json` prints."""
        question = self.question
        fixed = [None if units == UNLIMITED else units for units in question.fixed.tolist()]
        return {
            "format": FORMAT,
            **{key: getattr(self, key) for key in ("allocation", "jobs", "lost", "loss", "wait", "service_level")},
            **{key: getattr(question, key) for key in ("resource", "budget", "max_loss", "max_wait", "jobs_per_unit")},
            question.fixed_resource: dict(zip(self.allocation, fixed, strict=True)),
            "current": self.current and asdict(self.current),
            "confidence": self.confidence and asdict(self.confidence),
            **{key: getattr(self, key) and asdict(getattr(self, key)) for key in ("check", "one_more", "autoscaling")},
            "frontier": [{"budget": sum(row.allocation.values()), **asdict(row)} for row in self.frontier],
            "within": question.within,
            "patience": self.replayed.patience_summary() if question.impatient else None,
            "reallocation": asdict(self.reallocation),
            "curves": {name: vars(curve) for name, curve in self.curves.items()},
            **{key: getattr(self, key) for key in ("columns", "notes", "warnings")},
        }

    def write_scenario(self, path: str | PathLike[str], interval: float | None = None) -> tuple[Path, Path, Path]:
        """Write a scenario fitted to the log, one that replays it, and its jobs. Returns the three paths."""
        from desalloc_gym.advice.scenarios import write_scenarios

        interval = self.question.interval or self.reallocation.interval if interval is None else interval
        units = np.array(list(self.allocation.values()))
        return write_scenarios(self.log, self.replayed, self.question, units, Path(path), interval)
