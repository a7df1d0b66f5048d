"""Methods by ranks: one row each."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.engine.approximation import Approximation, Statistics, approximate_at
from talgebra_cli.engine.kinds import KINDS, MODE_NAMES
from talgebra_cli.engine.pca import mean_image
from talgebra_cli.engine.ranks.grids import combine, default_term, resolve_term
from talgebra_cli.engine.ranks.request import Ranks
from talgebra_cli.engine.ranks.sweeps import svd_for_grid, tabulate
from talgebra_cli.engine.settings import BAND_AXIS, METHODS, Settings
from talgebra_cli.engine.solve import solve
from talgebra_cli.errors import UsageError
from talgebra_cli.images.model import Header
from talgebra_cli.images.nodata import converted, render, valid_samples
from talgebra_cli.jobs import loaded_sets
from talgebra_cli.jobs.operations.approximate import engine_memory
from talgebra_cli.jobs.pipeline.destination import ReportFile, reserve_figure
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import open_input, peak_of, remark_on_range
from talgebra_cli.jobs.pipeline.run import remark_on_options
from talgebra_cli.options.definitions import Options
from talgebra_cli.reports import report as reports
from talgebra_cli.reports.drawing import plain, save_figure
from talgebra_cli.reports.metrics import Errors, ValueRange, psnr
from talgebra_cli.reports.sweep_figure import sweep_figure
from talgebra_cli.runtime.memory import require_memory
from talgebra_cli.runtime.progress import silent
from talgebra_cli.runtime.staging import Staging

_DEFAULT_METHODS = ("hosvd", "thosvd")
# Pictures are drawn unasked while samples times slices times tuples stays below about a second.
_FREE_WORK = 6 * 10**7
_WORK_OF_A_CALL = 2 * 10**5


@dataclass(frozen=True, eq=False)
class _Subject:
    """An image or a centred set. `measure` gives a picture's errors as it would be written."""

    array: Array
    valid: Array | None
    value_range: ValueRange
    measure: Callable[[Array], Errors]


def _methods(options: Options) -> list[Settings]:
    """--nbhd and the learned transform go to the methods that can take them."""
    if options.method and options.methods:
        raise UsageError("give either --method or --methods")
    names = options.methods or ((options.method,) if options.method else _DEFAULT_METHODS)
    takes_nbhd = any(METHODS[name].nbhd for name in names)
    learns = options.transform == "learned" and any(METHODS[name].is_horizontal for name in names)
    each = (
        replace(
            options,
            method=name,
            nbhd=None if takes_nbhd and not METHODS[name].nbhd else options.nbhd,
            transform=None if learns and not METHODS[name].is_horizontal else options.transform,
        ).settings()
        for name in names
    )
    return list({settings.name: settings for settings in each}.values())


def _grid(shape: Shape, modes: Sequence[int], options: Options) -> list[Ranks]:
    words = options.grid or ()
    sizes = [*shape, 1] if len(shape) == 2 else shape
    modes = [*modes, BAND_AXIS] if len(shape) == 2 else modes
    if len(words) > len(modes):
        raise UsageError(f"the grid has {len(words)} terms for {len(modes)} modes; give one a mode")
    terms = [[size] for size in sizes]
    for mode, word in zip(modes, words, strict=False):
        terms[mode] = resolve_term(word, sizes[mode], MODE_NAMES[min(mode, 3)])
    for mode in () if words else modes[:2]:
        terms[mode] = default_term(sizes[mode])
    if options.diagonal and not words:
        shortest = min(len(terms[mode]) for mode in modes[:2])
        terms = [term[:shortest] for term in terms]
    return combine(terms[: len(shape)], options.diagonal)


def _for_method(ranks: Ranks, shape: Shape, settings: Settings) -> Ranks:
    """tsvd keeps every band."""
    if settings.is_horizontal and len(shape) > BAND_AXIS:
        return (*ranks[:BAND_AXIS], shape[BAND_AXIS], *ranks[BAND_AXIS + 1 :])
    return ranks


def _evaluate(
    subject: _Subject, settings: Settings, tuples: list[Ranks], options: Options, feedback: Feedback
) -> list[tuple[Statistics, Errors | None]]:
    # The fill of nodata depends on the ranks, so such an image shares nothing between them.
    is_shared = subject.valid is None
    svd = svd_for_grid(subject.array, settings, tuples, feedback.progress) if is_shared else None
    if svd:
        work = len(tuples) * len(svd.slices) * (svd.slices[0].data.size + _WORK_OF_A_CALL)
        if not (options.picture or settings.iterations or work <= _FREE_WORK):
            return [(statistics, None) for statistics in tabulate(svd, tuples)]
        svd.progress = silent

    def approximation_at(ranks: Ranks) -> Approximation:
        if svd:
            return approximate_at(svd, ranks)
        return solve(subject.array, settings, ranks, valid=subject.valid)

    results: list[tuple[Statistics, Errors | None]] = []
    for ranks in tuples:
        feedback.progress(settings.name, len(results), len(tuples))
        approximation = approximation_at(ranks)
        results.append((approximation.statistics, subject.measure(approximation.picture)))
    return results


def _image(
    name: str, options: Options, staging: Staging, feedback: Feedback
) -> tuple[Header, Shape, Callable[[], _Subject]]:
    raster, _ = open_input(name, options, staging, feedback)
    header, after = raster.header, converted(raster.header, options.dtype)

    def load() -> _Subject:
        source = raster.read_all()
        valid = valid_samples(source, header)

        def measure(picture: Array) -> Errors:
            return Errors.between(
                source.samples, render(picture, source, valid, header, after).samples, valid
            )

        known = None if valid is None else valid.reshape(header.shape)
        return _Subject(
            source.samples.reshape(header.shape),
            known,
            ValueRange.of(source.samples, valid),
            measure,
        )

    return header, header.shape, load


def _set(
    name: str, options: Options, staging: Staging, feedback: Feedback
) -> tuple[Header, Shape, Callable[[], _Subject]]:
    images = loaded_sets.open_images([name], options, staging, feedback)
    after = converted(images.header, options.dtype)

    def load() -> _Subject:
        loaded = loaded_sets.LoadedSet(images, images.load())
        mean = mean_image(loaded.samples, loaded.valid)
        return _Subject(
            loaded.samples - mean,
            loaded.valid,
            loaded.value_range,
            lambda picture: loaded.rendered(picture, mean, after)[1],
        )

    return images.header, loaded_sets.engine_shape(images), load


def sweep_file(
    name: str, options: Options, staging: Staging, feedback: Feedback
) -> list[reports.Report]:
    methods = _methods(options)
    remark_on_options(options, feedback, optimizes=any(settings.iterations for settings in methods))
    header, shape, load = (_set if options.kind else _image)(name, options, staging, feedback)
    modes = KINDS[options.kind].modes if options.kind else range(len(shape))
    grid = _grid(shape, modes, options)
    # The largest rank short of full is what takes the memory.
    highest = tuple(
        max((r for r in column if r < size), default=size)
        for column, size in zip(zip(*grid, strict=True), shape, strict=True)
    )
    for settings in methods:
        ranks, threads = _for_method(highest, shape, settings), options.cores
        need = engine_memory(shape, settings, ranks, threads) + 24 * math.prod(shape)
        require_memory(need, options.max_memory, f"the sweep of {name}", "sweep a part of it")
    report_file, plot = ReportFile(options, staging), reserve_figure(options.plot, staging)

    subject = load()
    remark_on_range(header, subject.value_range, options, feedback)
    peak, samples = peak_of(header, subject.value_range, options), math.prod(shape)
    is_float = np.dtype(options.dtype or header.dtype).kind == "f"
    rows: list[reports.Report] = []
    runs = {}
    for settings in methods:
        started = time.perf_counter()
        tuples = list(dict.fromkeys(_for_method(ranks, shape, settings) for ranks in grid))
        results = _evaluate(subject, settings, tuples, options, feedback)
        seconds = round((time.perf_counter() - started) / len(tuples), 6)
        by_ranks = {}
        for statistics, errors in results:
            method = reports.method_fields(settings, statistics)
            if options.kind:
                method = loaded_sets.set_fields(options.kind, settings, statistics, shape)
                statistics = loaded_sets.with_mean(statistics, shape)
            picture = reports.picture_fields(errors, peak)
            if errors is None and is_float and not settings.nbhd:
                # Nothing is lifted and nothing is rounded.
                rmse = statistics.lifted_rmse
                picture |= {"psnr_db": psnr(rmse, peak), "rmse": rmse, "exact": rmse == 0}
            del picture["psnr_per_band_db"], method["slice_ranks"]
            by_ranks[statistics.ranks] = reports.new_report(
                input=name,
                **method,
                **picture,
                **reports.lifted_fields(statistics, peak, samples),
                seconds=seconds,
            )
        rows += by_ranks.values()
        runs[rows[-1]["method"]] = [by_ranks[_for_method(ranks, shape, settings)] for ranks in grid]
    if plot:
        names = (
            MODE_NAMES if options.kind else [*MODE_NAMES[:3], *(f"mode {m + 1}" for m in modes[3:])]
        )
        save_figure(
            sweep_figure(runs, grid, names, samples, f"{plain(name)}, peak {peak:g}"), *plot
        )
    report_file.write(rows)
    return rows
