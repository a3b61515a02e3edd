"""Opening what `desalloc train` wrote."""

import re
from os import PathLike
from pathlib import Path

from desalloc_gym.agents.learned import storage
from desalloc_gym.agents.learned.generalist.policy import GeneralistPolicy
from desalloc_gym.agents.learned.policy import ACTING_KEYS, Policy


def load_policy(path: str | PathLike[str]) -> list[Policy | GeneralistPolicy]:
    """A factory of agents for each training run in a folder that `desalloc train` wrote, or for one of its files."""
    path = Path(path)
    runs = {int(m[1]): file for file in path.glob("seed-*.npz") if (m := re.fullmatch(r"seed-(\d+)\.npz", file.name))}
    files = [path] if path.is_file() else [runs[seed] for seed in sorted(runs)]
    if not files:
        raise ValueError(f"{path} holds no policy, such as seed-0.npz; give a folder written by desalloc train")
    return [_read(file) for file in files]


def _read(file: Path) -> Policy | GeneralistPolicy:
    about, arrays = storage.read(file)
    if about.get("agent") == "generalist" and (policy := GeneralistPolicy(about, arrays)).whole:
        return policy
    if "weight0" not in arrays or not about.keys() >= {*ACTING_KEYS, "shape"}:
        raise ValueError(f"{file} is not a policy; give the folder, or a file such as seed-0.npz")
    return Policy(about, arrays)
