from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import metrics

from talgebra_cli.images import model
from talgebra_cli.images.reading import open_image
from talgebra_cli.reports.preview import Pair, preview_figure, shown_bands
from tests import scenes
from tests.files import gdal_write


@pytest.mark.parametrize("shape", [(43, 37), (43, 37, 3), (7, 11, 13)])
@pytest.mark.parametrize("block", [2**21, 500])
def test_the_metrics_agree_with_scikit_image(shape, block, thosvd, monkeypatch):
    monkeypatch.setattr(model, "_BLOCK_VALUES", block)
    first = scenes.photo(shape)
    second = np.clip(first + 9 * scenes.noise(shape), 0, 255).astype(np.uint8)
    np.save("a.npy", first)
    np.save("b.npy", second)
    report = thosvd("compare a.npy b.npy --json").json
    channels = {"channel_axis": 2} if len(shape) == 3 else {}
    assert report["ssim"] == pytest.approx(
        metrics.structural_similarity(first, second, **channels), abs=1e-10
    )
    assert report["psnr_db"] == pytest.approx(metrics.peak_signal_noise_ratio(first, second))
    assert report["rmse"] ** 2 == pytest.approx(metrics.mean_squared_error(first, second))
    assert "SSIM" in thosvd("compare a.npy b.npy").out


def test_the_spectral_angle_is_in_degrees_and_skips_black_pixels(thosvd):
    np.save("a.npy", [[[1.0, 0], [2, 2], [0, 0]]])
    np.save("b.npy", [[[5.0, 5], [9, 9], [1, 1]]])
    report = thosvd("compare a.npy b.npy --json").json
    assert (report["spectral_angle_deg"], report["ssim"]) == (pytest.approx(22.5), None)


def test_nodata_counts_in_no_metric(thosvd):
    first, second = scenes.natural((23, 19, 3)), scenes.natural((23, 19, 3), 1)
    np.save("a.npy", first[5:])
    np.save("b.npy", second[5:])
    first[:5] = np.nan
    np.save("c.npy", first)
    np.save("d.npy", second)
    cropped, holed = thosvd("compare a.npy b.npy --json"), thosvd("compare c.npy d.npy --json")
    for key in ("psnr_db", "ssim", "spectral_angle_deg", "max_error"):
        assert holed.json[key] == pytest.approx(cropped.json[key])
    assert "nodata in only one image" in holed.err


def test_different_shapes_are_named(thosvd):
    np.save("a.npy", np.ones((3, 5)))
    np.save("b.npy", np.ones((5, 3)))
    assert "3 x 5 and 5 x 3" in thosvd.refuses("compare a.npy b.npy")


@pytest.mark.parametrize("shape", [(23, 19), (23, 19, 2), (23, 19, 3), (1, 1100, 9)])
def test_previews_are_drawn(shape, thosvd):
    np.save("a.npy", scenes.photo(shape))
    thosvd("approximate a.npy --ranks 1 3 -o b.npy --preview p.png")
    with Image.open("p.png") as picture:
        assert picture.width > 1000


def test_a_preview_shows_the_error_and_leaves_nodata_blank(folder):
    image = scenes.photo((23, 19, 5), np.int16)
    image[3, 4] = -1
    gdal_write("a.tif", image, nodata=-1)
    image[7, 8, 0] += 10
    gdal_write("b.tif", image, nodata=-1)
    first, second = open_image(Path("a.tif")), open_image(Path("b.tif"))
    report = {"peak": 100, "psnr_db": 1, "psnr_per_band_db": [1] * 5, "snr_per_band_db": [1] * 5}
    figure = preview_figure(Pair(first, second, ("a", "b"), shown_bands(first.header)), report)
    original, _, error = (axes.images[0].get_array() for axes in figure.subfigs[0].axes[:3])
    assert (
        np.argwhere(original[..., 3] == 0).tolist() == np.argwhere(error.mask).tolist() == [[3, 4]]
    )
    assert error.sum() == error[7, 8] == pytest.approx(10 / np.sqrt(5))
