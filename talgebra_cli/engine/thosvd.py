"""THOSVD and THOOI: the paper's algorithm, of which HOSVD, TSVD and the PCA family are cases.

After a transform, t-scalars multiply entry by entry (equation 12). So the THOSVD of a lifted image
is one ordinary HOSVD for each *slice*, which is one entry of all its transformed t-scalars.
"""

from collections.abc import Callable, Mapping, Sequence

from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.lifting import lift, truncated_slice_modes
from talgebra_cli.engine.precision import (
    Precision,
    first_slice_rules_out_single,
    is_near_full_rank,
    precisions_to_try,
    resolves,
)
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.svd import SliceSVD, first_slice_bases, slice_svd
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.bases import Solver
from talgebra_cli.tucker.hooi import hooi


def thosvd(array: Samples, settings: Settings, ranks: Ranks, progress: Progress) -> Approximation:
    """Approximate an array without holes at these ranks, one for each mode."""
    # Lift (Section IV), transform (equation 8), and find each slice's singular vectors (37).
    limits = truncated_slice_modes(array.shape, settings, ranks)
    svd = lifted_svd(array, settings, limits, progress)
    # Keep the leading vectors of each mode (39).
    fit = svd.truncated(ranks)
    # THOOI (Algorithm 1). Plain THOSVD makes no sweeps.
    fit = hooi(fit, settings.iterations, settings.tolerance, progress)
    # Its picture projects each slice (44), transforms back (9) and reads the pixels out.
    return Approximation(svd, fit, ranks)


def approximate_at(
    svd: SliceSVD,
    ranks: Ranks,
    slice_ranks: Sequence[int] | None = None,
    *,
    optimize: bool = True,
) -> Approximation:
    """The rest of `thosvd`, for goals and sweeps, which use one SVD at many ranks."""
    settings = svd.lifted.settings
    fit = svd.truncated(ranks, slice_ranks)
    # Ranks by slice are those of matrices, whose truncated SVD is optimal already.
    if optimize and slice_ranks is None:
        fit = hooi(fit, settings.iterations, settings.tolerance, svd.progress)
    return Approximation(svd, fit, ranks, slice_ranks)


def lifted_svd(
    array: Samples,
    settings: Settings,
    limits: Mapping[int, int],
    progress: Progress,
    finest_error: Callable[[SliceSVD], float] | None = None,
    *,
    double: bool = False,
) -> SliceSVD:
    """Lift an array and find its slices' singular vectors, in the least precision that is accurate.

    `limits` has the number of vectors wanted of each truncated mode. `finest_error` gives the least
    squared error that the caller will ask of the result; by default, that at the limits. `double`
    rules out single precision.
    """
    is_for_limits = finest_error is None
    if is_for_limits and is_near_full_rank(array.shape, limits):
        double = True

    def attempt(precision: Precision) -> SliceSVD | None:
        lifted = lift(array, settings, precision.dtype, limits)
        solver = Solver(settings.may_iterate, deflates=precision.deflates)
        first_bases = first_slice_bases(lifted, limits, solver, progress)
        if is_for_limits and first_slice_rules_out_single(lifted, limits, first_bases):
            return None
        return slice_svd(lifted, limits, first_bases, solver, progress)

    *cheaper, most_accurate = precisions_to_try(array, settings, limits, double=double)
    for precision in cheaper:
        svd = attempt(precision)
        if svd and (not limits or resolves(svd, (finest_error or SliceSVD.least_error)(svd))):
            return svd
        del svd  # Before the next attempt takes its memory.
    svd = attempt(most_accurate)
    assert svd is not None
    return svd
