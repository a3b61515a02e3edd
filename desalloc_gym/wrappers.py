"""Wrappers for single and vector environments, which need no learning library."""

from desalloc_gym.envs.wrappers.array_info import ArrayInfo
from desalloc_gym.envs.wrappers.constrained import Constrained
from desalloc_gym.envs.wrappers.memory import Memory
from desalloc_gym.envs.wrappers.per_station import PerStation

__all__ = ["ArrayInfo", "Constrained", "Memory", "PerStation"]
