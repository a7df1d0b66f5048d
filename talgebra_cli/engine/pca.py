"""What the PCA family adds to the engine: bases that project any set, a few images at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape, exponent_of, spans, squared_norm
from talgebra_cli.engine.approximation import Approximation, Statistics
from talgebra_cli.engine.centred import Centred, Samples
from talgebra_cli.engine.decomposition import Decomposition, Tucker
from talgebra_cli.engine.kinds import SAMPLE_AXIS, Kind
from talgebra_cli.engine.ranks.request import RankRequest
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.solve import Criterion, budget_for, solve
from talgebra_cli.engine.svd import SliceSVD
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.tucker.filters import in_precision_of
from talgebra_cli.tucker.hosvd import factors_of, run_stage, weighted
from talgebra_cli.tucker.residuals import error_by_subtraction
from talgebra_cli.tucker.slices import Slice, contract_together

PART_SAMPLES = 2**21
PARTS_AT_ONCE = 4
# Below these shares of the energy, in single and in double precision, a difference would cancel.
_CANCELS_IN_SINGLE, _CANCELS = 1e-3, 1e-6


class Part(NamedTuple):
    """Some images of a centred set, projected. `features` has one row an image, if asked for."""

    images: slice
    picture: Array
    features: Array | None


@dataclass(frozen=True, eq=False)
class Model:
    """What was learned from a centred set: each slice's factors, or its principal components."""

    kind: Kind
    settings: Settings
    # The components are images of a set, under the key of the sample axis.
    bases: Sequence[dict[int, Array]]
    learned_transform: Array | None
    is_single: bool
    # Those of the set that it was learned from, with the least error in place of the real one.
    statistics: Statistics

    @classmethod
    def of(cls, kind: Kind, learned: Approximation) -> "Model":
        svd, bases = learned.svd, [factors_of(each) for each in learned.fit.bases]
        if SAMPLE_AXIS in kind.modes:
            bases = run_stage(
                "components",
                lambda pair: {SAMPLE_AXIS: _components(*pair)},
                list(zip(svd.slices, bases, strict=True)),
                svd.progress,
            )
        transform = svd.scheme.matrices[0] if svd.scheme.transform_values else None
        statistics = learned.statistics_with(
            learned.fit.least_error, svd.data.size * svd.scheme.copies
        )
        return cls(kind, svd.settings, bases, transform, svd.is_single, statistics)

    def _term(self, source: Slice, bases: dict[int, Array]) -> Tucker:
        if SAMPLE_AXIS not in bases:
            return Tucker(source.project(bases), bases)
        components = in_precision_of(bases[SAMPLE_AXIS], source.data)
        (scores,) = contract_together([source], [components], SAMPLE_AXIS)
        return Tucker(components, {SAMPLE_AXIS: scores})

    def project(
        self,
        centred: Samples,
        valid: Array | None,
        take: Callable[[Part], None],
        progress: Progress = silent,
        *,
        with_features: bool = False,
        is_own: bool = False,
    ) -> Statistics:
        """Hand a set's parts to `take`, in any order and from any thread.

        Its holes are filled already. `is_own` says that it is the set that was learned from.
        """
        exponent = exponent_of(centred.min(), centred.max())
        dtype = np.float32 if self.is_single else np.float64
        modes = dict.fromkeys(self.bases[0], 1)
        is_lossless = not modes or (is_own and self.statistics.ranks == centred.shape)

        def project_part(images: slice) -> tuple[float, int]:
            array = centred[..., images]
            svd = SliceSVD(
                array, exponent, dtype, self.settings, modes, silent, self.learned_transform
            )
            scheme = svd.scheme
            counted = None if valid is None else scheme.clean_entries(valid[..., images])
            is_needed = with_features or not is_lossless
            terms = list(map(self._term, svd.slices, self.bases)) if is_needed else []
            error = 0.0
            if not is_lossless:
                pairs = zip(svd.slices, terms, strict=True)
                error = weighted(svd.slices, (_error(*pair, counted) for pair in pairs))
                array = Decomposition(scheme, terms).picture()
                np.ldexp(array, exponent, out=array)
            take(Part(images, array, _features(svd, terms) if with_features else None))
            entries = scheme.copies * int(array.size if counted is None else counted.sum())
            return error, entries

        count = centred.shape[SAMPLE_AXIS]
        parts = spans(count, PART_SAMPLES * count // centred.size)
        sums = run_stage("pictures", project_part, parts, progress, PARTS_AT_ONCE)
        error, entries = sum(error for error, _ in sums), sum(entries for _, entries in sums)
        rmse = math.ldexp(math.sqrt(error / entries), exponent) if entries else math.nan
        statistics = self.statistics if is_own else self._statistics_at(centred.shape)
        # With one truncated mode the two are equal, and rounding could put either first.
        least = None if statistics.least_rmse is None else min(statistics.least_rmse, rmse)
        return replace(statistics, lifted_rmse=rmse, lifted_entries=entries, least_rmse=least)

    def _statistics_at(self, shape: Shape) -> Statistics:
        """The ranks and storage of another set."""
        scheme = scheme_for(shape, self.settings, self.learned_transform)
        # Full for the bases' own set means full for this one.
        ranks = (*self.statistics.ranks[:SAMPLE_AXIS], shape[SAMPLE_AXIS])
        stored = int(scheme.stored_values(ranks))
        if SAMPLE_AXIS in self.kind.modes:
            ranks = self.statistics.ranks
            components = [bases[SAMPLE_AXIS] for bases in self.bases]
            sizes = [each.size + shape[SAMPLE_AXIS] * each.shape[-1] for each in components]
            stored = int(np.dot(sizes, 1 + np.array(scheme.is_complex)))
            stored += len(components) * scheme.transform_values
        return replace(self.statistics, ranks=ranks, stored_values=stored, least_rmse=None)


def set_criterion(
    kind: Kind, request: RankRequest, shape: Shape, settings: Settings
) -> Criterion | None:
    """The ranks, or the storage that a ratio leaves beside the mean. A target PSNR gives None."""
    if request.ranks:
        return kind.ranks(request.ranks, shape, settings)
    if request.ratio:
        modes, mean = kind.free_modes(shape, settings), math.prod(shape[:SAMPLE_AXIS])
        return budget_for(request.ratio, shape, settings, modes, mean)
    return None


def learn(
    kind: Kind,
    centred: Centred,
    valid: Array | None,
    settings: Settings,
    criterion: Criterion,
    progress: Progress = silent,
) -> tuple[Model, Samples]:
    """A set's model, and the centred set with its holes filled to suit it."""
    modes = kind.free_modes(centred.shape, settings)
    learned = solve(centred, settings, criterion, valid=valid, modes=modes, progress=progress)
    return Model.of(kind, learned), learned.svd.array


def _components(source: Slice, factors: dict[int, Array]) -> Array:
    """A slice's principal components. Truncating the sample mode projects every image on these."""
    core = source.project(factors)
    columns = core.reshape(-1, core.shape[SAMPLE_AXIS])
    vectors = np.linalg.svd(columns.astype(np.result_type(core, float)), False).U
    largest = vectors[np.abs(vectors).argmax(axis=0), range(vectors.shape[1])]
    return np.asarray((vectors / (largest / np.abs(largest))).reshape(*core.shape[:-1], -1))


def _error(source: Slice, term: Tucker, counted: Array | None) -> float:
    if counted is None:
        error = source.energy - squared_norm(term.factors.get(SAMPLE_AXIS, term.core))
        if error >= (_CANCELS_IN_SINGLE if source.is_single else _CANCELS) * source.energy:
            return error
    return error_by_subtraction(source, term.factors, term.core, counted)


def _features(svd: SliceSVD, terms: Sequence[Tucker]) -> Array:
    """One real row an image. Distances between rows equal those between lifted projections."""
    blocks = []
    for source, term in zip(svd.slices, terms, strict=True):
        scores = term.factors.get(SAMPLE_AXIS)
        if scores is None:
            scores = np.moveaxis(term.core, SAMPLE_AXIS, 0).reshape(source.shape[-1], -1)
        scores = scores * np.float64(math.sqrt(source.weight) * 2.0**svd.exponent)
        blocks += [scores.real, scores.imag] if source.is_complex else [scores]
    return np.hstack(blocks)
