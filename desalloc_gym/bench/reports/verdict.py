"""The first screen: who leads and by how much, in sentences, and in bars for the terminal."""

from collections import Counter

from desalloc_gym.bench.leaders import OWN, RIVALS, Contender, Contest, Headroom, controllers, entrant, role
from desalloc_gym.bench.reports.naming import labels, marks
from desalloc_gym.report import Table, listed

NOUNS = {"rule": "rule", "learned": "learned policy", "published": "published controller"}
REFERENCES = {
    "oracle": "is told the regime",
    "optimal": "is told the regime",
    "best-static": "is the best fixed allocation in hindsight",
    "hindsight": "knows the future",
}
OWN_SHOWN = 6  # bars for the user's own agents
BAR, LONGEST_NAME = 25, 26  # characters


def title(contest: Contest) -> str:
    if len(contest.tasks) == 1:
        return contest.tasks[0].task
    if contest.suite in (None, "other"):
        return f"{'the other' if contest.suite else 'these'} {len(contest.tasks)} tasks"
    return f"the {contest.suite} suite"


def sentences(contest: Contest) -> tuple[str, str]:
    """Who leads, and then how the others do, which may be empty."""
    if not contest.contenders:
        return f"On {title(contest)}, no controller has a score on every task, so none leads.", _left_out(contest)
    headroom = _headroom(contest, contest.headroom) if contest.headroom else ""
    others = [_best_of_kinds(contest), _own(contest), headroom, _left_out(contest), _memorised(contest)]
    return f"On {title(contest)}, {_lead(contest)}", " ".join(filter(None, others))


def _lead(contest: Contest) -> str:
    (first, *tied), behind = contest.leaders, contest.runner_up
    if first.score <= 0:
        return f"no controller gains on never moving. The closest is {_scored(first)}."
    if tied and first.interval is None and not all(task.scenario.deterministic for task in contest.tasks):
        return f"{_name(first)} scores most, {first.score:.2f}, but one seed tells no agents apart."
    if tied:
        text = f"{listed(map(_scored, contest.leaders), 3)} share the lead: they cannot be told apart."
        text += f" Next, {_gap(first, behind)} behind, is {_name(behind)}." if behind else ""
    elif behind:
        text = f"{_name(first)} leads with {first.score:.2f}, and is {_gap(first, behind)} ahead of {_name(behind)}."
    else:
        text = f"{_name(first)} scores {first.score:.2f}."
    return text + " That gain on never moving is within the noise." * bool(first.interval and first.interval[0] <= 0)


def _best_of_kinds(contest: Contest) -> str:
    best = {each.kind: each for each in contest.contenders}
    if len(best) == 1 and len(contest.contenders[0].agents) == 1:
        return ""
    return " ".join(
        f"Best {NOUNS[kind]}: {listed(own.agents, 4)}{', by task' * (len(own.agents) > 1)} ({own.score:z.2f})."
        for kind in RIVALS
        if (own := best.get(kind))
    )


def _own(contest: Contest) -> str:
    """The best of the user's agents, if the first sentence does not name it."""
    first, own = contest.contenders[0], next((each for each in contest.contenders if each.kind in OWN), None)
    if own is None or first.score <= 0 or own in (*contest.leaders, contest.runner_up):
        return ""
    return f"{_scored(own)} is {_gap(first, own)} behind the lead."


def _headroom(contest: Contest, headroom: Headroom) -> str:
    ceiling, best, apart = headroom
    text = f"The informed ceiling, {listed(ceiling.agents)}, scores {ceiling.score:z.2f}"
    if len(ceiling.rows) < len(contest.tasks):
        where = listed((row.task for row in ceiling.rows), 2)
        text += f" on {where}, where {_name(best)} scores {best.score:z.2f}"
    if ceiling.score <= best.score:
        return f"{text}. It is {'beaten' if apart else 'matched'}, so nothing is left to win up to it."
    return f"{text}, so {_gap(ceiling, best)} is left to win{'' if apart else ', which is within the noise'}."


def _left_out(contest: Contest) -> str:
    """The user's agents and the kinds of rival that are missing from the picture."""
    scored = Counter(key for task in contest.tasks for key in {*map(entrant, controllers(task))})
    failed = [row for task in contest.tasks for row in task.rows if row.status == "failed" and role(row) in OWN]
    count, names = len(contest.tasks), labels(contest.tasks)
    partial = [
        f"{names[agent] if agent else f'the best {NOUNS[kind]}'} (on {scored[kind, agent]} of {count})"
        for kind, agent in sorted({*scored, *map(entrant, failed)}, key=lambda key: (key[0] not in OWN, key))
        if scored[kind, agent] < count
    ]
    return f"Not compared, for lack of a score on every task: {listed(partial)}." * bool(partial)


def _memorised(contest: Contest) -> str:
    memorised = contest.suite == "headline" and "timetable" in contest.contenders[0].agents
    return "The rule timetable has memorised when this traffic changes; on core it cannot." * memorised


def _name(contender: Contender) -> str:
    if len(contender.agents) > 1:
        return f"the best {NOUNS[contender.kind]} of each task"
    return contender.agents[0] + marks(contender.rows)


def _scored(contender: Contender) -> str:
    return f"{_name(contender)} ({contender.score:z.2f})"


def _gap(ahead: Contender, behind: Contender) -> str:
    """The difference of the scores as they are shown, unless that hides it."""
    shown = round(ahead.score, 2) - round(behind.score, 2)
    return f"{shown:.2f}" if shown else f"{ahead.score - behind.score:.1g}"


def pictured(contest: Contest) -> list[Contender]:
    """The contenders, best first, and below them the ceiling if it ran on every task."""
    hidden = [each for each in contest.contenders if each.kind in OWN][OWN_SHOWN:]
    shown = [each for each in contest.contenders if each not in hidden]
    headroom = contest.headroom
    return [*shown, headroom.ceiling] if headroom and len(headroom.ceiling.rows) == len(contest.tasks) else shown


def short_name(contest: Contest, contender: Contender) -> str:
    """Such as "hpa +2", for a kind whose best agent is another on some tasks."""
    first, *more = contender.agents
    name = first if contender.kind == "informed" else labels(contest.tasks)[first]
    return name + (f" +{len(more)}" if more else "")


def scale(contest: Contest) -> str:
    """What the figures of the picture mean."""
    references = {task.reference for task in contest.tasks}
    one = "each task's informed reference"
    if len(references) == 1:
        one = f"{(reference := references.pop())}, which {REFERENCES[reference]}"
    figure = "Mean score" if len(contest.tasks) == 1 else "Interquartile mean of the scores"
    text = f"{figure}, with its 95% interval. 0 is never moving, and 1 is {one}."
    if any(len(each.agents) > 1 for each in contest.contenders):
        text += " With +, a kind's best agent is picked for each task after the fact, which flatters it."
    return text


def bars(contest: Contest) -> Table:
    """The picture, for a terminal of 80 columns."""
    rows = []
    for each in pictured(contest):
        name = short_name(contest, each)
        name = name if len(name) <= LONGEST_NAME else f"...{name[3 - LONGEST_NAME :]}"  # a path ends with what matters
        bar = ("░" if each.kind == "informed" else "█") * round(BAR * min(each.score, 1.0))
        reach = each.interval and f" ± {max(abs(end - each.score) for end in each.interval):.2f}"
        rows.append([each.kind, name, bar, f"{each.score:z.2f}{reach or ''}"])
    headings = ["", "", f"0{'.' * (BAR - 2)}1", ""]
    return Table(headings, rows, notes=[scale(contest)] * bool(rows), text_columns=[0, 1, 2])
