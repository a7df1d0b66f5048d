"""An array's slices with their singular vectors, in the least precision that is accurate."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from talgebra_cli.arrays import Array, exponent_of
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.horizontal import principal_axes
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.settings import BAND_AXIS, Settings
from talgebra_cli.engine.workspace import copy_scaled, scheme_for, working_zeros
from talgebra_cli.runtime.progress import Progress
from talgebra_cli.tucker.eigenspaces import GRAM_FLOOR, Solver, iterates
from talgebra_cli.tucker.hosvd import Bases, Fit, hosvd_bases, weighted
from talgebra_cli.tucker.precision import single_precision_floor

_LEAST_SINGLE_SAMPLES = 2**20
_WIDEST_SINGLE_EXPONENT = 64
_NEAR_FULL = 0.75
# Beside the first slice, one with less than this share of its energy adds little rounding error.
_FAINT = 0.05


def may_use_single(samples: int, settings: Settings) -> bool:
    return settings.solver != "exact" and samples >= _LEAST_SINGLE_SAMPLES


def needs_all_digits(dtype: np.dtype, settings: Settings) -> bool:
    """Whether samples are finer than a Gram matrix resolves, or that accuracy was asked for."""
    return dtype.itemsize >= (8 if dtype.kind == "f" else 4) or settings.solver == "exact"


def truncated_modes(slice_shape: Sequence[int], ranks: Ranks) -> dict[int, int]:
    return {mode: rank for mode, rank in enumerate(ranks) if rank < slice_shape[mode]}


class SliceSVD:
    """Each slice's singular vectors, up to `limits` in the modes named there."""

    def __init__(
        self,
        array: Samples,
        exponent: int,
        dtype: type,
        settings: Settings,
        limits: Mapping[int, int],
        progress: Progress,
        learned: Array | None = None,
    ) -> None:
        self.array, self.exponent = array, exponent
        self.settings, self.progress = settings, progress
        self.data = copy_scaled(array, working_zeros(array.shape, dtype, limits), -exponent)
        if learned is None and settings.transform == "learned" and len(array.shape) > BAND_AXIS:
            learned = principal_axes(self.data)
        self.scheme = scheme_for(array.shape, settings, learned)
        self.slices = self.scheme.slices(self.data)
        self.solver = Solver(settings.may_iterate)
        # A matrix has one set of singular values, so its shorter mode tells everything.
        shape = self.scheme.slice_shape
        modes = [mode for mode, size in enumerate(shape) if size > 1]
        is_matrix = len(modes) == 2 and all(mode in limits for mode in modes)
        self.matrix_modes = sorted(modes, key=lambda mode: shape[mode]) if is_matrix else []
        self.limits = self.working_ranks(limits)
        self._first: list[Bases] = []

    @property
    def is_single(self) -> bool:
        return bool(self.data.dtype == np.float32)

    @property
    def energy(self) -> float:
        return weighted(self.slices, [source.energy for source in self.slices])

    @cached_property
    def single_floor(self) -> float:
        """The least share of the energy that may be discarded in single precision."""
        shape = self.scheme.slice_shape
        is_iterative = self.solver.may_iterate and any(
            iterates(min(shape[mode], math.prod(shape) // shape[mode]), rank)
            for mode, rank in self.limits.items()
        )
        return single_precision_floor(self.data, is_iterative=is_iterative)

    def working_ranks(self, ranks: Mapping[int, int]) -> dict[int, int]:
        """The projections that give the approximation at these ranks."""
        if self.matrix_modes and ranks:
            short = self.matrix_modes[0]
            return {short: min(*ranks.values(), self.scheme.slice_shape[short])}
        return dict(ranks)

    def first_bases(self) -> Bases:
        """The first slice's bases, which show the precision needed."""
        self._first = self._first or hosvd_bases(
            self.slices[:1], self.limits, self.solver, self.progress
        )
        return self._first[0]

    @cached_property
    def bases(self) -> list[Bases]:
        first = self.first_bases()
        leading, *others = self.slices
        if self.is_single and others:
            self.solver = replace(self.solver, faint_energy=_FAINT * leading.energy)
        error = leading.weight * max((basis.tail for basis in first.values()), default=0.0)
        solver = replace(self.solver, error_elsewhere=error / len(self.slices))
        return [first, *hosvd_bases(others, self.limits, solver, self.progress)]

    def deflate(self) -> None:
        self.solver = Solver(self.solver.may_iterate, deflates=True)
        self._first = []
        vars(self).pop("bases", None)

    def fit(self, ranks: Ranks, slice_ranks: Sequence[int] | None = None) -> Fit:
        wanted = self.working_ranks(truncated_modes(self.scheme.slice_shape, ranks))
        if slice_ranks is None:
            each = [wanted] * len(self.slices)
        else:
            each = [dict.fromkeys(self.limits, rank) for rank in slice_ranks]
        bases = [
            {mode: found[mode].truncated(rank) for mode, rank in own.items()}
            for found, own in zip(self.bases, each, strict=True)
        ]
        return Fit.of(self.slices, bases, self.solver)

    def rmse(self, error: float, entries: int) -> float:
        """A squared error in working units as an RMSE in the array's own."""
        return math.ldexp(math.sqrt(error / entries), self.exponent) if entries else math.nan

    def in_working_units(self, rmse: float) -> float:
        """The squared error of the lifted array that has this root mean square."""
        return math.ldexp(rmse, -self.exponent) ** 2 * self.array.size * self.scheme.copies


def _least_error(svd: SliceSVD) -> float:
    if svd.is_single:
        tail = max(basis.tail for basis in svd.first_bases().values())
        # The first slice has nearly all the energy, and no more than its share of the error.
        if svd.scheme.planes * tail < svd.single_floor * svd.slices[0].energy:
            return 0.0
    return Fit.of(svd.slices, svd.bases, svd.solver).least_error


def slice_svd(
    array: Samples,
    settings: Settings,
    limits: Mapping[int, int],
    progress: Progress,
    finest_error: Callable[[SliceSVD], float] | None = None,
    *,
    double: bool = False,
) -> SliceSVD:
    """The slices' SVD in single precision, double or by deflation: the first that is accurate.

    `finest_error` gives the smallest squared error that the caller will ask for, by default
    the one at `limits`.
    """
    exponent = exponent_of(array.min(), array.max())
    if finest_error is None:
        finest_error = _least_error
        double |= all(rank > _NEAR_FULL * array.shape[mode] for mode, rank in limits.items())
    double |= abs(exponent) > _WIDEST_SINGLE_EXPONENT
    if may_use_single(array.size, settings) and not double:
        svd = SliceSVD(array, exponent, np.float32, settings, limits, progress)
        if not limits or finest_error(svd) >= svd.single_floor * svd.energy:
            return svd
        del svd
    svd = SliceSVD(array, exponent, np.float64, settings, limits, progress)
    if (
        limits
        and needs_all_digits(array.dtype, settings)
        and GRAM_FLOOR * svd.energy > finest_error(svd)
    ):
        svd.deflate()
    return svd
