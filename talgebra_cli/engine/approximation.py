"""From singular vectors and ranks to the picture, its lifted error and its decomposition."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from talgebra_cli.arrays import Array, copy_bands, row_spans, squared_norm
from talgebra_cli.engine.decomposition import Decomposition, Tucker
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.svd import SliceSVD, truncated_modes
from talgebra_cli.engine.workspace import copy_scaled
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.filters import in_precision_of
from talgebra_cli.tucker.hosvd import SLICES_AT_ONCE, Fit, factors_of, run_stage, weighted
from talgebra_cli.tucker.krylov import completed
from talgebra_cli.tucker.products import memory_order, unfold, zeros_in_order
from talgebra_cli.tucker.residuals import (
    discarding_is_cheaper,
    error_by_subtraction,
    residual_terms,
)

_SOLVER_ORDER = ("exact", "dense", "iterative")


@dataclass(frozen=True)
class Statistics:
    """What ran and what it achieved. Errors are root mean squares in the array's units."""

    ranks: Ranks
    # For tsvd under a goal: the rank of every slice, conjugates included.
    slice_ranks: tuple[int, ...] | None
    stored_values: int
    sweeps: int
    solver: str
    precision: str
    lifted_rmse: float
    lifted_entries: int
    # None where the least possible error is not certain.
    least_rmse: float | None


def pooled(tiles: Sequence[Statistics]) -> Statistics:
    """The statistics of several tiles as one: sums, and for ranks and sweeps the highest."""
    counted = [tile for tile in tiles if tile.lifted_entries]
    entries = sum(tile.lifted_entries for tile in counted)

    def rmse(values: Sequence[float]) -> float:
        shares = (math.sqrt(tile.lifted_entries / entries) for tile in counted)
        return math.hypot(*map(operator.mul, values, shares)) if entries else math.nan

    bounds = [tile.least_rmse for tile in counted if tile.least_rmse is not None]
    return Statistics(
        ranks=tuple(max(ranks) for ranks in zip(*(tile.ranks for tile in tiles), strict=True)),
        slice_ranks=None,
        stored_values=sum(tile.stored_values for tile in tiles),
        sweeps=max(tile.sweeps for tile in tiles),
        solver=max((tile.solver for tile in tiles), key=_SOLVER_ORDER.index),
        precision=min(tile.precision for tile in tiles),
        lifted_rmse=rmse([tile.lifted_rmse for tile in counted]),
        lifted_entries=entries,
        least_rmse=rmse(bounds) if len(bounds) == len(counted) else None,
    )


def solver_name(svd: SliceSVD, is_iterative: bool) -> str:
    return "iterative" if is_iterative else "dense" if svd.is_single else "exact"


@dataclass(frozen=True, eq=False)
class Approximation:
    """An array at given ranks. Each result is computed when it is first asked for.

    Samples that are not `valid` were filled in, and t-scalars that hold one count for nothing. Nor
    do those outside `region`, if that is given. With a `normalization`, the slices are those of
    the normalized `original`, while the picture and the errors are in its own units.
    """

    svd: SliceSVD
    fit: Fit
    ranks: Ranks
    slice_ranks: Sequence[int] | None = None
    valid: Array | None = None
    region: tuple[slice, ...] | None = None
    normalization: Normalization | None = None
    original: Array | None = None

    @cached_property
    def picture(self) -> Array:
        """The approximation, in the precision and the order in memory that it was drawn in."""
        if self.normalization is None or self.original is None:
            return self._drawn[0]
        if not self.is_lossless:
            return self.normalization.undone(self._drawn[0])
        return np.where(True if self.valid is None else self.valid, self.original, 0).astype(float)

    @property
    def is_lossless(self) -> bool:
        return not any(self.fit.bases)

    @property
    def _is_masked(self) -> bool:
        """Whether the lifted array's entries do not all count alike."""
        return any(part is not None for part in (self.valid, self.region, self.normalization))

    @cached_property
    def _drawn(self) -> tuple[Array, float]:
        """The picture, and the lifted array's squared error where that comes with it."""
        svd, fit, scheme = self.svd, self.fit, self.svd.scheme
        if self.is_lossless:
            return svd.array[:].astype(np.float64, order="C"), 0.0
        canvas = zeros_in_order(svd.data.shape, svd.data.dtype, memory_order(svd.data))
        discards = all(map(discarding_is_cheaper, fit.bases))
        measures = scheme.copies > 1 and not self._is_masked and fit.errors is None

        def draw(index: int) -> float:
            error = 0.0
            if discards:
                for core, factors in residual_terms(fit.slices[index], fit.bases[index]):
                    scheme.add(canvas, index, core, factors)
                    error += squared_norm(core)
            elif all(basis.rank for basis in fit.bases[index].values()):
                source = fit.slices[index]
                factors = factors_of(fit.bases[index])
                core = source.project(factors)
                scheme.add(canvas, index, core, factors)
                error = fit.error(index, factors, core) if measures else 0.0
            return error

        at_once = SLICES_AT_ONCE if scheme.adds_concurrently else 1
        errors = run_stage("picture", draw, range(len(fit.slices)), svd.progress, at_once)
        canvas = scheme.read_out(canvas)
        if discards:
            np.subtract(svd.data, canvas, out=canvas)
        return copy_scaled(canvas, canvas, svd.exponent), weighted(fit.slices, fit.errors or errors)

    def _lifted_error(self) -> tuple[float, int]:
        """The squared error in working units, and the number of entries that it covers."""
        svd, fit, scheme = self.svd, self.fit, self.svd.scheme
        counted = None
        if self._is_masked:
            counted = np.zeros_like(svd.data, bool)
            inside = self.region or ()
            if self.valid is None:
                counted[inside] = True
            else:
                copy_bands(counted[inside], scheme.clean_entries(self.valid)[inside])
        entries = scheme.copies * int(
            svd.data.size if counted is None else np.count_nonzero(counted)
        )
        if self.is_lossless:
            return 0.0, entries
        if self.normalization and counted is not None:
            counted = counted * self.normalization.weights(counted.shape).astype(svd.data.dtype)

        def of_picture(span: slice) -> float:
            residual = picture[span] * 2.0**-svd.exponent - svd.data[span]
            return squared_norm(residual if counted is None else residual * counted[span])

        def of_slice(index: int) -> float:
            source, factors = fit.slices[index], factors_of(fit.bases[index])
            return error_by_subtraction(source, factors, source.project(factors), counted)

        picture, error = self._drawn
        if scheme.copies == 1:
            error = sum(parallel.run(of_picture, row_spans(picture.shape)))
        elif counted is not None:
            indices = range(len(fit.slices))
            errors = run_stage("lifted error", of_slice, indices, svd.progress, 1)
            error = weighted(fit.slices, errors)
        return error, entries

    @property
    def stored_values(self) -> int:
        scheme = self.svd.scheme
        extra = self.normalization.stored_values if self.normalization else 0
        if self.slice_ranks is None:
            return extra + int(scheme.stored_values(self.ranks))
        return extra + sum(
            rank * scheme.term_values(index) + scheme.transform_values * (rank > 0)
            for index, rank in enumerate(self.slice_ranks)
        )

    @cached_property
    def statistics(self) -> Statistics:
        return self.statistics_with(*self._lifted_error())

    def statistics_with(self, error: float, entries: int) -> Statistics:
        """The statistics, given the lifted array's squared error in working units."""
        svd, fit, scheme = self.svd, self.fit, self.svd.scheme
        own = self.slice_ranks
        every_rank = None if own is None else tuple(own[index] for index, _ in scheme.members)
        unit = self.normalization.typical_deviation if self.normalization else 1.0
        is_certain = not fit.is_iterative and not self._is_masked
        return Statistics(
            ranks=self.ranks,
            slice_ranks=every_rank,
            stored_values=self.stored_values,
            sweeps=fit.sweeps,
            solver=solver_name(svd, fit.is_iterative),
            precision=svd.data.dtype.name,
            lifted_rmse=unit * svd.rmse(error, entries),
            lifted_entries=entries,
            # With one truncated mode the two are equal, and rounding could put either first.
            least_rmse=svd.rmse(min(fit.least_error, error), entries) if is_certain else None,
        )

    @cached_property
    def decomposition(self) -> Decomposition:
        indices = range(len(self.fit.slices))
        terms = run_stage("cores", self._term, indices, self.svd.progress)
        return Decomposition(self.svd.scheme, terms, self.normalization)

    def _term(self, index: int) -> Tucker:
        source, factors = self.fit.slices[index], factors_of(self.fit.bases[index])
        if self.svd.matrix_modes and factors:
            core, factors = self._matrix_term(index)
        else:
            core = source.project(factors)
        half = self.svd.exponent // 2
        core = in_precision_of(core, source.data) * 2.0**half * 2.0 ** (self.svd.exponent - half)
        return Tucker(core, {mode: in_precision_of(f, source.data) for mode, f in factors.items()})

    def _matrix_term(self, index: int) -> Tucker:
        """A matrix slice's core and factors, from the SVD of its projection on the shorter mode."""
        source = self.fit.slices[index]
        short, long = self.svd.matrix_modes
        kept = self.fit.bases[index][short].kept
        if not kept.size:
            return Tucker(np.zeros(0), {m: np.zeros((source.shape[m], 0)) for m in (short, long)})
        core = unfold(source.project({short: kept}), short)
        rotation, values, right = np.linalg.svd(
            core.astype(np.result_type(core, np.float64)), full_matrices=False
        )
        vectors = {short: kept @ rotation, long: right.T}
        if self.slice_ranks is not None:
            return Tucker(values, vectors)
        wanted = truncated_modes(source.shape, self.ranks)
        factors = {mode: completed(vectors[mode], rank) for mode, rank in wanted.items()}
        return Tucker(source.project(factors), factors)


def approximate_at(
    svd: SliceSVD,
    ranks: Ranks,
    slice_ranks: Sequence[int] | None = None,
    *,
    optimize: bool = True,
) -> Approximation:
    fit, settings = svd.fit(ranks, slice_ranks), svd.settings
    # Ranks by slice come from singular values, which are optimal already.
    if optimize and slice_ranks is None:
        fit = fit.optimized(settings.iterations, settings.tolerance, svd.progress)
    return Approximation(svd, fit, ranks, slice_ranks)


@dataclass(frozen=True, eq=False)
class Unchanged(Approximation):
    """An array that its ranks hold exactly, so that only its decomposition needs any work."""

    solved: Callable[[], Approximation] | None = None

    @cached_property
    def decomposition(self) -> Decomposition:
        assert self.solved is not None
        return replace(self.solved().decomposition, normalization=self.normalization)
