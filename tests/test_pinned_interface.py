"""A program written against one release works with the later ones: names, options and flags are only ever added."""

import interface
import pins
import pytest

import desalloc_gym as dg

PINNED = set(pins.INTERFACE.read_text(encoding="utf-8").splitlines())


def test_nothing_public_is_removed_or_redefined():
    assert interface.broken(PINNED, interface.facts()) == []


def keeps_callers(task, allocation=None, *, regime=0, tolerance=0.1): ...
def renames(scenario, allocation, *, regime=0): ...
def reorders(allocation, task, *, regime=0): ...
def drops_an_option(task, allocation): ...
def changes_a_default(task, allocation, *, regime=1): ...
def requires_more(task, allocation, *, regime=0, tolerance): ...


@pytest.mark.parametrize("later", [keeps_callers, renames, reorders, drops_an_option, changes_a_default, requires_more])
def test_an_addition_passes_and_any_other_change_fails(later, monkeypatch):
    monkeypatch.setattr(dg, "exact", later)
    faults = [fact for fact in interface.broken(PINNED, interface.facts()) if fact.startswith("exact")]
    assert bool(faults) == (later is not keeps_callers)
