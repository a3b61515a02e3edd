"""How other allocations would have done, from the record of an interval alone."""

from desalloc_gym.whatif.estimates import Estimator, what_if
from desalloc_gym.whatif.split import best_split

__all__ = ["Estimator", "best_split", "what_if"]
