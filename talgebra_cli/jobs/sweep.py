"""Methods by ranks: one row each."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.engine.approximation import Approximation, Statistics, approximate_at
from talgebra_cli.engine.centred import mean_image
from talgebra_cli.engine.footprint import working_bytes
from talgebra_cli.engine.kinds import KINDS, MODE_NAMES
from talgebra_cli.engine.ranks.goals import UnreachableGoalError
from talgebra_cli.engine.ranks.grids import combine, default_term, resolve_term
from talgebra_cli.engine.ranks.request import Ranks, within_bands
from talgebra_cli.engine.ranks.sweeps import svd_for_grid, tabulate
from talgebra_cli.engine.settings import BAND_AXIS, Settings
from talgebra_cli.engine.solve import Budget, budget_for, free_modes, solve, solve_budgets
from talgebra_cli.errors import UsageError
from talgebra_cli.images.header import Header
from talgebra_cli.images.nodata import converted, render, valid_samples
from talgebra_cli.jobs import loaded_sets
from talgebra_cli.jobs.pipeline.feedback import Feedback
from talgebra_cli.jobs.pipeline.inputs import InputRequest, open_input, remark_on_range
from talgebra_cli.jobs.pipeline.reporting import ReportFiles, ReportRequest
from talgebra_cli.reports.drawing import plain
from talgebra_cli.reports.fields import lifted_fields, method_fields, picture_fields
from talgebra_cli.reports.metrics import Errors, ValueRange, psnr
from talgebra_cli.reports.report import Report, new_report
from talgebra_cli.reports.sweep_figure import Storage, sweep_figure
from talgebra_cli.runtime.memory import require_memory
from talgebra_cli.runtime.progress import silent
from talgebra_cli.runtime.resources import Resources
from talgebra_cli.runtime.staging import Staging

# Pictures are drawn unasked while samples times slices times tuples stays below about a second.
_FREE_WORK = 6 * 10**7
_WORK_OF_A_CALL = 2 * 10**5
_RATIOS = [step * 10**power for power in range(7) for step in (2, 5, 10)]
_MOST_RATIOS, _BEYOND_THE_GRID = 9, 2.5


@dataclass(frozen=True)
class SweepRequest:
    """Methods, a grid of ranks, and with `kind` a member of the PCA family."""

    methods: Sequence[Settings]
    grid: Sequence[str] = ()
    diagonal: bool = False
    picture: bool = False
    dtype: str | None = None
    kind: str | None = None
    first: int | None = None


@dataclass(frozen=True, eq=False)
class _Loaded:
    """An image or a centred set. `measure` gives a picture's errors as it would be written."""

    array: Array
    valid: Array | None
    value_range: ValueRange
    measure: Callable[[Array], Errors]


def _grid(shape: Shape, modes: Sequence[int], request: SweepRequest) -> list[Ranks]:
    words = request.grid
    sizes = [*shape, 1] if len(shape) == 2 else shape
    modes = [*modes, BAND_AXIS] if len(shape) == 2 else modes
    if len(words) > len(modes):
        raise UsageError(f"the grid has {len(words)} terms for {len(modes)} modes; give one a mode")
    terms = [[size] for size in sizes]
    for mode, word in zip(modes, words, strict=False):
        terms[mode] = resolve_term(word, sizes[mode], MODE_NAMES[min(mode, 3)])
    for mode in () if words else modes[:2]:
        terms[mode] = default_term(sizes[mode])
    if request.diagonal and not words:
        shortest = min(len(terms[mode]) for mode in modes[:2])
        terms = [term[:shortest] for term in terms]
    return combine(terms[: len(shape)], request.diagonal)


def _for_method(ranks: Ranks, shape: Shape, settings: Settings) -> Ranks:
    """The ranks that a method takes of a tuple: tsvd keeps every band."""
    if settings.is_horizontal and len(shape) > BAND_AXIS:
        return (*ranks[:BAND_AXIS], shape[BAND_AXIS], *ranks[BAND_AXIS + 1 :])
    return ranks


def _evaluate(
    data: _Loaded,
    settings: Settings,
    tuples: list[Ranks],
    request: SweepRequest,
    feedback: Feedback,
) -> list[tuple[Statistics, Errors | None]]:
    # The fill of nodata depends on the ranks, so such an image shares nothing between them.
    is_shared = data.valid is None
    svd = svd_for_grid(data.array, settings, tuples, feedback.progress) if is_shared else None
    if svd:
        work = len(tuples) * len(svd.slices) * (svd.slices[0].data.size + _WORK_OF_A_CALL)
        if not (request.picture or settings.iterations or work <= _FREE_WORK):
            return [(statistics, None) for statistics in tabulate(svd, tuples)]
        svd.progress = silent

    def approximation_at(ranks: Ranks) -> Approximation:
        if svd:
            return approximate_at(svd, ranks)
        return solve(data.array, settings, ranks, valid=data.valid)

    results: list[tuple[Statistics, Errors | None]] = []
    for ranks in tuples:
        feedback.progress(settings.name, len(results), len(tuples))
        approximation = approximation_at(ranks)
        results.append((approximation.statistics, data.measure(approximation.picture)))
    return results


def _best_by_storage(
    data: _Loaded,
    settings: Settings,
    request: SweepRequest,
    most: int,
    peak: float,
    feedback: Feedback,
) -> list[tuple[int, float]]:
    """The stored values and PSNR that --ratio gives at round ratios, up to about `most` values."""
    shape, samples = data.array.shape, data.array.size
    modes = (KINDS[request.kind].free_modes if request.kind else free_modes)(shape, settings)
    mean = math.prod(shape[:-1]) if request.kind else 0
    budgets: list[Budget] = []
    for ratio in _RATIOS:
        if samples / ratio <= _BEYOND_THE_GRID * most and len(budgets) < _MOST_RATIOS:
            with contextlib.suppress(UnreachableGoalError):
                budgets.append(budget_for(ratio, shape, settings, modes, mean))
    points: list[tuple[int, float]] = []
    feedback.progress(f"{settings.name} by storage", 0, len(budgets))
    for best in solve_budgets(data.array, settings, budgets, data.valid, modes):
        points.append((best.stored_values + mean, psnr(data.measure(best.picture).rmse, peak)))
        feedback.progress(f"{settings.name} by storage", len(points), len(budgets))
    return points


def _image(
    name: str, request: SweepRequest, reading: InputRequest, staging: Staging, feedback: Feedback
) -> tuple[Header, Shape, Callable[[], _Loaded]]:
    raster = open_input(name, reading, staging, feedback).raster
    header, after = raster.header, converted(raster.header, request.dtype)

    def load() -> _Loaded:
        source = raster.read_all()
        valid = valid_samples(source, header)

        def measure(picture: Array) -> Errors:
            return Errors.between(
                source.samples, render(picture, source, valid, header, after).samples, valid
            )

        known = None if valid is None else valid.reshape(header.shape)
        return _Loaded(
            source.samples.reshape(header.shape),
            known,
            ValueRange.of(source.samples, valid),
            measure,
        )

    return header, header.shape, load


def _set(
    name: str, request: SweepRequest, reading: InputRequest, staging: Staging, feedback: Feedback
) -> tuple[Header, Shape, Callable[[], _Loaded]]:
    images = loaded_sets.open_images([name], reading.options, request.first, staging, feedback)
    after = converted(images.header, request.dtype)

    def load() -> _Loaded:
        loaded = loaded_sets.LoadedSet(images, images.load())
        mean = mean_image(loaded.samples, loaded.valid)
        return _Loaded(
            loaded.samples - mean,
            loaded.valid,
            loaded.value_range,
            lambda picture: loaded.rendered(picture, mean, after)[1],
        )

    return images.header, loaded_sets.engine_shape(images), load


def sweep_file(
    name: str,
    request: SweepRequest,
    reading: InputRequest,
    reporting: ReportRequest,
    resources: Resources,
    staging: Staging,
    feedback: Feedback,
) -> list[Report]:
    header, shape, load = (_set if request.kind else _image)(
        name, request, reading, staging, feedback
    )
    modes = KINDS[request.kind].modes if request.kind else range(len(shape))
    grid = _grid(
        shape, modes, replace(request, grid=within_bands(request.grid, *header.band_counts))
    )
    # The largest rank short of full is what takes the memory.
    highest = tuple(
        max((r for r in column if r < size), default=size)
        for column, size in zip(zip(*grid, strict=True), shape, strict=True)
    )
    for settings in request.methods:
        ranks, threads = _for_method(highest, shape, settings), resources.cores
        need = working_bytes(shape, settings, ranks, threads)
        if reporting.figure:
            # The storage panel searches as a goal does.
            need = max(need, working_bytes(shape, settings, None, threads, modes))
        need += 24 * math.prod(shape)
        require_memory(need, resources.max_memory, f"the sweep of {name}", "sweep a part of it")
    report_files = ReportFiles(reporting, staging)

    data = load()
    remark_on_range(header, data.value_range, reading, feedback, request.dtype)
    peak, samples = reading.peak_of(header, data.value_range), math.prod(shape)
    is_float = np.dtype(request.dtype or header.dtype).kind == "f"
    rows: list[Report] = []
    runs, settings_of = {}, {}
    for settings in request.methods:
        started = time.perf_counter()
        tuples = list(dict.fromkeys(_for_method(ranks, shape, settings) for ranks in grid))
        results = _evaluate(data, settings, tuples, request, feedback)
        seconds = round((time.perf_counter() - started) / len(tuples), 6)
        by_ranks = {}
        for statistics, errors in results:
            method = method_fields(settings, statistics)
            if request.kind:
                method = loaded_sets.set_fields(request.kind, settings, statistics, shape)
                statistics = loaded_sets.with_mean(statistics, shape)
            picture = picture_fields(errors, peak)
            if errors is None and is_float and not settings.nbhd:
                # Nothing is lifted and nothing is rounded.
                rmse = statistics.lifted_rmse
                picture |= {"psnr_db": psnr(rmse, peak), "rmse": rmse, "exact": rmse == 0}
            del picture["psnr_per_band_db"], method["slice_ranks"]
            by_ranks[statistics.ranks] = new_report(
                input=name,
                **method,
                **picture,
                **lifted_fields(statistics, peak, samples),
                seconds=seconds,
            )
        rows += by_ranks.values()
        settings_of[rows[-1]["method"]] = settings
        runs[rows[-1]["method"]] = [by_ranks[_for_method(ranks, shape, settings)] for ranks in grid]
    if report_files.figure:
        names = (
            MODE_NAMES if request.kind else [*MODE_NAMES[:3], *(f"mode {m + 1}" for m in modes[3:])]
        )
        most = max(row["stored_values"] for row in rows)
        best = {
            method: _best_by_storage(data, settings, request, most, peak, feedback)
            for method, settings in settings_of.items()
        }
        report_files.draw(
            sweep_figure(runs, grid, names, Storage(best, samples), f"{plain(name)}, peak {peak:g}")
        )
    report_files.write(rows)
    return rows
