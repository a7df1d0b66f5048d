"""A set of images between its files and the engine, for `pca` and `sweep --kind`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape, row_spans
from talgebra_cli.engine.approximation import Statistics
from talgebra_cli.engine.centred import Samples
from talgebra_cli.engine.kinds import KINDS, SAMPLE_AXIS
from talgebra_cli.engine.pca import Model, Part
from talgebra_cli.engine.settings import Settings
from talgebra_cli.images.header import Header
from talgebra_cli.images.model import Pixels, Raster, ReadOptions
from talgebra_cli.images.nodata import to_samples, valid_samples, with_the_rest
from talgebra_cli.images.sets.reading import ImageSet, open_set
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import local_file
from talgebra_cli.reports.fields import method_fields
from talgebra_cli.reports.metrics import Errors, ValueRange
from talgebra_cli.reports.report import Report
from talgebra_cli.runtime.progress import Progress, silent
from talgebra_cli.runtime.staging import Staging


def engine_shape(images: ImageSet) -> Shape:
    return (*images.shape[1:], images.shape[0])


def open_images(
    names: list[str], options: ReadOptions, first: int | None, staging: Staging, feedback: Feedback
) -> ImageSet:
    paths = [str(local_file(name, staging)) for name in names]
    images = open_set(paths, options, first)
    staging.protect(images.files)
    feedback.note(*images.notes)
    return images


def _as_written(picture: Array, mean: Array, after: Header) -> Array:
    return to_samples(np.add(np.moveaxis(picture, SAMPLE_AXIS, 0), mean[..., 0], order="C"), after)


class Projected(NamedTuple):
    """A set under a model. `features` holds a few images' rows at a time."""

    pixels: Pixels
    errors: Errors
    statistics: Statistics
    features: list[Array]


@dataclass(frozen=True, eq=False)
class LoadedSet:
    """A set in memory, as its tall image and as the engine's array with the samples last."""

    images: ImageSet
    pixels: Pixels

    def _for_engine(self, tall: Array) -> Array:
        return np.moveaxis(tall.reshape(self.images.shape), 0, SAMPLE_AXIS)

    @cached_property
    def tall_valid(self) -> Array | None:
        return valid_samples(self.pixels, self.images.header)

    @property
    def samples(self) -> Array:
        return self._for_engine(self.pixels.samples)

    @property
    def valid(self) -> Array | None:
        return None if self.tall_valid is None else self._for_engine(self.tall_valid)

    @property
    def value_range(self) -> ValueRange:
        return ValueRange.of(self.pixels.samples, self.tall_valid)

    def member(self, index: int) -> Raster:
        return Raster.of(self.images.headers[index], self.images.member(self.pixels, index))

    def rendered(self, picture: Array, mean: Array, after: Header) -> tuple[Pixels, Errors]:
        """The pixels to write, from a picture of the centred set."""
        return self._finished(_as_written(picture, mean, after), after)

    def projected(
        self,
        model: Model,
        centred: Samples,
        mean: Array,
        after: Header,
        progress: Progress = silent,
        *,
        is_own: bool,
        with_features: bool = False,
    ) -> Projected:
        """The set under a model, which is never whole in any type but the written one."""
        samples = np.empty(self.images.shape, after.dtype)
        features = {}

        def take(part: Part) -> None:
            samples[part.images] = _as_written(part.picture, mean, after)
            if part.features is not None:
                features[part.images.start] = part.features

        statistics = model.project(
            centred, self.valid, take, progress, with_features=with_features, is_own=is_own
        )
        rows = [features[first] for first in sorted(features)]
        return Projected(*self._finished(samples, after), statistics, rows)

    def _finished(self, samples: Array, after: Header) -> tuple[Pixels, Errors]:
        tall = samples.reshape(self.pixels.samples.shape)
        pixels = with_the_rest(tall, self.pixels, self.tall_valid, self.images.header, after)
        return pixels, Errors.between(self.pixels.samples, pixels.samples, self.tall_valid)

    def psnr_per_image(self, written: Pixels, peak: float) -> list[float]:
        count = self.images.shape[0]
        first, second = (pixels.samples.reshape(count, -1) for pixels in (self.pixels, written))
        valid = None if self.tall_valid is None else self.tall_valid.reshape(count, -1)
        parts = (
            Errors.between(first[span].T, second[span].T, None if valid is None else valid[span].T)
            for span in row_spans(first.shape)
        )
        return [level for part in parts for level in part.psnr_per_band(peak)]


def set_fields(kind_name: str, settings: Settings, statistics: Statistics, shape: Shape) -> Report:
    """The method under the paper's name, with one rank for each truncated mode."""
    kind = KINDS[kind_name]
    return method_fields(settings, statistics) | {
        "method": kind.paper_name(settings),
        "kind": kind_name,
        "base_method": settings.name,
        "ranks": [statistics.ranks[mode] for mode in kind.free_modes(shape, settings)],
    }


def with_mean(statistics: Statistics, shape: Shape) -> Statistics:
    """The statistics with the mean image counted in the storage."""
    return replace(
        statistics, stored_values=statistics.stored_values + math.prod(shape[:SAMPLE_AXIS])
    )
