"""One process, local cores and a Dask cluster on loopback."""

import asyncio
import contextlib
import dataclasses
import json
import os
import re
import shlex
import shutil
import socket
import ssl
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


def documented(program):
    """The words of each line of the manual's recipes that starts this program."""
    recipes = (ROOT / "docs" / "scoring.md", ROOT / "examples" / "leaderboard.sbatch")
    text = "".join(path.read_text("utf-8") for path in recipes).replace("\\\n", "")
    return [shlex.split(line.rstrip("&")) for line in re.findall(rf"(?m)^(?:srun )?({program} .*)", text)]


def new_key(folder):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    subprocess.run(documented("openssl")[0], cwd=folder, check=True, capture_output=True)
    return folder / "cluster.pem"


@pytest.fixture
def dask(tmp_path_factory):
    """On loopback, as the manual starts them: a scheduler's address, key and process, and two workers' processes."""
    pytest.importorskip("distributed", reason="the extra `cluster` is not installed")
    key = new_key(home := tmp_path_factory.mktemp("dask"))
    exported = dict(word.split("=") for words in documented("export") for word in words[1:])
    environment = os.environ | exported | {"PYTHONPATH": str(ROOT), "DESALLOC_CACHE": str(home)}
    with contextlib.ExitStack() as stack:

        def start(*words):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *words], cwd=home, env=environment))
            stack.callback(process.kill)
            return process

        scheduler = start(*documented("dask scheduler")[0], "--port", "0", "--scheduler-file", "scheduler.json")
        address = None
        while address is None:
            assert scheduler.poll() is None
            time.sleep(0.1)
            with contextlib.suppress(OSError, ValueError):
                address = json.loads((home / "scheduler.json").read_text())["address"]
        assert address.startswith("tls://127.0.0.1:")
        worker = [address if word.startswith("tls://") else word for word in documented("dask worker")[0]]
        workers = [start(*worker, "--no-nanny", "--nworkers", "1", "--nthreads", str(threads)) for threads in (1, 2)]
        with cluster.connected(address, key) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, key, scheduler, workers


def assert_only_the_keys_holder_gets_in(address, key, folder):
    """To the scheduler and to each worker: with no TLS, with TLS and no certificate, and with another key."""
    from distributed import rpc

    def context(certificate=None):
        found = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        found.check_hostname, found.verify_mode = False, ssl.CERT_NONE  # so that only the server can refuse
        if certificate:
            found.load_cert_chain(certificate)
        return {"ssl_context": found}

    async def identity(server, arguments):
        async with rpc(server, connection_args=arguments, timeout=0.5 if arguments is not own else 60) as remote:
            return await remote.identity()

    own, other = context(key), context(new_key(folder))
    for server in (address, *asyncio.run(identity(address, own))["workers"]):
        assert asyncio.run(identity(server, own))["type"] in ("Scheduler", "Worker")
        for stranger in ((server.replace("tls", "tcp"), {}), (server, context()), (server, other)):
            with pytest.raises(OSError):
                asyncio.run(identity(*stranger))


def test_every_recipe_in_the_manual_starts_dask_with_its_key_and_no_open_page():
    commands = documented("dask")
    assert len(commands) == 4
    for words in commands:
        for option in ("--protocol tls", "--tls-ca-file cluster.pem", "--tls-cert cluster.pem", "-address 127.0.0.1:0"):
            assert option in shlex.join(words)


@pytest.mark.parametrize(
    ("address", "key", "message"),
    [
        ("tcp://node.invalid:8786", None, "has no authentication"),
        ("node.invalid:8786", None, "has no authentication"),
        ("ws://node.invalid:8786", None, "has no authentication"),
        ("tcp://127.0.0.1:8786", __file__, "has no authentication"),
        ("tls://node.invalid:8786", None, "give its file as --tls"),
        ("node.invalid:8786", __file__, "cannot be read from their PEM file"),
    ],
)
def test_a_scheduler_without_authentication_is_refused_before_any_connection(address, key, message, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="the extra `cluster` is not installed")
    monkeypatch.setattr(distributed, "Client", None)
    with pytest.raises(ValueError, match=message), cluster.connected(address, key):
        pass


def test_local_cores_give_the_same_results_and_outlive_an_agent_that_kills_its_process(shop, tmp_path, agents):
    fatal = write_hold(
        tmp_path / "fatal.py", f"os._exit(9) if self.seed == {agent_seed(10**9 + 3)} else [6, 2]", "import os"
    )
    leaderboard = rank(shop, [fatal, *agents], tmp_path / "cores", seeds=4, processes=2)
    assert row(leaderboard, fatal).reason == "its process died with status 9 (seed 1000000003)"
    leaderboard.tasks[0].rows.remove(row(leaderboard, fatal))
    assert untimed(leaderboard) == untimed(rank(shop, agents, tmp_path / "alone", seeds=4))


def test_dask_admits_no_stranger_gives_the_same_results_and_loses_no_episode_to_a_kill(shop, tmp_path, agents, dask):
    """The agent's files and the scenario's are deleted before the workers begin."""
    address, key, scheduler, workers = dask
    assert_only_the_keys_holder_gets_in(address, key, tmp_path)
    alone, scenario = rank(shop, agents, tmp_path / "alone", seeds=12), dg.load_scenario(shop)

    def interfere(what, done, total):
        if what != "Running episodes" and done == total - 1:
            shutil.rmtree(tmp_path / "lab")
            shop.unlink()
        if what == "Running episodes" and done == 3:
            workers[1].kill()

    leaderboard = rank(
        {"shop": scenario}, agents, tmp_path / "dask", seeds=12, scheduler=address, tls=key, progress=interfere
    )
    assert (workers[0].poll(), workers[1].wait(60) != 0) == (None, True)
    assert row(leaderboard, agents[0]).status == "ok"
    assert untimed(leaderboard) == untimed(alone)

    log = {"log": dg.load_scenario(dated_logs.write(tmp_path / "log"))}
    here = rank(log, ["hpa"], tmp_path / "here", seeds=2)
    shutil.rmtree(tmp_path / "log")
    assert untimed(rank(log, ["hpa"], tmp_path / "there", seeds=2, scheduler=address, tls=key)) == untimed(here)

    def stop_scheduler(what, done, total):
        if what == "Running episodes" and done == 2:
            scheduler.kill()
            scheduler.wait()

    with pytest.raises(OSError, match="the scheduler was lost; repeat the command"):
        rank({"shop": scenario}, [], tmp_path / "cut", scheduler=address, tls=key, progress=stop_scheduler)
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
