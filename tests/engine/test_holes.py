import numpy as np
import pytest

from talgebra_cli import approximate
from talgebra_cli.engine import holes, svd
from tests import scenes

ROWS, COLUMNS = np.indices((90, 80))
COLLAR = (abs(ROWS / 90 - 0.5) + abs(COLUMNS / 80 - 0.5) > 0.61)[..., None]


def test_the_strong_components_lose_nothing_beside_all_bands(monkeypatch):
    scene = np.where(COLLAR, np.nan, scenes.cube((90, 80, 20)))
    quick = approximate(scene, (25, 25, 12), method="hosvd").psnr_db
    monkeypatch.setattr(holes, "_LEAST_BAND_RANK", 99)
    assert quick > approximate(scene, (25, 25, 12), method="hosvd").psnr_db - 0.1


@pytest.mark.parametrize("whole_pixels", [True, False])
def test_a_fill_that_begins_in_single_precision_ends_beyond_it(whole_pixels, monkeypatch):
    monkeypatch.setattr(svd, "_LEAST_SINGLE_SAMPLES", 0)
    scene = scenes.low_rank((60, 50, 12), 5)
    gaps = np.random.default_rng(0).random((60, 50, 1 if whole_pixels else 12)) < 0.05
    assert approximate(np.where(gaps, np.nan, scene), (5, 5, 5), method="hosvd").psnr_db > 180
