"""The public interface, as facts of one line each. A program may rely on any of them."""

import inspect
import re
import typing

import typer

import desalloc_gym as dg
from desalloc_gym import wrappers
from desalloc_gym.envs.allocation import AllocationEnv
from desalloc_gym.envs.vector import AllocationVectorEnv
from desalloc_gym.registry import SHIPPED_AGENTS, find_agent
from desalloc_gym.scripts.cli import COMMANDS, app_with
from desalloc_gym.search.question import Options
from support import ROOT

REQUIRED = " is required"  # the one kind of fact that may go, and may not be added to what exists
NOT_BUILT_BY_USERS = ("Answer", "Record", "Scenario")


def facts():
    found = [*_parameters("gym.make", AllocationEnv, 0), *_parameters("gym.make_vec", AllocationVectorEnv, 0)]
    found += [*_parameters("env.fork", AllocationEnv.fork), f"env.{AllocationEnv.task.fget.__name__}"]
    for name in dg.__all__:
        found += _public(name, getattr(dg, name))
    for name, kind in typing.get_type_hints(Options).items():  # the question, which both take as `**options`
        for title in ("optimize", "advise"):
            found += [f"{title}: {name}", *[f"{title}: {name} = False"] * (kind is bool)]
    for name in wrappers.__all__:
        found += _parameters(f"wrappers.{name}", getattr(wrappers, name).__init__)
    for name in SHIPPED_AGENTS:  # their defaults may be improved
        options = inspect.signature(find_agent(name)).parameters.values()
        found += [f"agent {name}", *(f"agent {name}: {o.name}" for o in options if o.default is not o.empty)]
    for name in COMMANDS:
        found += _command(name)
    return set(found)


def documented(fact):
    """A member of a class, or of what a function returns, is internal unless the manual names it."""
    member = re.match(r"(?:[A-Z]\w*|\w+\(\))\.(\w+)", fact)
    return not member or any(
        re.search(rf"[.`\[]{member[1]}\b|members: .*\b{member[1]}\b", page.read_text(encoding="utf-8"))
        for page in (ROOT / "docs").glob("*.md")
    )


def broken(pinned, present):
    """The pinned facts that no longer hold, and what a pinned call newly requires."""
    gone = {fact for fact in pinned - present if not fact.endswith(REQUIRED)}
    demanded = {fact for fact in present - pinned if fact.endswith(REQUIRED) and fact.split(":")[0] in pinned}
    return sorted(gone | demanded)


def _public(name, value):
    if not inspect.isclass(value):
        yield from _parameters(name, value)
        returned = inspect.signature(value).return_annotation
        for kind in _kinds(returned):
            if getattr(kind, "__name__", "") not in dg.__all__ or name == "optimize":
                yield from _members(f"{name}()", kind)
    elif issubclass(value, Exception):
        yield f"{name}, a ValueError" if issubclass(value, ValueError) else name
    else:
        yield from [name] if name in NOT_BUILT_BY_USERS else _parameters(name, value)
        yield from _members(name, value)


def _kinds(annotation):
    return [annotation, *(kind for part in typing.get_args(annotation) for kind in _kinds(part))]


def _members(owner, kind):
    ours = [base for base in getattr(kind, "__mro__", ()) if base.__module__.startswith("desalloc_gym")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    for name in (name for name in names if not name.startswith("_")):
        value, title = getattr(kind, name, None), f"{owner}.{name}"
        yield from _parameters(title, value) if inspect.isfunction(value) or inspect.ismethod(value) else [title]


def _parameters(title, function, positions=100):
    yield title
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, p in enumerate(parameters):
        if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            continue
        yield f"{title}: {p.name}"
        if p.kind is not p.KEYWORD_ONLY and position < positions:
            yield f"{title}: {p.name} comes at {position}"
        if p.default is p.empty:
            yield f"{title}: {p.name}{REQUIRED}"
        elif type(p.default) in (bool, int, float, str):
            yield f"{title}: {p.name} = {p.default!r}"


def _command(name):
    yield (title := f"desalloc {name}")
    parameters = typer.main.get_command(app_with([name])).commands[name].params
    arguments = [p for p in parameters if p.param_type_name == "argument"]
    for p in parameters:
        spellings = [f"argument {arguments.index(p) + 1}"] if p in arguments else [*p.opts, *p.secondary_opts]
        yield from (f"{title}: {spelling}" for spelling in spellings)
        if p.required:
            yield f"{title}: {spellings[0]}{REQUIRED}"
