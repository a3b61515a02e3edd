"""A shortcut for a G/G/c/c station with known jobs: one pass gives the losses for every number of servers c.

If each job takes the first free server in a fixed order, the first c servers take just the jobs that c servers would.
"""

from typing import Any

import numpy as np

from desalloc_gym.jit.decorators import entry
from desalloc_gym.sim.kernel.event_queue import decimal_sum
from desalloc_gym.util.tables import Floats, Integers


def losses_by_servers(arrival: Floats, duration: Floats, servers: Integers, cuts: Integers) -> Any:
    """(len(servers), parts): the jobs lost with each number of servers, in each of the parts that `cuts` divides."""
    leaves = 1 << (min(int(servers.max()), len(arrival)) - 1).bit_length()
    taken = np.zeros((len(cuts) - 1, leaves + 1), np.int64)
    _assign(arrival, duration, cuts, np.full(2 * leaves, -np.inf), taken)
    return taken[:, ::-1].cumsum(axis=1)[:, ::-1][:, np.minimum(servers, leaves)].T


@entry
def _assign(arrival: Floats, duration: Floats, cuts: Integers, free: Floats, taken: Integers) -> None:
    """Count each server's jobs in `taken[part, server]`, whose last column is for those that found none.

    `free` is a binary tree. A leaf holds the time at which its server becomes free, and a node the earliest below it.
    """
    leaves = len(free) // 2
    for part in range(len(cuts) - 1):
        for job in range(cuts[part], cuts[part + 1]):
            now, node = arrival[job], 1
            if free[1] > now:
                taken[part, leaves] += 1
                continue
            while node < leaves:
                node = 2 * node + (free[2 * node] > now)
            taken[part, node - leaves] += 1
            free[node] = decimal_sum(now, duration[job])
            while node > 1:
                node >>= 1
                free[node] = min(free[2 * node], free[2 * node + 1])
