"""Time Warping (Panayiotou and Cassandras) and Marking (Martinelli et al. 2000) for any timed automaton.

A path reads named streams: one of lifetimes for each event, and one of outcomes for each random choice. The k-th time
that an event is scheduled, it takes the k-th value of its stream.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

from desalloc_gym.util.errors import whole_number

Choose = Callable[[Hashable], Any]


class Automaton(ABC):
    """A discrete-event system under one setting of its parameters. A state is any value that is never changed."""

    @abstractmethod
    def start(self) -> Any:
        """The state at time 0."""

    @abstractmethod
    def feasible(self, state: Any) -> Iterable[Hashable]:
        """The events that can happen in this state. Of two that are due at once, the first named happens first."""

    @abstractmethod
    def transition(self, state: Any, event: Any, choose: Choose) -> Any:
        """The state after the event. `choose(name)` gives the outcome of a random choice, named unlike any event.

        It must have no side effect: where an outcome is not yet known, it is interrupted and later called again.
        """

    def reward(self, state: Any, event: Any, following: Any) -> float:
        """What a transition earns."""
        return 0.0

    def rate(self, state: Any) -> float:
        """What a state earns per unit of time."""
        return 0.0

    def resumes(self, event: Any) -> bool:
        """Whether an event that stops being feasible keeps the rest of its lifetime for later, or is cancelled."""
        return False


class Step(NamedTuple):
    time: float
    event: Any
    choices: tuple[tuple[Hashable, Any], ...] = ()  # (name, outcome), in the order in which they were made
    state: Any = None  # after the event


class _Missing(Exception):
    """A stream has no further value yet."""


class Path:
    """A path under construction. It can stop for want of a value, and go on later."""

    def __init__(self, automaton: Automaton, *, keep_steps: bool = False) -> None:
        self.automaton, self.state = automaton, automaton.start()
        self.time = 0.0
        self.total = 0.0  # of rewards and rates
        self.scores: Counter[Hashable] = Counter()  # how often each event has happened
        self.waiting_for: Hashable | None = None  # the stream that it last found dry
        self.steps: list[Step] | None = [] if keep_steps else None
        self.unread: dict[Hashable, deque[Any]] = {}
        self._due: dict[Hashable, float] = {}
        self._suspended: dict[Hashable, float] = {}  # what is left of their lifetimes

    def __repr__(self) -> str:
        return f"<Path at {self.time:g} after {self.scores.total():,} events, in state {self.state!r:.60}>"

    @property
    def mean(self) -> float:
        """The total per unit of time; NaN before any time has passed."""
        return self.total / self.time if self.time else math.nan

    def advance(self, until: float = math.inf) -> None:
        """Go as far as the unread values allow, but not past `until`."""
        while self.step(until):
            pass

    def step(self, until: float = math.inf) -> Step | None:
        """Make the next event happen, if all that it needs is known and it is due by `until`."""
        self.waiting_for = None
        made: list[tuple[Hashable, Any]] = []

        def choose(name: Hashable) -> Any:
            made.append((name, self._read(name)))
            return made[-1][1]

        try:
            feasible = self._schedule()
            event = min(feasible, key=self._due.__getitem__, default=None)
            time = self._due[event] if feasible else math.inf
            if time > until or time == math.inf:
                self._pass_time(until if self.time < until < math.inf else self.time)
                return None
            following = self.automaton.transition(self.state, event, choose)
        except _Missing:
            for name, outcome in reversed(made):
                self.unread[name].appendleft(outcome)
            return None
        self._pass_time(time)
        self.total += self.automaton.reward(self.state, event, following)
        self.state = following
        self.scores[event] += 1
        del self._due[event]
        step = Step(time, event, tuple(made), following)
        if self.steps is not None:
            self.steps.append(step)
        return step

    def _schedule(self) -> list[Hashable]:
        """Give a due time to exactly the feasible events."""
        feasible = list(self.automaton.feasible(self.state))
        for event in self._due.keys() - feasible:
            left = self._due.pop(event) - self.time
            if self.automaton.resumes(event):
                self._suspended[event] = left
        for event in feasible:
            if event not in self._due:
                lifetime = self._suspended.pop(event) if event in self._suspended else self._read(event)
                if not (isinstance(lifetime, Real) and float(lifetime) >= 0):
                    raise ValueError(f"a lifetime of {event!r} must be a number from 0, not {lifetime!r:.60}")
                self._due[event] = self.time + float(lifetime)
        return feasible

    def _read(self, name: Hashable) -> Any:
        if not self.unread.get(name):
            self.waiting_for = name
            raise _Missing
        return self.unread[name].popleft()

    def _pass_time(self, time: float) -> None:
        self.total += self.automaton.rate(self.state) * (time - self.time)
        self.time = time


class TimeWarping:
    """Paths under other parameters, each of which goes on as soon as the value that it waits for is observed.

    Args:
        automata: The alternatives, under keys of your choice. `paths` and `dropped` have the same keys.
        backlog: The most unread values that a path keeps of a stream. Older ones are counted in `dropped`. If values
            are independent, such a path is still a run of its automaton.
        keep_steps: Whether each path keeps its `steps`.
    """

    def __init__(self, automata: Mapping[Any, Automaton], *, backlog: int = 100_000, keep_steps: bool = False) -> None:
        if not isinstance(automata, Mapping):
            raise ValueError(f"automata must be a dict, with a key of your choice for each; got {automata!r:.60}")
        self.backlog = whole_number("backlog", backlog)
        self.paths = {key: Path(automaton, keep_steps=keep_steps) for key, automaton in automata.items()}
        self.dropped: Counter[Any] = Counter()  # by key
        for path in self.paths.values():
            path.advance()

    def observe(self, name: Hashable, value: Any) -> None:
        """Take in the lifetime of an event that has just happened, or the outcome of a choice."""
        for key, path in self.paths.items():
            unread = path.unread.setdefault(name, deque())
            unread.append(value)
            if path.waiting_for == name:
                path.advance()
            if len(unread) > self.backlog:
                unread.popleft()
                self.dropped[key] += 1


def marking(
    automaton: Automaton,
    inputs: Mapping[Any, Iterable[Any]] | Iterable[tuple[Hashable, Any]],
    *,
    until: float = math.inf,
    keep_steps: bool = False,
) -> Path:
    """The longest path that recorded inputs determine.

    Args:
        automaton: The system, under the parameters to try.
        inputs: A list of values for each name, or (name, value) pairs.
        until: The time at which to stop, if the inputs last that long.
        keep_steps: Whether the path keeps its `steps`.

    Returns:
        A path, with its `state` and `time`, the `total` earned and its `mean` per unit of time, the count of each event
        in `scores`, and in `waiting_for` the stream that ran out.
    """
    path = Path(automaton, keep_steps=keep_steps)
    if isinstance(inputs, Mapping):
        inputs = ((name, value) for name, values in inputs.items() for value in values)
    for name, value in inputs:
        path.unread.setdefault(name, deque()).append(value)
    path.advance(until)
    return path


def sample_path(
    automaton: Automaton, draws: Mapping[Any, Callable[[], Any]], until: float = math.inf
) -> Iterator[Step]:
    """Simulate. `draws[name]()` gives the next lifetime of an event, or the next outcome of a choice."""
    path = Path(automaton)
    while True:
        if step := path.step(until):
            yield step
        elif (name := path.waiting_for) is None:
            return
        elif name in draws:
            path.unread.setdefault(name, deque()).append(draws[name]())
        else:
            raise ValueError(f"draws has no function for {name!r}, which the automaton needs in {path.state!r:.60}")


def observed_inputs(automaton: Automaton, steps: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Hashable, Any]]:
    """The (name, value) pairs that a system reveals as it runs. A step is (time, event), or (time, event, choices)."""
    state, now = automaton.start(), 0.0
    since = dict.fromkeys(automaton.feasible(state), 0.0)
    ages: dict[Hashable, float] = {}  # of the events that were interrupted
    for row, (time, event, choices, _) in enumerate(Step(*step) for step in steps):
        if not time >= now:
            raise ValueError(f"step {row}: times must not fall, but {time!r} follows {now!r}")
        if event not in since:
            raise ValueError(f"step {row}: {event!r} is not feasible in {state!r:.60}")
        choices = tuple(choices.items() if isinstance(choices, Mapping) else choices)
        state, now = automaton.transition(state, event, _chooser(choices, row)), time
        yield event, now - since.pop(event) + ages.pop(event, 0.0)
        yield from choices
        feasible = list(automaton.feasible(state))
        for other in since.keys() - feasible:
            if not automaton.resumes(other):  # leaving it out would keep only the short lifetimes
                raise ValueError(
                    f"step {row} cancels {other!r}, so its lifetime cannot be observed; "
                    "let the automaton resume it, or supply the lifetimes yourself"
                )
            ages[other] = ages.get(other, 0.0) + now - since[other]
        since = {other: since.get(other, now) for other in feasible}


def _chooser(choices: Iterable[tuple[Hashable, Any]], row: int) -> Choose:
    left = list(choices)

    def choose(name: Hashable) -> Any:
        for position, (known, _) in enumerate(left):
            if known == name:
                return left.pop(position)[1]
        raise ValueError(f"step {row}: its choices must give the outcome of {name!r}")

    return choose
