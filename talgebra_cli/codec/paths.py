"""Quantise one wavelet level, by laying its coefficients out as the trellis's paths.

There is one path for each 2 x 2 cell. Its stages are that cell's coefficients in the order in
which they are coded: by component, then phase (the place in the cell, see `contexts`), then
orientation (the subband, see `wavelet`). Every constant here is the encoder's choice: any value
gives a valid file.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, spans
from talgebra_cli.codec import trellis, wavelet
from talgebra_cli.codec.contexts import PHASES
from talgebra_cli.codec.planes import Predicted
from talgebra_cli.runtime import parallel

# A path with no coefficient above this many steps is left at zero without a search. Raise it to
# search fewer paths. Empirical.
_ACTIVE_MAGNITUDE = 1.1
# About how many coefficients one thread searches at once, which bounds its memory. Empirical.
_VALUES_AT_ONCE = 2**19
# But it takes at least this many paths, so that numpy's overhead stays small. Empirical.
_MIN_PATHS_AT_ONCE = 512


class _Stage(NamedTuple):
    """Which of a cell's coefficients a path is at."""

    component: int
    phase: int
    orientation: int


def _stages(is_coded: Array) -> list[_Stage]:
    """The stages in coding order, from which (components, orientations) are coded."""
    return [
        _Stage(component, phase, orientation)
        for component, orientations in enumerate(is_coded)
        for phase in range(len(PHASES))
        for orientation in np.flatnonzero(orientations).tolist()
    ]


def _active_cells(details: Array, is_coded: Array, step: float) -> Array:
    """The flat indices of the cells whose paths are worth searching."""
    magnitudes = (np.abs(details[tuple(plane)]) for plane in np.argwhere(is_coded))
    by_place = functools.reduce(np.maximum, magnitudes)
    by_cell = np.max([by_place[row::2, column::2] for row, column in PHASES], axis=0)
    return np.flatnonzero(by_cell > _ACTIVE_MAGNITUDE * step)


def _insides(
    stages: list[_Stage], size: wavelet.Size, cell_rows: Array, cell_columns: Array
) -> list[Array | None]:
    """For each stage, which cells have their place inside its subband; None if all have."""
    masks = {}
    for phase, (row, column) in enumerate(PHASES):
        for orientation, (rows, columns) in enumerate(wavelet.subband_sizes(size)):
            is_inside = (2 * cell_rows + row < rows) & (2 * cell_columns + column < columns)
            masks[phase, orientation] = None if is_inside.all() else is_inside
    return [masks[stage.phase, stage.orientation] for stage in stages]


def _by_stage(arrays: list[Array], cells: Array) -> Array:
    """Some cells of each component's (phases, planes, cells), as (stages, paths)."""
    return np.concatenate([array.take(cells, axis=2).reshape(-1, len(cells)) for array in arrays])


def quantize_level(
    details: Array,
    size: wavelet.Size,
    is_coded: Array,
    predictions: Mapping[int, Predicted],
    prices: trellis.Prices,
    step: float,
) -> Array:
    """A level's trellis-coded coefficients, in whole steps and in the shape of `details`.

    `details` is float32 (components, orientations, rows, columns), from an image of this `size`.
    Planes are left at zero unless `is_coded`, which is (components, orientations). `predictions`
    has those of each coded component, in ascending order.
    """
    quantised = np.zeros_like(details)
    if not is_coded.any():
        return quantised
    columns = details.shape[3]
    stages = _stages(is_coded)
    active_cells = _active_cells(details, is_coded, step)
    # Each stage's flat index in `details`, for the first cell. Cell (r, c) starts at row 2 r and
    # column 2 c, so its indices are 2 (r * columns + c) further on.
    first_places = [(stage.component, stage.orientation, *PHASES[stage.phase]) for stage in stages]
    stage_offsets = np.ravel_multi_index(tuple(np.transpose(first_places)), details.shape)

    def search(span: slice) -> None:
        """Quantise the paths of some of the active cells."""
        cells = active_cells[span]
        cell_rows, cell_columns = np.divmod(cells, columns // 2)
        places = stage_offsets[:, None] + 2 * (cell_rows * columns + cell_columns)
        quantised.ravel()[places] = trellis.quantize(
            values=details.take(places) / np.float32(step),
            classes=_by_stage([predicted.classes for predicted in predictions.values()], cells),
            signs=_by_stage([predicted.signs for predicted in predictions.values()], cells),
            insides=_insides(stages, size, cell_rows, cell_columns),
            prices=prices,
        )

    paths_at_once = max(_VALUES_AT_ONCE // len(stages), _MIN_PATHS_AT_ONCE)
    parallel.run(search, spans(len(active_cells), paths_at_once))
    return quantised
