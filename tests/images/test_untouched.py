"""Bands that are no measurements pass through, and count in nothing."""

from pathlib import Path

import numpy as np
import pytest
import rasterio

from talgebra_cli import approximate
from tests import scenes
from tests.files import UTM, assert_same, gdal_read, gdal_write, header

CUBE = scenes.photo((23, 19, 6), np.float32)
CUBE[..., 2] = 1e4 * scenes.noise((23, 19))
CUBE[0, 0, 2] = np.nan
GOOD = [0, 1, 3, 4, 5]
ENVI = "ENVI\nsamples = 19\nlines = 23\nbands = 6\ndata type = 4\ninterleave = bip\n"
FLAGS = (scenes.noise((23, 19)) > 0).astype(np.uint16) * 21824 + 1


@pytest.fixture(autouse=True)
def marked(folder):
    CUBE.tofile("a.img")
    Path("a.hdr").write_text(ENVI + "bbl = {1, 1.0, 0, 1, 1, 1}\nwavelength = {4,5,6,7,8,9}\n")


@pytest.mark.parametrize("target", ["b.hdr", "b.tif", "b.npy", "b.mat", "b"])
@pytest.mark.parametrize("options", ["--preview p.png", "--tile 99"])
@pytest.mark.usefixtures("drawn")
def test_a_bad_band_is_untouched_and_the_others_are_as_without_it(target, options, thosvd):
    outcome = thosvd(f"approximate a.hdr --ranks 9 8 3 -o {target} --json {options}")
    alone, report = approximate(CUBE[..., GOOD], (9, 8, 3)), outcome.json
    assert "marked bad (3)" in outcome.err
    assert (report["shape"], report["untouched_bands"], report["peak"]) == ([23, 19, 6], [3], 1)
    assert (report["psnr_per_band_db"][2], len(report["psnr_per_band_db"])) == (None, 6)
    assert report["psnr_db"] == pytest.approx(alone.psnr_db, abs=1e-3)
    assert thosvd(f"compare a.hdr {target} --json").json["psnr_db"] == report["psnr_db"]
    thosvd(f"approximate {target} --bands 1-6 --ranks full -o c.npy")
    assert_same(np.load("c.npy")[..., 2:3], CUBE[..., 2])


@pytest.mark.parametrize("target", ["b.hdr", "b.tif", "b"])
def test_the_mark_is_inherited(target, thosvd):
    thosvd(f"approximate a.hdr --ranks 5 5 -o {target}")
    assert header(target).untouched_at == [2]


@pytest.mark.parametrize("method", ["hosvd", "tsvd"])
def test_a_band_rank_that_fits_the_file_is_valid(method, thosvd):
    assert thosvd(f"approximate a.hdr --method {method} --ranks 5 5 6 --json").json["ranks"][2] == 5
    assert "rank 7" in thosvd.refuses("approximate a.hdr --ranks 5 5 7", status=2)
    assert thosvd("sweep a.hdr --grid 5 5 4:6 --json").rows[-1]["ranks"] == [5, 5, 5]


def test_a_bad_band_that_is_named_is_data(thosvd):
    report = thosvd("approximate a.hdr --bands 2-3 --ranks 5 5 -o b.hdr --json").json
    assert (report["untouched_bands"], report["peak"] > 1e4) == ([], True)
    assert "bbl = {1, 0}" in Path("b.hdr").read_text()


def test_factors_and_sets_carry_it(thosvd):
    thosvd("approximate a.hdr --ranks 5 5 -o b.tif --save-factors f.npz --dtype float64")
    thosvd("reconstruct f.npz -o c.tif")
    assert Path("c.tif").read_bytes() == Path("b.tif").read_bytes()
    assert_same(gdal_read("c.tif")[..., 2:3], CUBE[..., 2].astype(float))
    thosvd("approximate a.hdr --ranks 9 9 -o d.hdr")
    thosvd("pca a.hdr d.hdr --kind mpca --ranks 4 4 6 -o set.npy")
    assert_same(np.load("set.npy")[1, ..., 2:3], CUBE[..., 2])


@pytest.mark.parametrize(
    ("layer", "dtype"),
    [
        ("QA_PIXEL", "uint16"),
        ("SR_QA_AEROSOL", "uint8"),
        ("SCL_20m", "uint8"),
        ("AOT", "int32"),
        ("WVP", "uint16"),
        ("MSK_CLDPRB", "uint8"),
        ("cloudmask", "uint8"),
    ],
)
@pytest.mark.parametrize("options", ["", "--tile 16 --dtype float32"])
def test_a_quality_layer_keeps_its_values_type_and_nodata(layer, dtype, options, thosvd):
    Path("scene").mkdir()
    image = scenes.photo((23, 19, 3), np.uint16) + 2
    for band in range(3):
        gdal_write(f"scene/QA_site_B{band}.TIF", image[..., band], nodata=0, **UTM)
    gdal_write(f"scene/QA_site_{layer}.TIF", FLAGS.astype(dtype), nodata=1, **UTM)
    outcome = thosvd(f"approximate scene --ranks 5 5 4 -o out --json {options}")
    assert f"QA_site_{layer}.TIF" in outcome.err
    assert (outcome.json["peak"], outcome.json["valid_samples"]) == (65535, image.size)
    assert_same(gdal_read(f"out/QA_site_{layer}.TIF"), FLAGS.astype(dtype))
    with rasterio.open(f"out/QA_site_{layer}.TIF") as result:
        assert (result.nodata, result.crs) == (1, UTM["crs"])
    assert gdal_read("out/QA_site_B0.TIF").dtype == ("float32" if options else "uint16")
    thosvd(f"approximate scene --ranks 5 5 -o out.tif {options}")
    place = outcome.json["untouched_bands"][0] - 1
    np.testing.assert_array_equal(gdal_read("out.tif")[..., place], FLAGS.astype(dtype))


def test_a_quality_layer_of_another_size_is_passed_over(thosvd):
    Path("scene").mkdir()
    gdal_write("scene/T33_B02.tif", FLAGS)
    gdal_write("scene/T33_B03.tif", FLAGS)
    gdal_write("scene/T33_SCL.tif", FLAGS[::2, ::2])
    outcome = thosvd("info scene --json")
    assert (outcome.json["shape"], "passed over T33_SCL.tif" in outcome.err) == ([23, 19, 2], True)
