"""The error of a mean whose terms may be correlated."""

import numpy as np
from scipy import fft

from desalloc_gym.util.tables import Floats


def standard_error(series: Floats, terms: int) -> Floats:
    """Of the mean along the last axis, from its slowest cosines, which correlation inflates as it does the mean.

    `terms` is their number, and the degrees of freedom. With all of them this is the usual standard error.
    """
    cosines = fft.dct(series, norm="ortho")[..., 1 : terms + 1]
    return np.sqrt(np.mean(cosines**2, axis=-1) / series.shape[-1])
