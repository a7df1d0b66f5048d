"""Gaps are filled, and no scene is invented."""

import numpy as np
import pytest

from talgebra_cli import fill
from tests import scenes

CUBE = scenes.cube((83, 71, 20), sigma=0.001)
ROWS, COLUMNS, BANDS = np.indices(CUBE.shape)
STRIPES = (ROWS + COLUMNS // 7) % 32 < 4
DEAD = (BANDS % 3 == 0) & ((COLUMNS + 7 * BANDS) % 40 < 3)


def filled(holes, image=CUBE, **options):
    return fill(np.where(holes, np.nan, image), **options)


def error(result, holes, image=CUBE):
    return np.sqrt(np.mean((result.image - image)[holes] ** 2))


@pytest.mark.parametrize(
    "holes",
    [
        DEAD,
        scenes.noise(CUBE.shape) > 0,
        (abs(BANDS - 5) < 2) & (np.hypot(ROWS - 40, COLUMNS - 35) < 25),
    ],
    ids=["dead columns", "scattered", "a patch of three bands"],
)
def test_the_other_bands_tell_far_more_than_the_surroundings(holes):
    alone = [filled(holes[..., b], CUBE[..., b], max_distance=99).image for b in range(20)]
    spatial = np.sqrt(np.nanmean((np.dstack(alone) - CUBE)[holes] ** 2))
    assert error(filled(holes), holes) < 0.2 * spatial


def test_a_smooth_surface_is_continued():
    surface = (ROWS - 30) ** 2 + ROWS * COLUMNS + 9.0 * COLUMNS * BANDS
    holes = np.hypot(ROWS - 40, COLUMNS - 35) < 6
    assert error(filled(holes, surface), holes, surface) < 2


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "u2"])
def test_valid_samples_stay_bit_for_bit(dtype):
    image, holes = (CUBE * 999).astype(dtype), STRIPES | DEAD
    result = fill(np.ma.MaskedArray(image, holes))
    assert result.image.dtype == (dtype if dtype != "u2" else "f8")
    assert result.image[~holes].astype(dtype).tobytes() == image[~holes].tobytes()
    assert (result.mask == holes).all()
    assert (result.filled_samples, result.unfilled_samples) == (holes.sum(), 0)


@pytest.mark.parametrize(
    "collar",
    [
        abs(ROWS - 41) + abs(COLUMNS - 35) > 50,
        ROWS + COLUMNS < 12,
        (np.minimum(ROWS, 82 - ROWS) < 2) | (np.minimum(COLUMNS, 70 - COLUMNS) < 2),
        COLUMNS > 62,
    ],
    ids=["diamond", "corner", "frame", "side"],
)
def test_the_collar_and_a_missing_band_stay(collar):
    stays, hole = collar | (BANDS == 3), np.hypot(ROWS - 40, COLUMNS - 35) < 9
    assert (
        np.isnan(filled(stays | hole | DEAD & ~collar).image)[..., 1::3] == stays[..., 1::3]
    ).all()
    assert (np.isnan(filled(stays | hole).image) == stays).all()


def test_landsat_gaps_close_up_to_the_collar():
    rows, columns = np.indices((200, 200))
    collar, gaps = abs(rows - 100) + abs(columns - 100) > 120, (rows + columns // 7) % 32 < 14
    scene = scenes.natural((200, 200))
    left = np.isnan(filled(collar | gaps, scene).image)
    assert left[collar].all()
    assert not left[abs(rows - 100) + abs(columns - 100) < 100].any()
    assert not filled(gaps, scene).unfilled_samples


def test_a_bay_in_a_winding_swath_stays():
    rows, columns = np.indices((200, 150))
    collar = abs(columns - 75 - 50 * np.cos(rows / 32)) > 20
    assert np.isnan(filled(collar, scenes.natural((200, 150))).image)[collar].mean() > 0.995


def test_max_distance():
    holes = (abs(ROWS - 40) < 20) & (abs(COLUMNS - 35) < 20)
    for distance, options in ((16, {}), (3, {"max_distance": 3}), (0, {"max_distance": 0})):
        far = np.maximum(abs(ROWS - 40), abs(COLUMNS - 35)) < 20 - distance
        assert (np.isnan(filled(holes, **options).image) == far).all()


@pytest.mark.parametrize("shape", [(1, 3), (3, 1, 2), (1, 9, 3), (3, 3), (5, 4, 400), (7, 5, 2, 3)])
def test_every_shape(shape):
    image = np.full(shape, 2.5)
    image[(shape[0] // 2, shape[1] // 2, 0, 0)[: len(shape)]] = np.inf
    assert fill(image).image == pytest.approx(np.full(shape, 2.5))


def test_nothing_to_go_by():
    assert fill(np.full((5, 5, 2), np.nan)).unfilled_samples == 50


def test_neither_threads_nor_units_matter():
    holes, units = STRIPES | DEAD, np.geomspace(1e-9, 1e9, 20)
    one = filled(holes, threads=1)
    assert (one.image == filled(holes, threads=3).image).all()
    assert np.abs(filled(holes, CUBE * units).image / units - one.image)[~STRIPES].max() < 2e-3


def test_a_lattice_of_data_is_no_collar():
    holes = (ROWS % 4 > 0) | (COLUMNS % 4 > 0)
    assert not np.isnan(filled(holes).image[:81, :69]).any()
