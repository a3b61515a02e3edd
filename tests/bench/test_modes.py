"""One process, local cores and a Dask cluster on loopback."""

import contextlib
import dataclasses
import json
import os
import shutil
import socket
import subprocess
import sys
import time

import dated_logs
import pytest
from bench.samples import in_a_script, rank, row, untimed, write_hold, write_restless

import desalloc_gym as dg
from desalloc_gym.bench.runner import cluster, episode_requests
from desalloc_gym.bench.runner.agent_specs import parse_agent
from desalloc_gym.util.seeds import agent_seed
from support import ROOT


@pytest.fixture
def agents(shop, tmp_path):
    failing = write_hold(tmp_path / "failing.py", "[6, 2] if self.seed < 10**9 + 2 else {}[self.seed]")
    dg.register_agent("from-a-script", in_a_script(units=5))
    return [write_restless(tmp_path / "lab"), failing, "random", "twa-descent", "from-a-script"]


@pytest.fixture
def dask(tmp_path_factory):
    """A scheduler's address, its process, and those of its two workers."""
    distributed = pytest.importorskip("distributed", reason="the extra `cluster` is not installed")
    home = tmp_path_factory.mktemp("dask")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    file = ["--scheduler-file", str(home / "scheduler.json")]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "DESALLOC_CACHE": str(home)}
    with contextlib.ExitStack() as stack:

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, *local, *file]
            process = stack.enter_context(subprocess.Popen(command, cwd=home, env=environment))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        workers = [start("worker", "--no-nanny", "--nthreads", str(threads)) for threads in (1, 2)]
        address = None
        while address is None:
            assert scheduler.poll() is None
            time.sleep(0.1)
            with contextlib.suppress(OSError, ValueError):
                address = json.loads((home / "scheduler.json").read_text())["address"]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, scheduler, workers


def test_local_cores_give_the_same_results_and_outlive_an_agent_that_kills_its_process(shop, tmp_path, agents):
    fatal = write_hold(
        tmp_path / "fatal.py", f"os._exit(9) if self.seed == {agent_seed(10**9 + 3)} else [6, 2]", "import os"
    )
    leaderboard = rank(shop, [fatal, *agents], tmp_path / "cores", seeds=4, processes=2)
    assert row(leaderboard, fatal).reason == "its process died with status 9 (seed 1000000003)"
    leaderboard.tasks[0].rows.remove(row(leaderboard, fatal))
    assert untimed(leaderboard) == untimed(rank(shop, agents, tmp_path / "alone", seeds=4))


def test_dask_gives_the_same_results_and_a_killed_worker_or_scheduler_loses_no_episode(shop, tmp_path, agents, dask):
    """The agent's files and the scenario's are deleted before the workers begin."""
    address, scheduler, workers = dask
    alone, scenario = rank(shop, agents, tmp_path / "alone", seeds=12), dg.load_scenario(shop)

    def interfere(what, done, total):
        if what != "Running episodes" and done == total - 1:
            shutil.rmtree(tmp_path / "lab")
            shop.unlink()
        if what == "Running episodes" and done == 3:
            workers[1].kill()

    leaderboard = rank({"shop": scenario}, agents, tmp_path / "dask", seeds=12, scheduler=address, progress=interfere)
    assert (workers[0].poll(), workers[1].wait(60) != 0) == (None, True)
    assert row(leaderboard, agents[0]).status == "ok"
    assert untimed(leaderboard) == untimed(alone)

    log = {"log": dg.load_scenario(dated_logs.write(tmp_path / "log"))}
    here = rank(log, ["hpa"], tmp_path / "here", seeds=2)
    shutil.rmtree(tmp_path / "log")
    assert untimed(rank(log, ["hpa"], tmp_path / "there", seeds=2, scheduler=address)) == untimed(here)

    def stop_scheduler(what, done, total):
        if what == "Running episodes" and done == 2:
            scheduler.kill()
            scheduler.wait()

    with pytest.raises(OSError, match="the scheduler was lost; repeat the command"):
        rank({"shop": scenario}, [], tmp_path / "cut", scheduler=address, progress=stop_scheduler)
    resumed = rank({"shop": scenario}, [], tmp_path / "cut")
    assert (resumed.reused, resumed.ran) == (2, 4)


def test_a_worker_with_other_source_refuses_the_episode(shop):
    pairing = episode_requests.prepare(parse_agent("static"), dg.load_scenario(shop), 1)
    foreign = dataclasses.replace(pairing, versions=pairing.versions | {"source": "other"})
    with pytest.raises(ValueError, match=r"a worker has source \w+, and this command has other"):
        episode_requests.perform(foreign.requests()[0])


def test_an_absent_scheduler_gets_a_plain_message(shop, out, monkeypatch):
    pytest.importorskip("distributed", reason="the extra `cluster` is not installed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as unanswered, pytest.raises(ValueError, match="no scheduler answered"):
        unanswered.bind(("127.0.0.1", 0))
        rank(shop, [], out, scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")


def test_an_episode_runs_on_one_thread_and_the_setting_is_put_back(shop, out, monkeypatch):
    monkeypatch.setenv("DESALLOC_THREADS", "5")
    threads = "[thread_count() * max(pool['num_threads'] for pool in threadpool_info()), 7]"
    imports = "from desalloc_gym.util.threads import thread_count; from threadpoolctl import threadpool_info"
    agent = write_hold(shop.with_name("mine.py"), threads, imports)
    assert row(rank(shop, [agent], out), agent).moves == 0
    assert os.environ["DESALLOC_THREADS"] == "5"
