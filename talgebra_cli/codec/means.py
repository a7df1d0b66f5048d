"""Each plane's mean magnitude, which is sent ahead of the plane (docs/thz.md, "Means").

A mean's *code* is 25 + round(2 log2(mean)): half-octaves, from 1 for 2**-12 or less. A code of 0
stands for a plane of zeros, which is then left out. Everything here is fixed by the format, and a
change breaks stored files.
"""

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.arrays import Array
from talgebra_cli.codec.contexts import UNIT
from talgebra_cli.codec.entropy import Coder, code_small

# The code of a mean magnitude of 1.
_UNIT_MEAN = 25
# The largest code, which is that of 2**63.
_MAX_MEAN = 151


def mean_code(plane: Array, count: int) -> int:
    """The code for a plane of `count` values. Any others in the array are zeros for padding."""
    total = float(np.abs(plane, dtype=np.float64).sum())
    if not total:
        return 0
    half_octaves = np.rint(2 * np.log2(total / count))
    return int(np.clip(half_octaves + _UNIT_MEAN, 1, _MAX_MEAN))


def mean_features(codes: ArrayLike) -> Array:
    """Codes as size features for `contexts`: log2 of the means, in 64ths."""
    return np.asarray(UNIT // 2 * np.subtract(codes, _UNIT_MEAN))


def code_means(coder: Coder, count: int, means: Array | None, *, lag: int) -> Array:
    """Write or read `count` means' codes, each as its change from the one `lag` places earlier.

    `count` must be a multiple of `lag`. Returns the codes, flat.
    """
    changes = None
    if means is not None:
        changes = np.diff(means.reshape(-1, lag), axis=0, prepend=0).ravel()
    means = code_small(coder, count, changes).reshape(-1, lag).cumsum(axis=0).ravel()
    if means.size and (means.min() < 0 or means.max() > _MAX_MEAN):
        raise ValueError("a plane's mean is out of range")
    return means
