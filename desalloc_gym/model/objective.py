"""What an allocation is judged by."""

from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike


class Objective(StrEnum):
    LOSS = "loss"  # jobs lost over jobs offered
    LOSS_SUM = "loss-sum"  # the sum over stations of weight × loss probability
    THROUGHPUT = "throughput"  # departures per unit time
    PROFIT = "profit"  # rewards per unit time, less the cost of the units held

    @property
    def sign(self) -> int:
        """+1 if more is better, -1 if less is."""
        return 1 if self in (Objective.THROUGHPUT, Objective.PROFIT) else -1

    def argbest(self, values: ArrayLike) -> int:
        """The position of the best value. The first wins a tie, and a masked value never wins."""
        return int(np.argmax(np.ma.filled(self.sign * np.ma.asarray(values, dtype=float), -np.inf)))
