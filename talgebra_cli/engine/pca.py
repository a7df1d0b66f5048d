"""What the PCA family adds to the engine: a mean image, features, and a second set."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from talgebra_cli.arrays import Array, exponent_of
from talgebra_cli.engine.approximation import Approximation, Statistics
from talgebra_cli.engine.decomposition import Decomposition, Tucker
from talgebra_cli.engine.kinds import SAMPLE_AXIS, Kind
from talgebra_cli.engine.svd import SliceSVD
from talgebra_cli.restoration.pyramid import interpolated
from talgebra_cli.tucker.hosvd import factors_of, weighted
from talgebra_cli.tucker.residuals import error_by_subtraction
from talgebra_cli.tucker.slices import Slice, contract_together


def mean_image(samples: Array, valid: Array | None) -> Array:
    """The mean of a set's valid samples, keeping the sample axis, which is last."""
    known = True if valid is None else valid
    total = samples.sum(SAMPLE_AXIS, np.float64, keepdims=True, where=known)
    counts = samples.shape[SAMPLE_AXIS] if valid is None else valid.sum(SAMPLE_AXIS, keepdims=True)
    return np.asarray(total / np.maximum(counts, 1))


@dataclass(frozen=True, eq=False)
class Model:
    """The bases learned from one centred set."""

    kind: Kind
    learned: Approximation

    @cached_property
    def _components(self) -> list[Array]:
        """Each slice's principal components, as the samples of a set.

        Truncating the sample mode equals projecting every image on these.
        """
        components = []
        for source, bases in zip(self.learned.fit.slices, self.learned.fit.bases, strict=True):
            core = source.project(factors_of(bases))
            columns = core.reshape(-1, core.shape[SAMPLE_AXIS])
            vectors = np.linalg.svd(columns.astype(np.result_type(core, float)), False).U
            largest = vectors[np.abs(vectors).argmax(axis=0), range(vectors.shape[1])]
            components.append((vectors / np.sign(largest)).reshape(*core.shape[:-1], -1))
        return components

    def _terms(self, slices: list[Slice]) -> Iterator[Tucker]:
        for index, source in enumerate(slices):
            if SAMPLE_AXIS in self.kind.modes:
                components = self._components[index]
                (scores,) = contract_together([source], [components], SAMPLE_AXIS)
                yield Tucker(components, {SAMPLE_AXIS: scores})
            else:
                factors = factors_of(self.learned.fit.bases[index])
                yield Tucker(source.project(factors), factors)

    def features(self, svd: SliceSVD) -> Array:
        """One real row an image. Distances between rows equal those between lifted projections."""
        blocks = []
        for source, term in zip(svd.slices, self._terms(svd.slices), strict=True):
            scores = term.factors.get(SAMPLE_AXIS)
            if scores is None:
                scores = np.moveaxis(term.core, SAMPLE_AXIS, 0).reshape(source.shape[-1], -1)
            scores = scores * np.float64(math.sqrt(source.weight) * 2.0**svd.exponent)
            blocks += [scores.real, scores.imag] if source.is_complex else [scores]
        return np.hstack(blocks)

    def slices_of(self, centred: Array, valid: Array | None) -> SliceSVD:
        """Another set's slices under this model's transform."""
        own = self.learned.svd
        array = centred if valid is None else interpolated(centred, valid)
        exponent = exponent_of(array.min(), array.max())
        learned = own.scheme.matrices[0] if own.scheme.transform_values else None
        return SliceSVD(
            array, exponent, np.float64, own.settings, own.limits, own.progress, learned
        )

    def project(self, svd: SliceSVD, valid: Array | None) -> tuple[Array, Statistics]:
        """Another set's picture and statistics."""
        scheme, terms = svd.scheme, list(self._terms(svd.slices))
        counted = None if valid is None else scheme.clean_entries(valid)
        entries = scheme.copies * int(svd.data.size if counted is None else counted.sum())
        errors = (
            error_by_subtraction(source, term.factors, term.core, counted)
            for source, term in zip(svd.slices, terms, strict=True)
        )
        own = self.learned.statistics
        # Full for the bases' own set means full for this one.
        ranks = (*own.ranks[:SAMPLE_AXIS], scheme.shape[SAMPLE_AXIS])
        stored = int(scheme.stored_values(ranks))
        if SAMPLE_AXIS in self.kind.modes:
            ranks = own.ranks
            sizes = [term.core.size + term.factors[SAMPLE_AXIS].size for term in terms]
            stored = int(np.dot(sizes, 1 + np.array(scheme.is_complex)))
            stored += len(terms) * scheme.transform_values
        statistics = replace(
            own,
            ranks=ranks,
            stored_values=stored,
            lifted_rmse=svd.rmse(weighted(svd.slices, errors), entries),
            lifted_entries=entries,
            least_rmse=None,
        )
        picture = Decomposition(scheme, terms).picture()
        return np.ldexp(picture, svd.exponent, out=picture), statistics
