"""A damaged cache is rebuilt, and a user's damaged file is refused by name."""

import shutil

import numpy as np
import pytest
from bench.samples import SHOP, rank, untimed
from references.test_oracle import small_line

import desalloc_gym as dg
from desalloc_gym.agents.learned.loading import load_policy
from desalloc_gym.logs.public.fetching import public_log
from desalloc_gym.references import store
from desalloc_gym.util.storage import Cache, Damaged, read_arrays, write_arrays
from support import ROOT, needs_real_logs


def flipped(content, place, bit=0):
    return content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]


def damaged(content):
    """Cut short, empty, zeroed, two kinds of garbage, and with a wrong bit in the data and in an archive's index."""
    yield from (
        content[: len(content) // 2],
        b"",
        bytes(len(content)),
        np.random.default_rng(0).bytes(300),
        b"[" * 9999,
    )
    yield flipped(content, len(content) // 3)
    if b"PK\1\2" in content:
        yield flipped(content, content.rindex(b"PK\1\2") + 10, 6)  # names another method of compression


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DESALLOC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def shop(tmp_path):
    (tmp_path / "shop.toml").write_text(SHOP)
    return dg.load_scenario(tmp_path / "shop.toml")


def test_no_wrong_byte_anywhere_in_a_file_changes_what_is_read(tmp_path):
    arrays, refused = {"first": np.arange(12).reshape(3, 4), "second": np.array("text")}, 0
    write_arrays(path := tmp_path / "a.npz", arrays)
    content = path.read_bytes()
    for place in range(len(content)):
        path.write_bytes(flipped(content, place, 6))
        try:
            found = read_arrays(path)
        except Damaged:
            refused += 1
        else:
            assert {name: array.tolist() for name, array in found.items()} == {n: a.tolist() for n, a in arrays.items()}
    assert refused > len(content) / 2


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", objects=np.array([{}]))
    with pytest.raises(Damaged):
        read_arrays(tmp_path / "a.npz")


def test_a_result_is_not_recalled_under_another_version_or_key(cache):
    assert Cache("c", 1).get("a", lambda: {"x": [0.1]}) == Cache("c", 1).get("a", dict) == {"x": [0.1]}
    shutil.copy(cache / "c" / "a.npz", cache / "c" / "b.npz")
    assert (Cache("c", 2).recall("a"), Cache("c", 1).recall("b")) == (None, None)


def oracle(shop):
    return store.as_row(dg.best_static(small_line()))


def plan(shop):
    return store.plans(["plan"], lambda: {"plan": np.arange(300)})["plan"].tolist()


def tuned(shop):
    return dg.tune("functional-form", shop, seeds=2)


def prepared_log(shop):
    return public_log("inference").arrival.sum()


@pytest.mark.parametrize("find", [oracle, plan, tuned, pytest.param(prepared_log, marks=needs_real_logs)])
def test_a_damaged_cache_is_rebuilt(cache, shop, find, monkeypatch):
    monkeypatch.setattr("desalloc_gym.bench.tuning.search_options", lambda *arguments: {"step": 0.25})
    first = find(shop)
    (path,) = cache.rglob("*.npz")
    whole = {name: array.tobytes() for name, array in read_arrays(path).items()}
    for content in damaged(path.read_bytes()):
        path.write_bytes(content)
        assert find(shop) == first
        assert {name: array.tobytes() for name, array in read_arrays(path).items()} == whole


def test_damaged_episodes_are_run_again(shop, tmp_path):
    first = rank({"shop": shop}, [], tmp_path)
    paths = sorted(tmp_path.rglob("0-*.json"))
    for path, content in zip(paths, damaged(paths[-1].read_bytes()), strict=True):
        path.write_bytes(content)
    again = rank({"shop": shop}, [], tmp_path)
    assert (again.ran, untimed(again)) == (len(paths), untimed(first))


def test_a_damaged_policy_is_refused_and_left_as_it_is(tmp_path):
    original = next((ROOT / "tests" / "pinned" / "format-1" / "policies").rglob("seed-?.npz"))
    for content in damaged(original.read_bytes()):
        (path := tmp_path / original.name).write_bytes(content)
        with pytest.raises(ValueError, match=f"{original.name} is damaged"):
            load_policy(path)
        assert path.read_bytes() == content
