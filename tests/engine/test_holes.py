import numpy as np
import pytest

from talgebra_cli import approximate
from talgebra_cli.restoration.holes import pyramid
from tests import literal, scenes


def _fitted_by_plain_passes(scene, gaps, ranks):
    """The PSNR at peak 1 after 30 rounds of putting an HOSVD's picture into the holes."""
    values = pyramid.interpolate(scene, ~gaps)
    for _ in range(30):
        picture = values
        for mode, rank in enumerate(ranks):
            unfolded = np.moveaxis(values, mode, 0).reshape(scene.shape[mode], -1)
            factor = np.linalg.eigh(unfolded @ unfolded.T).eigenvectors[:, -rank:]
            picture = literal.mode_product(picture, factor @ factor.T, mode)
        values[gaps] = picture[gaps]
    return -10 * np.log10(np.mean((picture - scene)[~gaps] ** 2))


def _gaps(kind, shape):
    generator = np.random.default_rng(0)
    rows, columns = (np.linspace(-0.5, 0.5, size) for size in shape[:2])
    distance = np.add.outer(abs(rows), abs(columns))[..., None]
    gaps = {
        "collar": distance > 0.61,
        "ragged collar": distance > 0.61 + 0.01 * generator.standard_normal(shape[2]),
        "pixels": generator.random(distance.shape) < 0.05,
        "samples": generator.random(shape) < 0.05,
    }[kind]
    return np.broadcast_to(gaps, shape)


KINDS = ["collar", "ragged collar", "pixels", "samples"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "ranks", [(25, 25, 12), (25, 25, 20), (90, 80, 3), (25, 80, 12), (60, 55, 12)]
)
def test_the_fill_is_as_good_as_many_plain_passes(kind, ranks):
    scene = scenes.cube((90, 80, 20)).astype(float)
    gaps = _gaps(kind, scene.shape)
    result = approximate(np.where(gaps, np.nan, scene), ranks, method="hosvd", peak=1)
    assert result.psnr_db > _fitted_by_plain_passes(scene, gaps, ranks) - 0.1


@pytest.mark.parametrize("method", ["hosvd", "thosvd"])
@pytest.mark.parametrize("kind", ["pixels", "samples"])
def test_a_fill_that_begins_in_single_precision_ends_beyond_it(kind, method):
    scene = scenes.low_rank((60, 50, 12), 5)
    holed = np.where(_gaps(kind, scene.shape), np.nan, scene)
    assert approximate(holed, (5, 5, 5), method=method).psnr_db > 180


@pytest.mark.parametrize("seed", range(3))
def test_scattered_holes_in_a_matrix_of_low_rank_are_filled_to_rounding(seed):
    generator = np.random.default_rng(seed)
    matrix = generator.standard_normal((120, 6)) @ generator.standard_normal((6, 100))
    holed = np.where(generator.random(matrix.shape) < 0.05, np.nan, matrix)
    assert approximate(holed, (6, 6), method="hosvd").psnr_db > 180


@pytest.mark.parametrize("kind", KINDS)
def test_the_fill_holds_at_any_scale_offset_and_order_in_memory(kind):
    scene = scenes.cube((60, 50, 8)).astype(float)
    holed = np.where(_gaps(kind, scene.shape), np.nan, scene / scene.max())

    def fit(array, peak=1.0):
        return approximate(array, (12, 12, 5), method="hosvd", peak=peak).psnr_db

    plain = fit(holed)
    assert fit(np.asfortranarray(holed)) == pytest.approx(plain, abs=1e-3)
    for scale in (2.0**1012, 2.0**-1000):
        assert fit(holed * scale, scale) == pytest.approx(plain, abs=1e-3)
    assert fit(holed.astype(np.float32) * 3e38, 3e38) == pytest.approx(plain, abs=1e-3)
    # Single precision holds nothing of a scene on the higher offset.
    assert fit(holed + 1e9) == pytest.approx(fit(holed + 1e4), abs=0.01)


@pytest.mark.parametrize("shape", [(9, 14, 3, 5), (1, 7, 4), (370, 371, 2)])
@pytest.mark.parametrize("is_common", [True, False])
def test_planes_are_interpolated_each_on_its_own(shape, is_common):
    generator = np.random.default_rng(0)
    array = generator.random(shape)
    valid = generator.random(shape[:2] + (1,) * (len(shape) - 2) if is_common else shape) < 0.4
    valid[0, 0] = True
    valid = np.broadcast_to(valid, shape)
    together = pyramid.interpolate(array, valid)
    for band in np.ndindex(shape[2:]):
        alone = pyramid.interpolate(array[..., *band], valid[..., *band])
        np.testing.assert_array_equal(together[..., *band], alone)
