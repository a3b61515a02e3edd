"""What a shortage of servers costs at each station, by the task's objective."""

from typing import Any

import numpy as np

from desalloc_gym.agents.adaptive.history import History
from desalloc_gym.util.tables import Rows, rows
from desalloc_gym.whatif.capacity_curves import Terms


def station_terms(history: History, came: Any, refused: Any) -> Rows[Terms]:
    """The means over a station's jobs, from recent counts by stop. A job that overflows is worth what it gets later."""
    layout = history.layout
    weights, sign = layout.weights, layout.objective.sign
    served, lost = sign * (weights["entered"] + weights["exits"]), sign * weights["losses"]
    overflow = np.array([stop.overflow for stop in layout.stops])
    onward, full = lost, (refused + 0.3) / (came + 1)
    for _ in range(4 * bool((overflow >= 0).any())):  # stations along its path
        onward = lost + np.where(overflow >= 0, (full * onward + (1 - full) * served)[overflow], 0.0)
    total = history.by_station(shares := came + 1e-9)

    def mean(per_stop: Any) -> Any:
        return history.by_station(shares * per_stop) / total

    stay = sign * mean(weights["serving_time"]) * history.mean_durations() * history.length
    return rows(
        Terms,
        len(total),
        slots=[layout.queues[queue].slots for queue in layout.entry_queue],
        within=mean(np.array([stop.within for stop in layout.stops])) / history.length,
        lost=mean(served - onward) + stay,
        abandoned=mean(served - lost - sign * weights["abandoned"]) + stay,
        late=-sign * mean(weights["late"]),
        late_abandoned=-sign * mean(weights["repeats"]),
        waiting=-sign * mean(weights["waiting_time"]) * history.length,
    )
