"""The PCA family on a set of images: subtract the mean, truncate, add the mean back."""

import math
import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.band_statistics import BandStatistics
from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.centred import Centred, centred_by, mean_image
from talgebra_cli.engine.footprint import working_bytes
from talgebra_cli.engine.kinds import KINDS, SAMPLE_AXIS
from talgebra_cli.engine.pca import Model, learn, set_criterion
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.ranks.request import RankRequest, within_bands
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.solve import Criterion
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.nodata import converted
from talgebra_cli.images.sets.reading import ImageSet
from talgebra_cli.images.sets.writing import SET_FORMATS, member_names, write_set
from talgebra_cli.images.writing import format_named
from talgebra_cli.jobs.loaded_sets import (
    LoadedSet,
    engine_shape,
    open_images,
    set_fields,
    with_mean,
)
from talgebra_cli.jobs.pipeline.destination import (
    OutputRequest,
    check_stream,
    reserve_files,
)
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import InputRequest, remark_on_range, stem_of
from talgebra_cli.jobs.pipeline.reporting import ReportFiles, ReportRequest
from talgebra_cli.reports import cautions
from talgebra_cli.reports.fields import lifted_fields, over_all_bands, picture_fields
from talgebra_cli.reports.preview import SHEET_COLUMNS, contact_sheet, shown_bands, thumbnails
from talgebra_cli.reports.report import Report, new_report
from talgebra_cli.runtime.memory import require_memory
from talgebra_cli.runtime.resources import Resources
from talgebra_cli.runtime.staging import Staging
from talgebra_cli.text import dimensions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class PcaRequest:
    """A member of the PCA family, and what to do with the bases that it learns."""

    settings: Settings
    ranks: RankRequest
    kind: str = "pca"
    first: int | None = None
    apply: str | None = None
    features: Path | None = None

    def __post_init__(self) -> None:
        if self.features and self.features.suffix.lower() not in (".npy", ".csv"):
            raise UsageError(f"the features {self.features} need the extension .npy or .csv")


def _plan_output(
    images: ImageSet,
    writing: OutputRequest,
    default_name: str,
    staging: Staging,
    feedback: Feedback,
) -> tuple[ImageSet, Path, str, list[Path]]:
    """The set as it will be written, its path and format, and the staged files."""
    distinct = {id(header): header for header in images.headers}
    new = {key: converted(header, writing.dtype) for key, header in distinct.items()}
    after = replace(images, headers=[new[id(header)] for header in images.headers])
    kind = writing.asked_format() or format_named("npy" if writing.output == "-" else images.format)
    if kind.name not in SET_FORMATS:
        raise UsageError(
            f"{kind.name.upper()} cannot hold a set of images; use a folder, .tif, .npy or .mat"
        )
    tall = replace(after.header, rows=after.header.rows * after.shape[0])
    if refusal := kind.refusal(tall):
        raise UsageError(f"{kind.name.upper()} cannot hold {refusal}; write a .npy file instead")
    if kind.name not in ("folder", "tiff") and (losses := kind.losses(after.header)):
        feedback.warn(
            f"{kind.name.upper()} output drops {', '.join(losses)}; a folder keeps the most"
        )
    path = Path(writing.output or default_name + kind.suffixes[0])
    check_stream(path, kind)
    files = [path / name for name in member_names(after)] if kind.name == "folder" else [path]
    return after, path, kind.name, reserve_files(staging, path, files, kind, feedback)


def _write_features(rows: list[Array], path: Path, name: Path) -> None:
    with path.open("wb") as file:
        if name.suffix.lower() == ".csv":
            for part in rows:
                np.savetxt(file, part, "%.17g", ",")
        else:
            np.save(file, np.vstack(rows))


def _sheet(before: LoadedSet, after: LoadedSet, bands: Sequence[int], report: Report) -> "Figure":
    images, peak = before.images, report["peak"]
    indices = range(min(images.shape[0], SHEET_COLUMNS))
    members = [
        thumbnails(before.member(index), after.member(index), bands, peak) for index in indices
    ]
    labels = images.names or [f"image {index + 1}" for index in indices]
    return contact_sheet(members, images.header, labels, report)


def _for_a_cube(name: str) -> str:
    return (
        "for the principal components of one image's bands, use: "
        f"thosvd approximate {shlex.quote(name)} --method hosvd --ranks full full 3"
    )


def _remark_on_cube(images: ImageSet, name: str, reading: InputRequest, feedback: Feedback) -> None:
    """An array of three axes is a set of grey images here, but may have been meant as a cube."""
    count, rows, columns, bands = images.shape
    is_array = format_named(images.format).is_array
    if is_array and bands == 1 and rows != columns and not reading.options.axes:
        say = feedback.warn if count == rows else feedback.note
        say(f"{name} is taken as {count} grey images, not as one cube; {_for_a_cube(name)}")


def _checked_criterion(
    images: ImageSet, name: str, request: PcaRequest, resources: Resources
) -> Criterion | None:
    """The ranks or storage budget, once the set is known to suit them and to fit in memory."""
    shape, settings, kind = engine_shape(images), request.settings, KINDS[request.kind]
    if shape[SAMPLE_AXIS] < 2:
        raise UsageError(
            f"{name} is one image, and pca takes a set of two or more; {_for_a_cube(name)}"
        )
    modes = kind.free_modes(shape, settings)
    words = request.ranks.ranks and within_bands(request.ranks.ranks, *images.header.band_counts)
    criterion = set_criterion(kind, replace(request.ranks, ranks=words), shape, settings)
    header = images.header
    need = working_bytes(
        shape,
        settings,
        criterion,
        resources.cores,
        modes,
        has_holes=header.may_have_holes,
        keeps_terms=bool(request.features),
        is_set=True,
    )
    need += math.prod(shape) * 3 * np.dtype(header.dtype).itemsize
    require_memory(need, resources.max_memory, f"the set {name}", "take fewer images with --first")
    return criterion


def pca_files(
    names: list[str],
    request: PcaRequest,
    reading: InputRequest,
    writing: OutputRequest,
    reporting: ReportRequest,
    resources: Resources,
    staging: Staging,
    feedback: Feedback,
) -> Report:
    started = time.perf_counter()
    settings, kind = request.settings, KINDS[request.kind]
    name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    training = shown = open_images(names, reading.options, request.first, staging, feedback)
    shape = engine_shape(training)
    _remark_on_cube(training, name, reading, feedback)
    criterion = _checked_criterion(training, name, request, resources)
    if request.apply:
        shown = open_images([request.apply], reading.options, None, staging, feedback)
        if shown.shape[1:] != training.shape[1:]:
            sizes = [dimensions(each.shape[1:]) for each in (shown, training)]
            raise ThosvdError(
                f"the images of {request.apply} are {sizes[0]}, not {sizes[1]}; resize them"
            )
    source = request.apply or names[0]
    stem = (
        stem_of(source) if Path(source).exists() and (request.apply or len(names) == 1) else "set"
    )
    default_name = f"{stem}_{request.kind}_{settings.name}_{request.ranks.label}"
    after, path, format_name, staged = _plan_output(shown, writing, default_name, staging, feedback)
    features = request.features and staging.reserve(request.features)
    bands = shown_bands(shown.header, reporting.preview_bands)
    report_files = ReportFiles(reporting, staging, path)

    learning = loaded = LoadedSet(training, training.load())
    value_range = learning.value_range
    remark_on_range(training.header, value_range, reading, feedback, writing.dtype)
    peak = reading.peak_of(training.header, value_range)
    mean = mean_image(learning.samples, learning.valid)
    if criterion is None:
        own = converted(training.header, writing.dtype)

        def measure(approximation: Approximation) -> float:
            model, array = Model.of(kind, approximation), approximation.svd.array
            return learning.projected(model, array, mean, own, is_own=True).errors.rmse

        criterion = Target(
            request.ranks.target_psnr or 0, peak, measure, np.dtype(own.dtype).kind != "f"
        )
    model, centred = learn(
        kind,
        Centred(learning.samples, mean),
        learning.valid,
        settings,
        criterion,
        feedback.progress,
    )
    if request.apply:
        loaded = LoadedSet(shown, shown.load())
        centred = centred_by(mean, loaded.samples, loaded.valid)
    pixels, errors, statistics, rows = loaded.projected(
        model,
        centred,
        mean,
        after.header,
        feedback.progress,
        is_own=not request.apply,
        with_features=bool(features),
    )
    if features and request.features:
        _write_features(rows, features, request.features)
    write_set(after, pixels, format_name, staged)
    spreads = BandStatistics.of(loaded.pixels.samples, loaded.tall_valid)
    feedback.warn(
        *cautions.on_picture(
            errors, spreads, shown.header, peak, request.ranks.target_psnr, "keep more"
        )
    )

    report = new_report(
        input=name,
        apply=request.apply,
        output=str(path),
        shape=[shown.shape[0], *shown.header.joined().shape],
        dtype=shown.header.dtype,
        output_dtype=after.header.dtype,
        **reading.fields(),
        first=request.first,
        **set_fields(request.kind, settings, statistics, shape),
        target_psnr=request.ranks.target_psnr,
        ratio=request.ranks.ratio,
        **picture_fields(errors, peak),
        snr_per_band_db=errors.snr_per_band(spreads),
        psnr_per_image_db=loaded.psnr_per_image(pixels, peak),
        names=shown.names,
        valid_samples=errors.count,
        **lifted_fields(with_mean(statistics, shape), peak, math.prod(shown.shape)),
        features=request.features and str(request.features),
    )
    report = over_all_bands(report, shown.header)
    if report_files.figure:
        report_files.draw(_sheet(loaded, LoadedSet(after, pixels), bands, report))
    return report_files.finish(report, feedback, started)
