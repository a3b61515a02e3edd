"""Errors that say which field or option is wrong, and what to write instead."""

import difflib
import dis
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path


class ScenarioError(ValueError):
    """A scenario cannot be used. The message names the file and the field."""


class NotApplicable(ValueError):
    """A method does not suit a task. The message says why."""


class NoExactAnswer(ValueError):
    """There is neither a formula nor a Markov chain within the limits. The message says why."""


class NoAnswer(ValueError):
    """A sound question has no answer. The message names the cause, and `nearest` has the best that can be had."""

    def __init__(self, cause: str, nearest: Mapping[str, object] | None = None) -> None:
        super().__init__(cause)
        self.cause, self.nearest = cause, dict(nearest or {})

    def to_dict(self) -> dict[str, object]:
        return {"answer": None, "cause": self.cause, "nearest": self.nearest}


class FieldError(ValueError):
    """A fault in one field. The reader adds the file's name."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(f"{field}: {problem}" if field else problem)


class MissingExtra(ImportError, ValueError):
    """An optional dependency is not installed. As a `ValueError`, the commands report it as a user's mistake."""


def require(extra: str, modules: list[str], need: str) -> None:
    """Raise `MissingExtra`, saying `need` and the remedy, unless the modules are installed. None is imported."""
    if not all(map(find_spec, modules)):
        raise MissingExtra(f'{need}; run: pip install "desalloc-gym[{extra}]"')  # pip finds it among those installed


def is_refusal(error: BaseException) -> bool:
    """Whether one of our `raise` statements made this error. Any other is a fault in the code."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None:
        return False
    module = trace.tb_frame.f_globals.get("__package__") or ""
    ours = module.startswith("desalloc_gym") or Path(trace.tb_frame.f_code.co_filename).parent.name == "scripts"
    return ours and dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a name that is not among `choices`."""
    by_case = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(word.lower(), by_case, n=1, cutoff=0.7):
        return f"did you mean {by_case[close[0]]!r}?"
    names = list(by_case.values())
    if not names:
        return "none is defined"
    return f"choose from {', '.join(names[:20])}{', …' if len(names) > 20 else ''}"


def refuse_unknown(owner: str, options: Iterable[str], known: Sequence[str]) -> None:
    for option in options:
        if option not in known:
            raise ValueError(f"{owner} has no option {option!r}; {suggest(option, known)}")


def whole_number(option: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{option} must be a whole number from {least}, not {value!r}")
    return int(value)


class Names:
    """Positions of the names in a table. A reference may differ in letter case."""

    def __init__(self, kind: str, names: Iterable[str]) -> None:
        self.kind = kind
        self.names = tuple(names)
        self._exact = {name: position for position, name in enumerate(self.names)}
        self._folded = {name.casefold(): position for position, name in enumerate(self.names)}

    def find(self, name: str, field: str) -> int:
        position = self._exact.get(name, self._folded.get(name.strip().casefold()))
        if position is None:
            raise FieldError(field, f"there is no {self.kind} {name!r}; {suggest(name, self.names)}")
        return position
