"""The simulator: input streams, the compiled kernel and the record of an interval."""

from desalloc_gym.sim.counts import Counts
from desalloc_gym.sim.kernel.state import BLOCKED, SERVING, WAITING
from desalloc_gym.sim.record import Record
from desalloc_gym.sim.simulator import Simulator, simulate

__all__ = ["BLOCKED", "SERVING", "WAITING", "Counts", "Record", "Simulator", "simulate"]
