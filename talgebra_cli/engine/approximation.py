"""An array at given ranks: its picture, its statistics and its decomposition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from talgebra_cli.arrays import Array, copy_bands, row_spans, squared_norm
from talgebra_cli.engine.decomposition import Decomposition, Tucker
from talgebra_cli.engine.drawing import Drawing, draw
from talgebra_cli.engine.lifting import Lifted
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.statistics import Statistics, solver_name
from talgebra_cli.engine.svd import SliceSVD
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker.bases import factors_of
from talgebra_cli.tucker.hosvd import Fit, weighted_sum
from talgebra_cli.tucker.orthonormal import completed
from talgebra_cli.tucker.precision import in_precision_of
from talgebra_cli.tucker.products import unfold
from talgebra_cli.tucker.residuals import error_by_subtraction
from talgebra_cli.tucker.stages import run_stage
from talgebra_cli.tucker.workspace import truncated_modes


@dataclass(frozen=True, eq=False)
class Approximation:
    """An array at given ranks. Each result is computed when it is first asked for."""

    svd: SliceSVD
    fit: Fit
    ranks: Ranks
    # For tsvd under a goal: the rank of each distinct slice.
    slice_ranks: Sequence[int] | None = None
    # False where a sample was filled in. T-scalars that hold such a sample count in no error.
    valid: Array | None = None
    # If given, only the t-scalars inside it count, as in a tile with margins.
    region: tuple[slice, ...] | None = None
    # If given, the slices are those of the normalized `original`, while the picture and the errors
    # are in the original's units.
    normalization: Normalization | None = None
    original: Array | None = None

    @property
    def lifted(self) -> Lifted:
        return self.svd.lifted

    @property
    def is_lossless(self) -> bool:
        """Whether no mode is truncated."""
        return not any(self.fit.bases)

    @property
    def _has_weights(self) -> bool:
        """Whether the lifted array's entries do not all count alike."""
        return not (self.valid is None and self.region is None and self.normalization is None)

    @cached_property
    def _drawing(self) -> Drawing:
        if self.is_lossless:
            return Drawing(self.lifted.array[:].astype(np.float64, order="C"), 0.0)
        measures = self.lifted.scheme.copies > 1 and not self._has_weights
        return draw(self.lifted, self.fit, self.svd.progress, measures=measures)

    @cached_property
    def picture(self) -> Array:
        """The approximation in the array's shape, in any precision and order in memory."""
        if self.normalization is None or self.original is None:
            return self._drawing.picture
        if self.is_lossless:
            # The way there and back would leave rounding errors.
            valid = True if self.valid is None else self.valid
            return np.where(valid, self.original, 0).astype(float)
        return self.normalization.undone(self._drawing.picture)

    def _counted_tscalars(self) -> Array | None:
        """Where a t-scalar counts in the error, in the array's shape; None if all count alike."""
        if not self._has_weights:
            return None
        counted = np.zeros_like(self.lifted.data, bool)
        inside = self.region or ()
        if self.valid is None:
            counted[inside] = True
        else:
            copy_bands(counted[inside], self.lifted.scheme.clean_entries(self.valid)[inside])
        return counted

    def _lifted_error(self, weights: Array | None) -> float:
        """The lifted array's squared error in working units, with its entries so weighted."""
        lifted = self.lifted
        picture, error = self._drawing

        def error_of_rows(rows: slice) -> float:
            residual = picture[rows] * 2.0**-lifted.exponent - lifted.data[rows]
            return squared_norm(residual if weights is None else residual * weights[rows])

        def error_of_slice(index: int) -> float:
            source = self.fit.slices[index]
            factors = factors_of(self.fit.bases[index])
            return error_by_subtraction(source, factors, source.project(factors), weights)

        if lifted.scheme.copies == 1:
            # With no neighbourhood, the picture has the lifted array's entries.
            return sum(parallel.run(error_of_rows, row_spans(picture.shape)))
        if weights is None:
            return error
        indices = range(len(lifted.slices))
        errors = run_stage("lifted error", error_of_slice, indices, self.svd.progress, at_once=1)
        return weighted_sum(lifted.slices, errors)

    @property
    def stored_values(self) -> int:
        """Real numbers in the cores, the factors and the normalization."""
        scheme = self.lifted.scheme
        total = self.normalization.stored_values if self.normalization else 0
        if self.slice_ranks is None:
            return total + int(scheme.stored_values(self.ranks))
        for index, rank in enumerate(self.slice_ranks):
            if rank:
                total += rank * scheme.triplet_values(index) + scheme.transform_values
        return total

    @cached_property
    def statistics(self) -> Statistics:
        """The statistics, for which the lifted error is measured."""
        weights = self._counted_tscalars()
        entries = self.lifted.size
        if weights is not None:
            entries = self.lifted.scheme.copies * int(np.count_nonzero(weights))
        if self.is_lossless:
            return self.statistics_with(0.0, entries)
        if self.normalization and weights is not None:
            band_weights = self.normalization.weights(weights.shape)
            weights = weights * band_weights.astype(self.lifted.data.dtype)
        return self.statistics_with(self._lifted_error(weights), entries)

    def statistics_with(self, error: float, entries: int) -> Statistics:
        """The statistics, given the squared error in working units of so many lifted entries."""
        lifted = self.lifted
        slice_ranks = None
        if self.slice_ranks is not None:
            slice_ranks = tuple(self.slice_ranks[index] for index, _ in lifted.scheme.members)
        least_rmse = None
        if not self.fit.is_iterative and not self._has_weights:
            # With one truncated mode the two are equal, and rounding could put either first.
            least_rmse = lifted.rmse(min(self.fit.least_error, error), entries)
        unit = self.normalization.typical_deviation if self.normalization else 1.0
        return Statistics(
            ranks=self.ranks,
            slice_ranks=slice_ranks,
            stored_values=self.stored_values,
            sweeps=self.fit.sweeps,
            solver=solver_name(lifted, is_iterative=self.fit.is_iterative),
            precision=lifted.data.dtype.name,
            lifted_rmse=unit * lifted.rmse(error, entries),
            lifted_entries=entries,
            least_rmse=least_rmse,
        )

    @cached_property
    def decomposition(self) -> Decomposition:
        """Each slice's core (equation 38) and factors, in the array's units."""
        terms = run_stage("cores", self._term, range(len(self.fit.slices)), self.svd.progress)
        return Decomposition(self.lifted.scheme, terms, self.normalization)

    def _term(self, index: int) -> Tucker:
        """One slice's core and factors, in the working copy's precision."""
        source = self.fit.slices[index]
        factors = factors_of(self.fit.bases[index])
        if self.svd.matrix_modes and factors:
            core, factors = self._matrix_term(index)
        else:
            core = source.project(factors)
        # In two steps, because the whole power of two may not fit the type.
        half = self.lifted.exponent // 2
        core = in_precision_of(core, source.data) * 2.0**half * 2.0 ** (self.lifted.exponent - half)
        factors = {mode: in_precision_of(factor, source.data) for mode, factor in factors.items()}
        return Tucker(core, factors)

    def _matrix_term(self, index: int) -> Tucker:
        """A matrix slice's core and factors, from the SVD of its projection on the shorter mode."""
        source = self.fit.slices[index]
        shorter, longer = self.svd.matrix_modes
        factor = self.fit.bases[index][shorter].factor
        if not factor.size:
            empty = {mode: np.zeros((source.shape[mode], 0)) for mode in (shorter, longer)}
            return Tucker(np.zeros(0), empty)
        projected = unfold(source.project({shorter: factor}), shorter)
        projected = projected.astype(np.result_type(projected, np.float64))
        rotation, values, right = np.linalg.svd(projected, full_matrices=False)
        vectors = {shorter: factor @ rotation, longer: right.T}
        if self.slice_ranks is not None:
            return Tucker(values, vectors)
        # The higher of two unequal ranks has vectors that carry nothing.
        ranks = truncated_modes(source.shape, self.ranks)
        factors = {mode: completed(vectors[mode], rank) for mode, rank in ranks.items()}
        return Tucker(source.project(factors), factors)


@dataclass(frozen=True, eq=False)
class Unchanged(Approximation):
    """An array that its ranks hold exactly, so that only its decomposition needs any work."""

    # Does that work, if it is ever asked for.
    solved: Callable[[], Approximation] | None = None

    @cached_property
    def decomposition(self) -> Decomposition:
        assert self.solved is not None
        return replace(self.solved().decomposition, normalization=self.normalization)
