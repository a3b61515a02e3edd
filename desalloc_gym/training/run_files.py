"""What every training run has in common: its three files, one thread, and what to say if it diverges."""

import contextlib
import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from desalloc_gym.agents.learned import storage
from desalloc_gym.util.files import atomic_write

DIVERGED = 1e6  # no weight of a working policy comes near this


class RunFiles:
    """seed-N.npz, seed-N.csv and seed-N.checkpoint.npz. A run goes on only from a checkpoint of the same `identity`."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        if not 0 <= (seed := identity["seed"]) < 2**32:
            raise ValueError(f"a training seed must be from 0 to {2**32 - 1}, not {seed}")
        self.identity, self.policy = identity, folder / f"seed-{seed}.npz"
        self._checkpoint = self.policy.with_suffix(".checkpoint.npz")

    def earlier(self) -> dict[str, Any] | None:
        """The arrays of the checkpoint, if there is one."""
        if not self._checkpoint.exists():
            if self.policy.exists():
                raise ValueError(f"{self.policy} exists and has no checkpoint; delete it, or choose another --out")
            return None
        earlier, arrays = storage.read(self._checkpoint)
        if changed := [key for key in earlier | self.identity if earlier.get(key) != self.identity.get(key)]:
            settable = all(key in earlier and key not in ("agent", "scenario", "seed", "start") for key in changed)
            back = shlex.join(word for key in changed for word in ("--set", f"{key}={json.dumps(earlier.get(key))}"))
            remedy = f"go on with {back}, or choose" if settable else "choose"
            raise ValueError(f"{self._checkpoint} is of a run with another {changed[0]}; {remedy} another --out")
        return arrays

    def write(self, policy: storage.Trained, state: dict[str, Any]) -> None:
        storage.write(self._checkpoint, self.identity, state)
        storage.write(self.policy, policy.about, policy.arrays)
        rows = "".join(f"{steps},{objective}\n" for steps, objective in policy.curve)
        with atomic_write(self.policy.with_suffix(".csv")) as draft:
            draft.write_text(f"steps,objective\n{rows}")


def diverged(steps: int, learning_rate: float) -> ValueError:
    remedy = f"lower learning_rate from {learning_rate:g}, and choose another --out"
    return ValueError(f"training diverged within {steps:,} steps; {remedy}")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Faster for networks this small. The first weights and the updates then depend on no core count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(threads)
