import errno
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from bench.samples import rank, row, untimed, write_hold, write_restless

from desalloc_gym.bench import leaderboard as running
from desalloc_gym.bench.runner import episode_requests
from desalloc_gym.bench.runner.store import Store
from desalloc_gym.bench.runner.versions import source_hash, versions
from desalloc_gym.util.package import PACKAGE


def test_a_second_run_reuses_every_episode_and_more_seeds_add_to_them(shop, out):
    first, again, more = (rank(shop, ["random"], out, seeds=seeds) for seeds in (3, 3, 4))
    assert [(leaderboard.ran, leaderboard.reused) for leaderboard in (first, again, more)] == [(9, 0), (0, 9), (3, 9)]
    assert again.tasks[0].rows == first.tasks[0].rows


def test_an_episode_is_stored_with_the_versions_the_scenarios_hash_and_the_settings(shop, out):
    leaderboard = rank(shop, ["twa-descent"], out, seeds=1)
    pairing = leaderboard.tasks[0].finished["twa-descent"].pairing
    stored = json.loads((out / "episodes" / pairing.key / "0-1000000000.json").read_text())
    assert (stored["format"], stored["versions"], stored["scenario"]) == (1, versions(), pairing.scenario.fingerprint)
    assert stored["agent"]["target"] == "twa-descent"


def test_a_changed_scenario_is_run_again_and_a_new_comment_is_not(shop, out):
    rank(shop, [], out)
    shop.write_text(shop.read_text() + "# a comment")
    assert rank(shop, [], out).ran == 0
    shop.write_text(shop.read_text().replace("1.1", "1.2"))
    assert rank(shop, [], out).reused == 0


def test_a_changed_log_is_run_again_though_its_scenario_file_is_the_same(shop, out):
    control = shop.read_text().split("[sources")[0]
    shop.write_text(control + '[sources.jobs]\nlog = { file = "jobs.csv" }\n[stations]\na.slots = 1\nb.slots = 7')
    reused = []
    for duration in (5, 5, 6):
        shop.with_name("jobs.csv").write_text(f"time,station,duration\n1,a,{duration}\n2,b,1\n")
        reused.append(rank(shop, [], out).reused)
    assert reused == [0, 2, 0]


@pytest.mark.parametrize(
    ("name", "old", "new"), [("restless.py", "(7)", "(8)"), ("tally.py", "[]", "[1]"), ("weight.txt", "3", "4")]
)
def test_a_change_to_any_file_of_an_agent_runs_it_again(shop, out, tmp_path, name, old, new):
    agent, path = write_restless(tmp_path / "lab"), tmp_path / "lab" / name
    before, stamp = rank(shop, [agent], out), path.stat()
    assert rank(shop, [agent], out).ran == 0
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    after = rank(shop, [agent], out)
    assert after.ran == 3
    assert row(after, agent).objective != row(before, agent).objective


def test_a_file_first_read_late_in_an_episode_counts_too(shop, out, tmp_path):
    late = "json.loads(Path('late.json').read_text()) if info['time'] > 500 else [1, 7]"
    agent = write_hold(tmp_path / "mine.py", late, "import json; from pathlib import Path")
    moves = []
    for units in ("[4, 4]", "[4, 4]", "[5, 3]"):
        (tmp_path / "late.json").write_text(units)
        leaderboard = rank(shop, [agent], out)
        moves.append((leaderboard.ran, row(leaderboard, agent).moves))
    assert moves == [(9, 3), (0, 3), (3, 4)]


def test_a_declared_file_counts_though_python_never_opens_it(shop, out, tmp_path):
    agent = write_hold(tmp_path / "mine.py", "[6, 2]\n\n    files = ['net.onnx']")
    ran = []
    for weights in "aab":
        (tmp_path / "net.onnx").write_text(weights)
        ran.append(rank(shop, [agent], out).ran)
    assert ran == [9, 0, 3]


def test_an_edit_in_mid_run_does_not_mix_two_agents(shop, out, tmp_path):
    agent = write_hold(tmp_path / "mine.py")

    def edit(what, done, total):
        if what == "Running episodes":
            write_hold(tmp_path / "mine.py", "[3, 5]")

    assert row(rank(shop, [agent], out, progress=edit), agent).moves == 5
    assert row(rank(shop, [agent], out), agent).moves == 2


def test_changed_source_runs_everything_again(shop, out, monkeypatch):
    rank(shop, [], out)
    monkeypatch.setattr(episode_requests, "versions", lambda learning=False: versions(learning) | {"source": "edited"})
    assert rank(shop, [], out).reused == 0


def test_the_source_hash_sees_code_and_data_behind_links_but_not_caches(tmp_path):
    package, agents = tmp_path / "package", tmp_path / "agents"
    (package / "__pycache__").mkdir(parents=True)
    agents.mkdir()
    (package / "agents").symlink_to(agents)
    hashes = []
    for path in (package / "a.py", agents / "weights.npz", package / "__pycache__" / "a.nbi"):
        path.write_text("new")
        hashes.append(source_hash(package))
    assert hashes[0] != hashes[1] == hashes[2]
    assert (PACKAGE / "agents" / "base.py").exists()


def test_a_damaged_or_misplaced_episode_is_run_again(shop, out):
    first = rank(shop, ["random"], out)
    cut, altered, foreign, emptied, kept, *_ = sorted(out.rglob("0-*.json"))
    cut.write_text(cut.read_text()[:40])
    altered.write_text(altered.read_text().replace('"objective": 0', '"objective": 1'))
    foreign.write_text(kept.read_text())
    emptied.write_text("[]")
    again = rank(shop, ["random"], out)
    assert (again.ran, untimed(again)) == (4, untimed(first))


def fill_disk_after(files, monkeypatch):
    room = iter(range(files))

    def fsync(descriptor):
        if next(room, None) is None:
            os.ftruncate(descriptor, 5)
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_full_disk_keeps_the_stored_episodes_and_the_run_resumes(shop, out, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*repeat the command"):
        fill_disk_after(4, patch)
        rank(shop, ["random"], out)
    assert len([path for path in out.rglob("*") if path.is_file()]) == 4
    resumed = rank(shop, ["random"], out)
    assert (resumed.reused, resumed.ran) == (4, 5)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("index.html", "<p>My site", "is not from a leaderboard"),
        ("leaderboard.json", '{"alice": 3}', "is not from a leaderboard"),
        ("leaderboard.json", '{"format": 2, "rows": []}', "upgrade desalloc-gym"),
    ],
)
def test_a_users_own_files_and_newer_results_are_not_replaced(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        Store(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_a_full_disk_leaves_all_the_earlier_reports(out, monkeypatch):
    Store(out).publish({"a": "old", "b": "old"})
    fill_disk_after(1, monkeypatch)
    with pytest.raises(OSError, match="b: cannot be written"):
        Store(out).publish({"a": "new", "b": "new"})
    assert {path.name: path.read_text() for path in out.iterdir() if path.is_file()} == {"a": "old", "b": "old"}


def test_a_users_file_under_the_name_of_a_newer_report_is_not_replaced(out):
    Store(out).publish({"leaderboard.json": json.dumps({"format": 1, "rows": []}), "scores.csv": "mine"})
    with pytest.raises(ValueError, match=r"scores\.csv is not from a leaderboard"):
        Store(out)
    (out / "leaderboard.json").write_text(json.dumps({"format": 1, "rows": [], "files": ["scores.csv"]}))
    Store(out)


def test_reports_published_at_once_all_come_from_one_run(out):
    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            list(pool.map(lambda text: Store(out).publish(dict.fromkeys("abcdefgh", text)), "1234"))
            assert len({(out / name).read_text() for name in "abcdefgh"}) == 1


def test_episodes_are_not_kept_if_the_package_changes_under_them(shop, out, monkeypatch):
    monkeypatch.setattr(running, "source_hash", lambda package: "edited")
    with pytest.raises(OSError, match="changed during the run"):
        rank(shop, [], out)
    assert not list(out.rglob("*.json"))


def test_an_agent_runs_again_when_a_variable_that_it_names_or_an_installed_package_changes(shop, out, monkeypatch):
    agent = write_hold(shop.with_name("mine.py"), "[UNITS, 8 - UNITS]", "import os; UNITS = int(os.getenv('UNITS', 6))")
    rank(shop, [agent], out, seeds=1)
    monkeypatch.setenv("UNRELATED", "1")
    assert rank(shop, [agent], out, seeds=1).ran == 0
    monkeypatch.setenv("UNITS", "1")
    assert row(rank(shop, [agent], out, seeds=1), agent).moves == 0  # which is the start
    (shop.parent / "site" / "helper-2.0.dist-info").mkdir(parents=True)
    monkeypatch.syspath_prepend(shop.parent / "site")
    assert rank(shop, [agent], out, seeds=1).ran == 1
