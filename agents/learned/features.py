"""What a policy with shared weights is shown: a row for each entry of the allocation."""

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.envs.observations import WIDTH, observation_names
from desalloc_gym.envs.wrappers.per_station import station_columns, station_links
from desalloc_gym.model import Layout


class EntryRows:
    """From observations of this width, as `Memory` gives them, to rows made of those of `PerStation`.

    An entry's row has its own features, the mean features of the stations before and after it, any what-if estimates,
    and its starting units.
    """

    def __init__(self, layout: Layout, kind: str, width: int) -> None:
        columns, single = station_columns(layout, kind, width), len(observation_names(layout, kind))
        feature = np.arange(columns.shape[1]) % (columns.shape[1] * single // width)
        estimates = (feature >= WIDTH) & (kind == "what-if")
        self._shared, self._own = columns[:, ~estimates], columns[layout.entry_queue][:, estimates]
        self._matrices, self._start = _averaging_matrices(layout), layout.start.astype(np.float32)[:, None]

    def __call__(self, observations: NDArray[np.floating]) -> NDArray[np.floating]:
        by_queue = observations[:, self._shared]
        start = self._start[None].repeat(len(observations), axis=0)
        return np.concatenate([*(matrix @ by_queue for matrix in self._matrices), observations[:, self._own], start], 2)


def _averaging_matrices(layout: Layout) -> list[NDArray[np.float32]]:
    """Matrices (entries, queues) that average an entry's own queues, those upstream and those downstream."""
    own = np.equal.outer(layout.entry_station, [queue.station for queue in layout.queues])
    matrices = [np.eye(len(layout.queues))[list(layout.entries)] if layout.resource == "slots" else own]
    if layout.links:
        links = station_links(layout)
        matrices += [links.T[layout.entry_queue], links[layout.entry_queue]]
    return [(each / np.maximum(each.sum(axis=1, keepdims=True), 1)).astype(np.float32) for each in matrices]
