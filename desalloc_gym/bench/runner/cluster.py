"""Running episodes on the workers of a Dask scheduler."""

import contextlib
import logging
import multiprocessing
import pickle
import threading
import uuid
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from desalloc_gym.bench.runner import shared_logs
from desalloc_gym.bench.runner.episode_requests import EpisodeRequest, Failure, OtherVersions, Pairing, Result, perform
from desalloc_gym.bench.runner.workers import Outcomes, Worker
from desalloc_gym.util.errors import require

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10

_children: dict[int, Worker] = {}  # on a Dask worker, by its thread


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    require("cluster", ["distributed"], "--scheduler needs Dask")
    from distributed import Client

    if not address.strip():
        raise ValueError("--scheduler is empty; give the address that dask scheduler printed")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler {address}: no scheduler answered ({error}); start one with dask scheduler, "
            "and give the address that it prints"
        ) from None
    with client:
        yield client


def on_cluster(requests: Iterable[EpisodeRequest], client: Any) -> Outcomes:
    """The scheduler gives the episodes of a worker that dies to another."""
    from distributed import KilledWorker, as_completed

    if not client.nthreads():
        logger.warning("The scheduler has no worker yet; waiting for one (dask worker %s)", client.scheduler.address)
    name = uuid.uuid4().hex
    pairings: dict[Pairing, tuple[Any, dict[str, Any]]] = {}
    logs: dict[str, Any] = {}
    sent: dict[Any, EpisodeRequest] = {}
    for request in requests:
        pairing, run, seed = request
        if pairing not in pairings:  # sent once, and as a task: scattered data would die with its worker
            pickled, own = shared_logs.dumps(pairing)
            for log in own.keys() - logs.keys():
                with warnings.catch_warnings(action="ignore"):  # that it is large
                    logs[log] = client.submit(pickle.loads, pickle.dumps(own[log]), key=f"log-{name}-{log}")
            future = client.submit(bytes, pickled, key=f"pairing-{name}-{len(pairings)}")
            pairings[pairing] = future, {log: logs[log] for log in own}
        sent[client.submit(_perform, *pairings[pairing], run, seed, key=f"episode-{name}-{len(sent)}")] = request
    for future in as_completed(sent, loop=client.loop):
        request = sent[future]
        try:
            outcome = future.result()
        except KilledWorker:
            outcome = Failure("failed", f"every worker that ran it died (seed {request.seed})")
        except OtherVersions:
            raise
        except (CancelledError, OSError):
            raise OSError("the scheduler was lost; repeat the command to go on from the stored episodes") from None
        except Exception as error:
            raise ValueError(f"a worker cannot run episodes ({error}); install the same desalloc-gym there") from None
        yield request, outcome


def _perform(pairing: bytes, logs: dict[str, Any], run: int, seed: int) -> Result | Failure:
    """In a child process, because Dask's own threads draw from the global generator that an agent may use."""
    multiprocessing.current_process().daemon = False  # Dask's nanny starts a daemon, which may have no children
    child = _children.setdefault(threading.get_ident(), Worker())
    child.begin(perform, EpisodeRequest(shared_logs.loads(pairing, logs), run, seed))
    return child.outcome(f"seed {seed}")
