"""The three precisions of an SVD, and the errors that each resolves.

Gram matrices square the condition number, so the precision needed depends on the share of the
energy that the ranks discard. That is known only from the SVD, so the cheapest is tried first.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import exponent_of
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.lifting import Lifted
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.svd import SliceSVD, projected_ranks
from talgebra_cli.tucker.bases import Bases, largest_tail
from talgebra_cli.tucker.eigenspaces import GRAM_FLOOR
from talgebra_cli.tucker.precision import single_precision_floor
from talgebra_cli.tucker.routes import gram_size, lanczos_is_quicker
from talgebra_cli.tucker.workspace import SAFE_EXPONENT

# On fewer samples, single precision saves too little to be worth its rounding. Empirical.
_LEAST_SINGLE_SAMPLES = 2**20
# Above this share of every truncated mode, the error is seldom large enough for single. Empirical.
_NEAR_FULL_RANK = 0.75


class Precision(NamedTuple):
    """The type of the working copy, and whether its Gram matrices are deflated."""

    dtype: type
    deflates: bool = False


SINGLE = Precision(np.float32)
DOUBLE = Precision(np.float64)
DEFLATION = Precision(np.float64, deflates=True)


def may_use_single(samples: int, settings: Settings) -> bool:
    return settings.solver != "exact" and samples >= _LEAST_SINGLE_SAMPLES


def needs_all_digits(dtype: np.dtype, settings: Settings) -> bool:
    """Whether samples are finer than a Gram matrix resolves, or that accuracy was asked for."""
    # Those are float64, and integers of 32 bits or more.
    return dtype.itemsize >= (8 if dtype.kind == "f" else 4) or settings.solver == "exact"


def is_near_full_rank(shape: Sequence[int], limits: Mapping[int, int]) -> bool:
    return all(rank > _NEAR_FULL_RANK * shape[mode] for mode, rank in limits.items())


def precisions_to_try(
    array: Samples, settings: Settings, limits: Mapping[int, int], *, double: bool
) -> list[Precision]:
    """The precisions that could serve, cheapest first. `double` rules out single."""
    precisions = [DOUBLE]
    if (
        not double
        and may_use_single(array.size, settings)
        and abs(exponent_of(array.min(), array.max())) <= SAFE_EXPONENT
    ):
        precisions.insert(0, SINGLE)
    if limits and needs_all_digits(array.dtype, settings):
        precisions.append(DEFLATION)
    return precisions


def _floor(lifted: Lifted, limits: Mapping[int, int]) -> float:
    """The least share of the energy that may be discarded in the working copy's precision."""
    if not lifted.is_single:
        return GRAM_FLOOR
    shape = lifted.scheme.slice_shape
    is_iterative = lifted.settings.may_iterate and any(
        lanczos_is_quicker(gram_size(shape, mode), rank) for mode, rank in limits.items()
    )
    return single_precision_floor(lifted.data, is_iterative=is_iterative)


def resolves(svd: SliceSVD, squared_error: float) -> bool:
    """Whether an SVD without deflation is accurate at this squared error, in working units."""
    return squared_error >= _floor(svd.lifted, svd.limits) * svd.lifted.energy


def first_slice_rules_out_single(
    lifted: Lifted, limits: Mapping[int, int], first_bases: Bases
) -> bool:
    """Whether a single-precision SVD can be given up before the other slices are solved.

    The first slice has nearly all the energy, and no more than its share of the error.
    """
    if not (lifted.is_single and limits):
        return False
    likely_error = lifted.scheme.real_slices * largest_tail(first_bases)
    floor = _floor(lifted, projected_ranks(lifted.scheme.slice_shape, limits))
    return likely_error < floor * lifted.slices[0].energy
