"""A `separate` function is compiled when a call reaches it, and not before."""

import numpy as np
import pytest

from desalloc_gym.jit.decorators import entry, separate


@separate
def total(numbers) -> float:
    result = 0.0
    for i in range(len(numbers)):
        result += numbers[i]
    return result


@separate
def interrupted(number) -> int:
    return number + 1


@entry
def branch(numbers, which):
    return total(numbers) if which == 1 else float(interrupted(which)) if which == 2 else -1.0


def test_only_the_branch_that_is_taken_is_compiled():
    assert branch(np.arange(4.0), 0) == -1 and not total.dispatcher.signatures
    assert branch(np.arange(4.0), 1) == 6 and len(total.dispatcher.signatures) == 1


def test_ctrl_c_during_a_compilation_reaches_the_caller_and_the_next_call_works(monkeypatch):
    def stop(signature):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(interrupted.dispatcher, "compile", stop)
        with pytest.raises(KeyboardInterrupt):
            branch(np.zeros(1), 2)
    assert branch(np.zeros(1), 2) == 3
