"""A training run's files, and all that it needs to go on, as plain arrays. SB3's own files are pickles."""

import contextlib
import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from desalloc_gym.agents.learned import storage
from desalloc_gym.util.files import atomic_write

DIVERGED = 1e6  # no weight of a working policy comes near this

_MOMENTS = ("mean", "var", "count")
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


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


def snapshot(model: Any) -> dict[str, Any]:
    arrays = {f"policy/{name}": tensor.numpy() for name, tensor in model.policy.state_dict().items()}
    for owner, optimizer in _optimizers(model).items():
        for number, state in optimizer["state"].items():
            arrays |= {f"{owner}/{number}/{name}": tensor.numpy() for name, tensor in state.items()}
    for owner, moments in _moments(model).items():
        arrays |= {f"{owner}/{name}": getattr(moments, name) for name in _MOMENTS}
    if getattr(model, "log_ent_coef", None) is not None:
        arrays["log_ent_coef"] = model.log_ent_coef.detach().numpy()
    if (replay := getattr(model, "replay_buffer", None)) is not None:
        arrays |= {f"replay/{name}": getattr(replay, name)[: replay.size()] for name in _REPLAY}
        arrays["replay/position"] = replay.pos
    return arrays | {"timesteps": model.num_timesteps}


def restore(model: Any, arrays: dict[str, Any]) -> None:
    def under(owner: str) -> dict[str, Any]:
        return {key.split("/", 1)[1]: torch.tensor(arrays[key]) for key in arrays if key.startswith(f"{owner}/")}

    parameters = {"policy": under("policy")}
    for owner, optimizer in _optimizers(model).items():
        parameters[owner] = optimizer
        for key, tensor in under(owner).items():
            number, name = key.split("/")
            optimizer["state"].setdefault(int(number), {})[name] = tensor
    model.set_parameters(parameters)
    for owner, moments in _moments(model).items():
        for name in _MOMENTS:
            setattr(moments, name, arrays[f"{owner}/{name}"][()])
    if "log_ent_coef" in arrays:
        model.log_ent_coef.data = torch.tensor(arrays["log_ent_coef"])
    if (replay := getattr(model, "replay_buffer", None)) is not None:
        rows = len(arrays["replay/rewards"])
        for name in _REPLAY:
            np.copyto(getattr(replay, name)[:rows], arrays[f"replay/{name}"])
        replay.pos, replay.full = int(arrays["replay/position"]), rows == replay.buffer_size
    model.num_timesteps = int(arrays["timesteps"])


def _optimizers(model: Any) -> dict[str, Any]:
    return {name: state for name, state in model.get_parameters().items() if name != "policy"}


def _moments(model: Any) -> dict[str, Any]:
    env = model.get_vec_normalize_env()
    return {"observations": env.obs_rms, "returns": env.ret_rms}
