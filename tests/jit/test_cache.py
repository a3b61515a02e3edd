import errno
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from support import ROOT

HEAD = "import collections, enum\nimport numpy as np\nfrom desalloc_gym.jit.decorators import *\n"
DOUBLE = HEAD + "@entry\ndef run(x):\n    return 2 * x"


def was_cached(module):
    return not module.run.stats.cache_misses


@pytest.mark.parametrize(
    ("definition", "expression"),
    [
        ("X = {}", "X"),
        ("X = {}", "far.X"),
        ("X = {}", "sample.far.X"),
        ("X = {}", "[X for _ in range(1)][0]"),
        ("X = (0, (np.int32({}),))", "X[1][0]"),
        ("X = np.arange(2000) * (np.arange(2000) != 1000) + {} * (np.arange(2000) == 1000)", "X[1000]"),
        ("X = np.dtype([('a', 'i1', {})])", "np.zeros(1, X).itemsize"),
        ("X = collections.namedtuple('X', ['b a', 'a b'][{} % 2])", "X(1, 2).a"),
        ("class X(enum.IntEnum):\n    A = {}", "X.A.value"),
        ("@inlined\ndef X(n={}):\n    return n", "X()"),
        ("X = (lambda n: inlined(lambda: n))({})", "X()"),
        ("@routine\ndef X():\n    return {}", "X()"),
    ],
)
def test_a_change_to_anything_that_compiled_code_reads_compiles_it_again(load, definition, expression):
    imports = "import sample.far\nfrom sample import far\nfrom sample.far import X\n"
    near = f"{HEAD}{imports}@allocating\ndef step():\n    return {expression}"
    main = HEAD + "from sample.near import step\n@allocating\ndef run():\n    return step()"
    assert [load(main=main, near=near, far=HEAD + definition.format(n)).run() for n in (1, 2)] == [1, 2]


def test_reordering_the_fields_of_an_argument_compiles_again(load):
    main = HEAD + "from sample.far import Pair\n@entry\ndef run(pairs):\n    return pairs[0].a"
    for fields in ("a b", "b a"):
        module = load(main=main, far=f"{HEAD}Pair = collections.namedtuple('Pair', '{fields}')")
        assert module.run((module.Pair(a=1, b=2),)) == 1


def test_reordering_them_also_compiles_a_function_that_is_linked_late_again(load):
    imports = "from desalloc_gym.jit.decorators import separate\nfrom sample.far import Pair\n"
    step = "@separate\ndef step(pairs) -> int:\n    return pairs[0].a\n"
    main = f"{HEAD}{imports}{step}@entry\ndef run(pairs):\n    return step(pairs)"
    for fields in ("a b", "b a"):
        module = load(main=main, far=f"{HEAD}Pair = collections.namedtuple('Pair', '{fields}')")
        assert module.run((module.Pair(a=1, b=2),)) == 1


def test_comments_docstrings_and_unused_values_cost_no_compilation(load):
    main = HEAD + "from sample.far import step\n@entry\ndef run():\n    return step()"
    far = HEAD + "UNUSED = {0}\n{1}@inlined\ndef step():\n    'Version {0}.'\n    return 7"
    assert load(main=main, far=far.format(1, "")).run() == 7
    again = load(main="# A comment.\n" + main, far=far.format(2, "# Another.\n"))
    assert again.run() == 7 and was_cached(again)


def test_the_key_of_a_step_is_the_same_in_every_process():
    code = """if True:
        from desalloc_gym.envs.stepping import step_copies
        from desalloc_gym.jit.cache_key import cache_key
        print(cache_key(step_copies))"""
    from desalloc_gym.envs.stepping import step_copies
    from desalloc_gym.jit.cache_key import cache_key

    environment = os.environ | {"PYTHONHASHSEED": "1"}
    other = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert other.stdout.strip() == cache_key(step_copies), other.stderr


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:40] + bytes(len(data) - 40),
        lambda data: data.replace(b"\x7fELF", b"\x7fELK").replace(b"BC\xc0\xde", b"BC\0\0"),  # still a sound pickle
    ],
)
def test_a_damaged_file_is_compiled_again_and_replaced(load, tmp_path, damage):
    load(main=DOUBLE).run(1)
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    for cached in (False, True):
        module = load()
        assert module.run(4) == 8 and was_cached(module) == cached


def test_the_code_for_other_types_is_not_taken_under_the_wrong_name(load, tmp_path):
    module = load(main=DOUBLE)
    assert (module.run(1), module.run(0.25)) == (2, 0.5)
    first, second = (tmp_path / "cache").rglob("*.nbc")
    first.write_bytes(second.read_bytes())
    module = load()
    assert (module.run(1), module.run(0.25), module.run.stats.cache_misses.total()) == (2, 0.5, 1)


@pytest.mark.parametrize("fault", ["full disk", "no folder"])
def test_a_cache_that_cannot_be_written_is_mentioned_once_and_stops_nothing(load, tmp_path, monkeypatch, caplog, fault):
    def fill_up(path, data):
        path.write_text("the first bytes")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if fault == "full disk":
        monkeypatch.setattr(Path, "write_bytes", fill_up)
    else:
        (tmp_path / "cache").touch()  # a file in its place stops even root from making the folder
    module = load(main=DOUBLE)
    assert (module.run(1), module.run(0.25)) == (2, 0.5)
    assert caplog.text.count("Set NUMBA_CACHE_DIR") == 1 and not list(tmp_path.rglob("*.nbc"))


def test_bounds_checks_reach_inner_functions_and_their_code_is_cached_apart(load, monkeypatch):
    main = """
        from desalloc_gym.jit.by_reference import by_reference
        from desalloc_gym.jit.decorators import entry, inlined, routine
        from typing import NamedTuple

        class State(NamedTuple):
            values: object

        @inlined
        def read(state, i):
            return state.values[i]

        @routine
        def middle(state, i):
            return read(state, i)

        @entry
        def run(state, i):
            return middle(by_reference(state), i)
    """
    values = np.arange(10)[:3]  # so that an unchecked read past its end is harmless
    for checked, cached in ((0, False), (1, False), (0, True), (1, True)):
        monkeypatch.setattr(numba.config, "BOUNDSCHECK", checked)
        module = load(main=main)
        assert module.run(module.State(values), np.uint32(2)) == 2 and was_cached(module) == cached
        if checked:
            with pytest.raises(IndexError):
                module.run(module.State(values), np.uint32(5))
        else:
            assert module.run(module.State(values), np.uint32(5)) == 5
