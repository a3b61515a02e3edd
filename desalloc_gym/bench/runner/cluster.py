"""Running episodes on the workers of a Dask scheduler."""

import contextlib
import ipaddress
import logging
import multiprocessing
import pickle
import threading
import uuid
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from desalloc_gym.bench.runner import shared_logs
from desalloc_gym.bench.runner.episode_requests import EpisodeRequest, Failure, OtherVersions, Pairing, Result, perform
from desalloc_gym.bench.runner.workers import Outcomes, Worker
from desalloc_gym.util.errors import require

logger = logging.getLogger(__name__)

CONNECT_SECONDS = 10

_children: dict[int, Worker] = {}  # on a Dask worker, by its thread


@contextlib.contextmanager
def connected(address: str, tls: Path | None = None) -> Iterator[Any]:
    """A client of the scheduler. `tls` is the cluster's key and certificate; without it, Dask's settings give them.

    Without TLS a scheduler runs anyone's code, and anyone can pose as it, so only one on this machine is accepted.
    """
    require("cluster", ["distributed"], "--scheduler needs Dask")
    from distributed import Client, Security

    if not (address := address.strip()):
        raise ValueError("--scheduler is empty; give the address that dask scheduler printed")
    security = Security(tls_ca_file=str(tls), tls_client_cert=str(tls)) if tls else Security()
    if "://" not in address:
        address = f"{'tls' if security.tls_ca_file else 'tcp'}://{address}"
    if address.startswith("tls://"):
        _check_key(security)
    elif tls or not _on_this_machine(address):
        raise ValueError(
            f"--scheduler {address} has no authentication, so whoever reaches it can run code as you; start it with "
            "TLS, as the manual's page on scoring shows, and give its tls:// address and --tls"
        )
    try:
        client = Client(address, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler {address}: no scheduler answered ({error}); start one with dask scheduler, "
            "and give the address that it prints and the key that it was started with"
        ) from None
    with client:
        yield client


def _check_key(security: Any) -> None:
    if not (security.tls_ca_file and security.tls_client_cert):
        raise ValueError("a tls:// scheduler needs the cluster's key; give its file as --tls")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise ValueError(f"the cluster's key and certificate cannot be read from their PEM file ({error})") from None


def _on_this_machine(address: str) -> bool:
    host = urlsplit(address).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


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
