"""Find the bands that are constant, or made from others as a copy or an interpolation is.

Such a band has no noise of its own. Left in, it would make the noise of its sources look like
signal, because they share it.

Bands are compared on their *details*, the finest DCT coefficients of sampled blocks (see `blocks`).
A *copy* is any multiple of another band there, and a *sum* any linear combination of others.
"""

import math

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.restoration.noise.blocks import Blocks

# Two bands whose details correlate to within this of 1 are copies. It allows for rounding.
_COPY_TOLERANCE = 1e-9
# With this many details a band or fewer, bands can agree by chance, so no copies are looked for.
# Empirical.
_TOO_FEW_DETAILS = 20
# Sums of bands are looked for only among at least this many bands. Empirical.
_LEAST_BANDS_FOR_SUMS = 4
# Each band's details must also outnumber the bands by more than this factor. Empirical.
_DETAILS_A_BAND = 4
# At most one band in this many is taken for a sum of others. Empirical.
_BANDS_A_SUM = 4
# If the largest ratio between neighbours among the correlation matrix's lowest eigenvalues exceeds
# this, each eigenvalue below that gap stands for one sum. Lower finds more sums. Empirical.
_EIGENVALUE_GAP = 200
# Smaller eigenvalues are rounding. It keeps their logarithms finite.
_LEAST_EIGENVALUE = 1e-13


def independent_bands(blocks: Blocks) -> tuple[Array, Array]:
    """The indices of the bands with noise of their own, and how all bands are made from those.

    The second is an (independent, all) matrix: a change of the former times it changes the latter.
    """
    details, scales = _balanced_details(blocks)
    gram = details.T @ details
    norms = np.sqrt(np.diag(gram))
    varying = np.flatnonzero(norms)
    correlations = gram[np.ix_(varying, varying)] / norms[varying] / norms[varying, None]

    # These index the varying bands.
    kept = np.arange(len(varying))
    if len(details) > _TOO_FEW_DETAILS:
        copies_an_earlier_band = np.triu(np.abs(correlations) > 1 - _COPY_TOLERANCE, 1).any(axis=0)
        kept = kept[~copies_an_earlier_band]
    if len(kept) >= _LEAST_BANDS_FOR_SUMS and len(details) > _DETAILS_A_BAND * len(kept):
        kept = kept[_without_sums(correlations[np.ix_(kept, kept)])]

    independent = varying[kept]
    dependent = np.setdiff1d(varying, independent)
    mixing = np.zeros((len(independent), len(gram)))
    mixing[np.arange(len(independent)), independent] = 1
    if len(dependent):
        mixing[:, dependent] = np.linalg.lstsq(
            gram[np.ix_(independent, independent)], gram[np.ix_(independent, dependent)]
        )[0]
    return independent, mixing * scales / scales[independent, None]


def _balanced_details(blocks: Blocks) -> tuple[Array, Array]:
    """All details as (details, bands), over each band's typical size, and those sizes.

    No block counts for more than a typical one, so that one wild sample cannot make all bands
    agree.
    """
    largest = np.abs(blocks.details).max(axis=1, initial=0)
    scales = np.array([np.median(band[band > 0]) if band.any() else 1 for band in largest.T])
    block_weights = 1 / np.maximum((largest / scales).max(axis=1, initial=0), 1)
    details = blocks.details / scales * block_weights[:, None, None]
    return details.reshape(-1, len(scales)), scales


def _without_sums(correlations: Array) -> Array:
    """The indices that are left when one band is dropped for each linear relation among them."""
    values, vectors = np.linalg.eigh(correlations)
    lowest = values[: len(values) // _BANDS_A_SUM + 1]
    gaps = np.diff(np.log(np.maximum(lowest, _LEAST_EIGENVALUE)))
    relations = gaps.argmax() + 1 if gaps.max() > math.log(_EIGENVALUE_GAP) else 0
    null_space = vectors[:, :relations]
    kept = np.arange(len(values))
    for _ in range(relations):
        # As in pivoted QR: drop the band that weighs the most, and project its relation out.
        pivot = np.vecdot(null_space, null_space).argmax()
        row = null_space[pivot]
        null_space = null_space - np.outer(null_space @ row, row) / (row @ row)
        null_space = np.delete(null_space, pivot, axis=0)
        kept = np.delete(kept, pivot)
    return kept
