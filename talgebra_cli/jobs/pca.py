"""The PCA family on a set of images: subtract the mean, truncate, add the mean back."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.kinds import KINDS, SAMPLE_AXIS, Kind
from talgebra_cli.engine.pca import Model, mean_image
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.solve import Criterion, budget_for, solve
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.nodata import converted
from talgebra_cli.images.sets.reading import ImageSet
from talgebra_cli.images.sets.writing import SET_FORMATS, member_names, write_set
from talgebra_cli.images.writing import format_named
from talgebra_cli.jobs.loaded_sets import (
    LoadedSet,
    check_set,
    engine_shape,
    open_images,
    set_fields,
    with_mean,
)
from talgebra_cli.jobs.pipeline.destination import (
    ReportFile,
    asked_format,
    check_stream,
    reserve_figure,
    reserve_files,
)
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import peak_of, remark_on_range, stem_of
from talgebra_cli.jobs.pipeline.run import reading_fields, remark_on_options
from talgebra_cli.options.definitions import Options
from talgebra_cli.reports import report as reports
from talgebra_cli.reports.drawing import save_figure
from talgebra_cli.reports.preview import SHEET_COLUMNS, contact_sheet, thumbnails
from talgebra_cli.runtime.staging import Staging
from talgebra_cli.text import dimensions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _plan_output(
    images: ImageSet, options: Options, default_name: str, staging: Staging, feedback: Feedback
) -> tuple[ImageSet, Path, str, list[Path]]:
    """The set as it will be written, its path and format, and the staged files."""
    distinct = {id(header): header for header in images.headers}
    new = {key: converted(header, options.dtype) for key, header in distinct.items()}
    after = replace(images, headers=[new[id(header)] for header in images.headers])
    kind = asked_format(options) or format_named("npy" if options.output == "-" else images.format)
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
    path = Path(options.output or default_name + kind.suffixes[0])
    check_stream(path, kind)
    files = [path / name for name in member_names(after)] if kind.name == "folder" else [path]
    return after, path, kind.name, reserve_files(staging, path, files, kind)


def _write_features(features: Array, path: Path, name: Path) -> None:
    with path.open("wb") as file:
        if name.suffix.lower() == ".csv":
            np.savetxt(file, features, "%.17g", ",")
        else:
            np.save(file, features)


def _sheet(before: LoadedSet, after: LoadedSet, report: reports.Report) -> "Figure":
    images, peak = before.images, report["peak"]
    indices = range(min(images.shape[0], SHEET_COLUMNS))
    members = [thumbnails(before.member(index), after.member(index), peak) for index in indices]
    labels = images.names or [f"image {index + 1}" for index in indices]
    levels = report["psnr_per_image_db"]
    return contact_sheet(members, images.header, labels, reports.headline(report), levels, peak)


def _criterion(kind: Kind, shape: Shape, options: Options) -> Criterion | None:
    settings, request = options.settings(), options.request()
    if request.ranks:
        return kind.ranks(request.ranks, shape, settings)
    if request.ratio:
        modes = kind.free_modes(shape, settings)
        return budget_for(request.ratio, shape, settings, modes, math.prod(shape[:SAMPLE_AXIS]))
    return None


def pca_files(
    names: list[str], options: Options, staging: Staging, feedback: Feedback
) -> reports.Report:
    started = time.perf_counter()
    settings, request, kind_name = options.settings(), options.request(), options.kind or "pca"
    kind = KINDS[kind_name]
    remark_on_options(options, feedback, optimizes=settings.iterations > 0)
    if options.features and options.features.suffix.lower() not in (".npy", ".csv"):
        raise UsageError(f"the features {options.features} need the extension .npy or .csv")
    name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    training = shown = open_images(names, options, staging, feedback)
    shape = engine_shape(training)
    criterion, modes = _criterion(kind, shape, options), kind.free_modes(shape, settings)
    check_set(training, name, settings, criterion, modes, options)
    if options.apply:
        shown = open_images([options.apply], replace(options, first=None), staging, feedback)
        if shown.shape[1:] != training.shape[1:]:
            sizes = [dimensions(each.shape[1:]) for each in (shown, training)]
            raise ThosvdError(
                f"the images of {options.apply} are {sizes[0]}, not {sizes[1]}; resize them"
            )
    source = options.apply or names[0]
    stem = (
        stem_of(source) if Path(source).exists() and (options.apply or len(names) == 1) else "set"
    )
    default_name = f"{stem}_{kind_name}_{settings.name}_{request.label}"
    after, path, format_name, staged = _plan_output(shown, options, default_name, staging, feedback)
    features = options.features and staging.reserve(options.features)
    preview = reserve_figure(options.preview, staging)
    report_file = ReportFile(options, staging, path)

    learning = loaded = LoadedSet(training, training.load())
    value_range = learning.value_range
    remark_on_range(training.header, value_range, options, feedback)
    peak, mean = (
        peak_of(training.header, value_range, options),
        mean_image(learning.samples, learning.valid),
    )
    if criterion is None:
        own = converted(training.header, options.dtype)

        def measure(approximation: Approximation) -> float:
            return learning.rendered(approximation.picture, mean, own)[1].rmse

        criterion = Target(request.target_psnr or 0, peak, measure, np.dtype(own.dtype).kind != "f")
    learned = solve(
        learning.samples - mean,
        settings,
        criterion,
        valid=learning.valid,
        modes=modes,
        progress=feedback.progress,
    )
    model, svd = Model(kind, learned), learned.svd
    if options.apply:
        loaded = LoadedSet(shown, shown.load())
        svd = model.slices_of(loaded.samples - mean, loaded.valid)
        picture, statistics = model.project(svd, loaded.valid)
    else:
        picture, statistics = learned.picture, learned.statistics
    if features and options.features:
        _write_features(model.features(svd), features, options.features)
    del model, svd, learned
    pixels, errors = loaded.rendered(picture, mean, after.header)
    del picture
    write_set(after, pixels, format_name, staged)

    report = reports.new_report(
        input=name,
        apply=options.apply,
        output=str(path),
        shape=[shown.shape[0], *shown.header.shape],
        dtype=shown.header.dtype,
        output_dtype=after.header.dtype,
        **reading_fields(options),
        first=options.first,
        **set_fields(kind_name, settings, statistics, shape),
        target_psnr=request.target_psnr,
        ratio=request.ratio,
        **reports.picture_fields(errors, peak),
        psnr_per_image_db=loaded.psnr_per_image(pixels, peak),
        names=shown.names,
        valid_samples=errors.count,
        **reports.lifted_fields(with_mean(statistics, shape), peak, math.prod(shown.shape)),
        features=options.features and str(options.features),
    )
    if preview:
        save_figure(_sheet(loaded, LoadedSet(after, pixels), report), *preview)
    return report_file.finish(report, feedback, started)
