"""One image in; its reconstruction and report out."""

import math
import time
from pathlib import Path

from talgebra_cli.errors import UsageError
from talgebra_cli.images.model import Raster
from talgebra_cli.images.nodata import valid_samples
from talgebra_cli.jobs import factor_file
from talgebra_cli.jobs.operations.approximate import Recipe, approximate_piece
from talgebra_cli.jobs.pipeline import tiles
from talgebra_cli.jobs.pipeline.destination import Destination, ReportFile, reserve_figure
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import open_input, peak_of, remark_on_range, stem_of
from talgebra_cli.options.definitions import Options
from talgebra_cli.reports import report as reports
from talgebra_cli.reports.drawing import save_figure
from talgebra_cli.reports.metrics import ValueRange
from talgebra_cli.reports.preview import preview_figure, thumbnails
from talgebra_cli.runtime.memory import require_memory
from talgebra_cli.runtime.staging import Staging


def check_options(options: Options) -> str:
    """Refuse what no image could satisfy. Returns the label that goes into default names."""
    settings, request = options.settings(), options.request()
    if options.tile and options.save_factors:
        raise UsageError(
            "--save-factors cannot work with --tile, which has no one decomposition; drop one"
        )
    if options.save_factors and options.save_factors.suffix.lower() != ".npz":
        raise UsageError(f"the factors {options.save_factors} need the extension .npz")
    return f"{settings.name}_{request.label}"


def remark_on_options(options: Options, feedback: Feedback, *, optimizes: bool) -> None:
    if not optimizes and (options.iterations or options.tolerance is not None):
        feedback.note("--iterations and --tolerance have no effect without --optimize")


def approximate_file(
    name: str,
    options: Options,
    staging: Staging,
    feedback: Feedback,
    default_name: str | None = None,
) -> reports.Report:
    started = time.perf_counter()
    label = check_options(options)
    settings, request = options.settings(), options.request()
    remark_on_options(options, feedback, optimizes=settings.iterations > 0)
    raster, path = open_input(name, options, staging, feedback)
    header = raster.header
    destination = Destination.plan(header, options, default_name or f"{stem_of(name)}_{label}")
    recipe = Recipe(header, destination, settings, request, options.save_factors is not None)
    if options.tile:
        tiles.check(recipe, raster, name, options)
    else:
        criterion = recipe.criterion(header.shape)
        need = recipe.memory(header.shape, criterion, options.cores)
        require_memory(
            need,
            options.max_memory,
            f"{settings.name} on {name}",
            lambda: tiles.remedy(recipe, raster, options),
        )
    staged = destination.reserve(staging, feedback)
    factors = options.save_factors and staging.reserve(options.save_factors)
    preview = reserve_figure(options.preview, staging)
    report_file = ReportFile(options, staging, destination.path)

    if options.tile:
        raster, result, errors, statistics, peak = tiles.approximate_scene(
            recipe, raster, path, options, staging, feedback
        )
    else:
        source = raster.read_all()
        raster = Raster.of(header, source)
        valid = valid_samples(source, header)
        value_range = ValueRange.of(source.samples, valid)
        remark_on_range(header, value_range, options, feedback)
        peak = peak_of(header, value_range, options)
        piece = approximate_piece(recipe, source, valid, criterion, peak, feedback.progress)
        errors, statistics = piece.errors, piece.approximation.statistics
        result = Raster.of(destination.header, piece.pixels)
        if factors:
            decomposition = piece.approximation.decomposition
            factor_file.save(factors, recipe, statistics, decomposition, source, valid)
        del piece
    destination.format.save(result, staged)

    report = reports.new_report(
        input=name,
        output=str(destination.path),
        shape=list(header.shape),
        dtype=header.dtype,
        output_dtype=destination.header.dtype,
        **reading_fields(options),
        **reports.method_fields(settings, statistics),
        target_psnr=request.target_psnr,
        ratio=request.ratio,
        tile=options.tile,
        **reports.picture_fields(errors, peak),
        valid_samples=errors.count,
        **reports.lifted_fields(statistics, peak, math.prod(header.shape)),
        factors=options.save_factors and str(options.save_factors),
        factors_bytes=factors and factors.stat().st_size,
    )
    if preview:
        if destination.format.is_lossy:
            result = Raster.of(result.header, destination.as_read_back(result.read_all()))
        title = reports.headline(report)
        names = name, str(destination.path) if destination.path != Path("-") else "reconstruction"
        pictures = thumbnails(raster, result, peak)
        figure = preview_figure(pictures, header, names, title, report["psnr_per_band_db"], peak)
        save_figure(figure, *preview)
    return report_file.finish(report, feedback, started)


def reading_fields(options: Options) -> reports.Report:
    """How the input was read, as the options would say it."""
    runs = (
        f"{first}-{last}" if last > first else str(first) for first, last in options.bands or ()
    )
    return {
        "variable": options.variable,
        "axes": options.axes and ",".join(options.axes),
        "bands": ",".join(runs) or None,
        "nodata": options.nodata,
        "alpha": options.alpha,
    }
