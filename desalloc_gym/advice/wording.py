"""Advice on a fixed allocation as sentences and tables of text, for the terminal and the report alike."""

from desalloc_gym.advice.document import Clock, Section, Table, counted, figure, percent, reading
from desalloc_gym.advice.findings import Findings, Outcome
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.reallocation import WORTHWHILE
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.sim.fast.multi_server import UNLIMITED


def target_words(question: Question, clock: Clock) -> str:
    targets = [] if question.max_loss is None else [f"a loss of at most {percent(question.max_loss)}"]
    if question.max_wait is not None:
        targets.append(f"a mean wait of at most {clock.length(question.max_wait)}")
    if question.service_level is not None:
        targets.append(
            f"a start within {clock.length(question.within or 0.0)} for {percent(question.service_level)} of jobs"
        )
    return " and ".join(targets) + " at each station" * question.each_station + " in each period" * question.each_period


def patience_line(jobs: StationJobs, question: Question, clock: Clock) -> list[str]:
    if not (question.impatient and (patience := jobs.patience_summary())):
        return []
    gone, half = (jobs.gave_up > 0).sum(), clock.length(patience["median"])
    return [f"{gone:,} jobs gave up waiting. It is estimated that half of all jobs would do so within {half}."]


class Wording:
    def __init__(self, advice: Findings) -> None:
        self.advice, self.question, self.clock = advice, advice.question, Clock(advice.replayed.dated)
        self.time, self.length, question = self.clock.time, self.clock.length, advice.question
        self.measure = "in time" if question.within is not None else "wait" if question.by_wait else "loss"
        self.shown = ["loss", *["wait"] * question.waits, *["in time"] * (question.within is not None)]

    def reading(self) -> Section:
        advice, jobs = self.advice, self.advice.replayed
        what = f"{advice.jobs:,} jobs at {counted(len(jobs.stations), 'stations')}"
        assumed = self.assumptions(), *patience_line(jobs, self.question, self.clock)
        return reading(advice.log, what, self.length(jobs.span), advice.columns, advice.notes, *assumed)

    def assumptions(self) -> str:
        question, values = self.question, sorted(set(self.question.fixed.tolist()))
        words = ["unlimited" if value == UNLIMITED else f"{value:,}" for value in (values[0], values[-1])]
        amount = words[0] if len(values) == 1 else " to ".join(words)
        fixed = question.fixed_resource.removesuffix("s" * (values == [1]))
        each = f", and a unit holds {question.jobs_per_unit:,} jobs at once" * (question.jobs_per_unit > 1)
        return f"Each station has {amount} {fixed} (option {question.spell(question.fixed_resource)}){each}."

    def headline(self) -> list[str]:
        advice, question = self.advice, self.question
        if question.budget is not None:
            lead = f"The best split of {self._units(advice)}"
            lead += f" that serves {percent(question.floor)} at every station" if question.floor else ""
        else:
            lead = f"The smallest allocation with {target_words(question, self.clock)} has {self._units(advice)}, and"
        lines = [f"{lead} {self._result(advice)}."]
        if advice.current and advice.current.allocation == advice.allocation:
            lines.append("That is the current allocation.")
        elif advice.current:
            lines.append(f"The current allocation of {self._units(advice.current)} {self._result(advice.current)}.")
        enough = sum(max(c.enough, low) for c, low in zip(advice.curves.values(), question.low.tolist(), strict=True))
        if enough < sum(advice.allocation.values()):
            lines.append(f"On this log, {enough:,} would do as well.")
        elif more := advice.one_more:
            lines.append(f"With one more, the best split {self._result(more)}.")
        if best := advice.autoscaling and advice.autoscaling.best:
            lines.append(f"An autoscaler would do with {figure(best.units)} on average.")
        return lines

    def stations(self) -> Table:
        advice, shown = self.advice, self.shown
        current = advice.current if advice.current and advice.current.allocation != advice.allocation else None
        headings = ["station", "jobs", self.question.resource, *shown]
        headings += [f"{self.measure} with 1 less", "with 1 more", *["held-out range"] * bool(advice.confidence)]
        headings += ["current", *(f"current {measure}" for measure in shown)] if current else []
        rows = []
        for station, (name, curve) in enumerate(advice.curves.items()):
            units = advice.allocation[name]
            row = [name, f"{curve.jobs:,}", f"{units:,}", *self._cells(*curve.at(units))]
            row += [
                self._cells(*curve.at(n))[shown.index(self.measure)] if n in curve.units else ""
                for n in (units - 1, units + 1)
            ]
            if advice.confidence:
                others = [part.allocation[station] for part in advice.confidence.parts]
                row.append(f"{min(others):,}" + f" to {max(others):,}" * (max(others) > min(others)))
            if current:
                held = current.allocation[name]
                row += [f"{held:,}", *self._cells(*curve.at(held))]
            rows.append(row)
        return Table(headings, rows)

    def curves(self) -> Table:
        rows = [
            [name, f"{units:,}", f"{lost:,}", *self._cells(*curve.at(units))]
            for name, curve in self.advice.curves.items()
            for units, lost in zip(curve.units, curve.lost, strict=True)
        ]
        return Table(["station", self.question.resource, "lost", *self.shown], rows)

    def frontier(self) -> Table:
        rows = [
            [
                f"{sum(row.allocation.values()):,}",
                " ".join(map(str, row.allocation.values())),
                *self._cells(row.loss, row.wait, row.service_level),
            ]
            for row in self.advice.frontier
        ]
        return Table([self.question.resource, "allocation", *self.shown], rows)

    def autoscaling(self) -> list[str]:
        if (tried := self.advice.autoscaling) is None:
            return []
        fixed = figure(tried.fixed.units)
        verdict = f"None of hpa, kpa and adaptive is shown to beat the fixed {fixed} on this log."
        if best := tried.best:
            verdict = (
                f"Yes: {best.agent} meets the target with {figure(best.units)} on average, against the fixed {fixed}."
            )
        method = (
            f"Each decides every {self.length(tried.interval)}, and a new unit starts in "
            f"{self.length(self.question.startup or 0.0)}. Its setting is the most frugal that met the target on the "
            "first half of the log. The table is of the second half."
        )
        return [verdict, method]

    def autoscalers(self) -> Table:
        rows, tried = [], self.advice.autoscaling
        for own in (tried.fixed, *tried.agents) if tried else ():
            name, beats = ("the advice", "") if own.agent == "static" else (own.agent, "yes" if own.beats else "no")
            ends = " to ".join(map(percent, own.service_level_interval))
            rows.append([name, own.setting, figure(own.units), percent(own.service_level), ends, beats])
        return Table(["", "setting", f"mean {self.question.resource}", "in time", "95% interval", "beats it"], rows)

    def confidence(self) -> list[str]:
        sure = self.advice.confidence
        if sure is None:
            return ["The log is too short, or the target too close to the limit, to say how sure the advice is."]
        parts, by_wait, name = len(sure.parts), self.measure == "wait", self.measure.replace("in time", "service_level")
        show, mean, (low, high) = (
            self.length if by_wait else percent,
            getattr(sure, name),
            getattr(sure, f"{name}_interval"),
        )
        lines = [
            f"Each of {parts} parts of the log was held out in turn. The rest gave the same advice {sure.agreeing} of "
            f"{parts} times, and on the held-out parts its advice had a {name.replace('_', ' ')} of {show(mean)} "
            f"(95% interval {show(low)} to {show(high)})."
        ]
        if sure.meeting is not None:
            room = " To meet it more often, ask for a stricter one." * (sure.meeting < parts)
            lines.append(f"The target was met on {sure.meeting} of them.{room}")
        if sure.gain is not None and sure.gain_interval is not None:
            low, high = sure.gain_interval
            verdict = "a clear gain" if low > 0 else "clearly worse" if high < 0 else "no clear difference"
            what = "of the mean wait" if by_wait else "of the jobs"
            lines.append(
                f"Against the current allocation it saved {show(sure.gain)} {what} "
                f"({show(low)} to {show(high)}): {verdict}."
            )
        return lines

    def reallocation(self) -> list[str]:
        verdict = self.advice.reallocation
        if verdict.hindsight is None:
            return [f"Reallocating was not tried: {verdict.reason}."]
        best = next(trial for trial in verdict.trials if trial.interval == verdict.hindsight.interval)
        every, (low, high) = f"every {self.length(best.interval)}", best.gain_interval
        cut = f"{best.gain:z.0%} ({low:z.0%} to {high:z.0%})"
        saved = f"a controller that knows only the past cut the {self.measure} by {cut}"
        if verdict.pays:
            line = f"Reallocating {every} would pay, {self._moves()}: {saved}."
        elif best.gain >= WORTHWHILE:
            line = f"Reallocating {every} might pay, but the gain is too uneven to be sure: {saved}."
        else:
            line = (
                f"Reallocating is not shown to pay: at no interval did a controller that knows only the past cut the "
                f"{self.measure} by {WORTHWHILE:.0%}."
            )
        ahead = verdict.hindsight.gain
        change = f"{'cut' if ahead >= 0 else 'raised'} it by {abs(ahead):.0%}"
        return [line, f"In hindsight, shown the coming jobs {every}, it {change}. No real controller sees those."]

    def trials(self) -> Table:
        advice, verdict = self.advice, self.advice.reallocation
        labelled = [(self.time(trial.interval), trial) for trial in verdict.trials]
        labelled += (
            [(f"{self.time(verdict.hindsight.interval)}, in hindsight", verdict.hindsight)] if verdict.hindsight else []
        )
        rows = [[label, *self._cells(t.loss, t.wait, 0), f"{t.gain:+z.0%}", f"{t.moves:,}"] for label, t in labelled]
        fixed = ["never", *self._cells(advice.loss, advice.wait, 0), "", "0"]
        headings = ["reallocating every", *self.shown, f"{self.measure} saved", "units moved"]
        return Table(headings, [fixed, *rows] if rows else [])

    def _moves(self) -> str:
        startup, cost = self.question.startup, self.question.move_cost
        terms = [f"a start-up time of {self.length(startup)}"] if startup else []
        terms += [f"a cost of {cost:g} for each move"] if cost else []
        return f"after {' and '.join(terms)}" if terms else "if moves are free and instant"

    def _cells(self, loss: float, wait: float, level: float) -> list[str]:
        cells = {"loss": percent(loss), "wait": self.time(wait), "in time": percent(level)}
        return [cells[name] for name in self.shown]

    def _units(self, outcome: Outcome) -> str:
        total, per_unit = sum(outcome.allocation.values()), self.question.jobs_per_unit
        return f"{total:,} {self.question.resource.removesuffix('s' * (total == 1))}" + f" of {per_unit:,} jobs" * (
            per_unit > 1
        )

    def _result(self, outcome: Outcome) -> str:
        wait = f", with a mean wait of {self.length(outcome.wait)}" * self.question.waits
        if self.question.within is not None:
            lost = f", and loses {percent(outcome.loss)}" * (outcome.lost > 0)
            return f"starts {percent(outcome.service_level)} in time{wait}{lost}"
        return f"loses {outcome.lost:,} job{'s' * (outcome.lost != 1)} ({percent(outcome.loss)}){wait}"
