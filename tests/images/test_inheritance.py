"""What the output keeps, as GDAL reads it."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp

from tests import literal, scenes
from tests.files import UTM, assert_same, gdal_open, gdal_read, gdal_write

pytestmark = pytest.mark.usefixtures("folder")
CUBE = scenes.photo((23, 19, 6), np.int16)
NAMES = ("Küste", "青", "R&D <1>", "=1+1", "[red]", 'say "x"')
DRIVERS = {"tif": "GTiff", "img": "ENVI"}


@pytest.mark.parametrize("source", DRIVERS)
@pytest.mark.parametrize("target", DRIVERS)
def test_band_metadata_crosses_formats(source, target, thosvd):
    with gdal_open(f"a.{source}", CUBE, DRIVERS[source], nodata=-9999, **UTM) as dataset:
        dataset.descriptions, dataset.scales, dataset.offsets = NAMES, [0.01] * 6, [-2.0] * 6
        for band in range(6):
            dataset.update_tags(
                band + 1, wavelength=400 + band, wavelength_units="nm", STATISTICS_MEAN=5
            )
    if source == "img":
        Path("a.img.aux.xml").unlink()
        with Path("a.hdr").open("a") as file:
            file.write("wavelength = {400,401,402,403,404,405}\nwavelength units = nm\n")
    assert thosvd(f"approximate a.{source} --ranks 5 5 -o b.{target}").err == ""
    with rasterio.open(f"b.{target}") as result:
        assert (result.count, result.nodata, result.scales[5], result.offsets[5]) == (
            6,
            -9999,
            0.01,
            -2,
        )
        assert all(map(str.startswith, result.descriptions, NAMES))
        assert (float(result.tags(3)["wavelength"]), result.tags(3)["wavelength_units"]) == (
            402,
            "nm",
        )
        assert "STATISTICS_MEAN" not in result.tags(1)


@pytest.mark.parametrize("source", DRIVERS)
@pytest.mark.parametrize("target", DRIVERS)
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32733", UTM["transform"] @ rasterio.Affine.rotation(25)),
        ("EPSG:4326", rasterio.Affine(0.1, 0, 10, 0, -0.2, 50)),
        ("EPSG:3035", UTM["transform"]),
        ("+proj=aea +lat_1=20 +lat_2=50 +lat_0=31 +lon_0=-90 +datum=WGS84", UTM["transform"]),
        ("+proj=sinu +R=6371007.181", UTM["transform"]),
    ],
)
def test_georeferencing_crosses_formats(source, target, crs, transform, thosvd):
    gdal_write(f"a.{source}", CUBE, DRIVERS[source], crs=crs, transform=transform)
    Path("a.img.aux.xml").unlink(missing_ok=True)
    assert thosvd(f"approximate a.{source} --ranks 5 5 -o b.{target}").err == ""
    with rasterio.open(f"b.{target}") as result:
        assert result.crs.to_dict() == rasterio.CRS.from_user_input(crs).to_dict()
        assert result.transform.almost_equals(transform)


@pytest.mark.parametrize("target", DRIVERS)
def test_many_control_points_and_pixel_centres_survive(target, thosvd):
    points = [GroundControlPoint(i / 30, i % 19, 10 + i / 7, 50 - i / 70) for i in range(500)]
    gdal_write("a.tif", CUBE, gcps=points, crs="EPSG:4326")
    with gdal_open("p.tif", CUBE, **UTM) as dataset:
        dataset.update_tags(AREA_OR_POINT="Point")
    thosvd(f"approximate a.tif --ranks 5 5 -o b.{target}")
    thosvd(f"approximate p.tif --ranks 5 5 -o q.{target}")
    with rasterio.open(f"b.{target}") as result, rasterio.open(f"q.{target}") as centred:
        places = [[(p.row, p.col, p.x, p.y) for p in each] for each in (result.gcps[0], points)]
        np.testing.assert_allclose(*places, atol=1e-9)
        assert centred.transform == UTM["transform"]


def test_a_loss_is_a_warning_and_changes_the_default_format(thosvd):
    gdal_write(
        "a.tif",
        scenes.photo(),
        crs="EPSG:32633",
        transform=UTM["transform"] @ rasterio.Affine.shear(9),
    )
    assert "drops georeferencing" in thosvd("approximate a.tif --ranks 5 5 -o b.png --quiet").err
    assert "sheared" in thosvd("approximate a.tif --ranks 5 5 -o b.hdr").err


@pytest.mark.parametrize(
    ("options", "last"),
    [
        ({"photometric": "minisblack"}, ColorInterp.undefined),
        ({"photometric": "rgb", "alpha": "yes"}, ColorInterp.alpha),
    ],
)
def test_the_fourth_band_is_alpha_only_if_it_was(options, last, thosvd):
    image = scenes.photo((23, 19, 4))
    gdal_write("a.tif", image, **options)
    thosvd("approximate a.tif --ranks 3 3 -o b.tif")
    with rasterio.open("b.tif") as result:
        assert result.colorinterp[3] == last
        assert np.array_equal(result.read(4), image[..., 3]) == (last == ColorInterp.alpha)


@pytest.mark.parametrize(("sense", "shape"), [("separated", (23, 19, 4)), ("miniswhite", (23, 19))])
def test_the_photometric_sense_is_inherited(sense, shape, thosvd):
    tifffile.imwrite("a.tif", scenes.photo(shape), photometric=sense)
    assert thosvd("approximate a.tif --ranks 3 3 -o b.tif --json").json["shape"] == list(shape)
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.pages.first.photometric.name.lower() == sense


def test_white_is_zero_does_not_become_a_negative(thosvd):
    tifffile.imwrite("a.tif", scenes.photo((23, 19)), photometric="miniswhite")
    thosvd("approximate a.tif --ranks full -o b.png")
    assert_same(gdal_read("b.png"), 255 - scenes.photo((23, 19)))
    assert thosvd("compare a.tif b.png --json").json["exact"]


@pytest.mark.parametrize(
    "request_", ["--ranks 7 7 3", "--target-psnr 35", "--method tsvd --ratio 3"]
)
def test_what_marks_a_hole_never_reaches_the_result(request_, thosvd):
    image, holes = scenes.photo((23, 19, 6), np.float32), scenes.noise((23, 19, 6)) > 1.7
    results, reports = [], []
    for mark, nodata in ((-9999, -9999), (np.nan, None), (np.inf, None), (-3.4e38, -3.4e38)):
        gdal_write("a.tif", np.where(holes, np.float32(mark), image), nodata=nodata)
        reports.append(thosvd(f"approximate a.tif {request_} -o b.tif --overwrite --json").json)
        results.append(gdal_read("b.tif"))
        np.testing.assert_array_equal(results[-1][holes], np.float32(mark))
        np.testing.assert_array_equal(results[-1][~holes], results[0][~holes])
    expected = literal.psnr(image[~holes].astype(float), results[0][~holes], 1)
    assert [report["psnr_db"] for report in reports] == pytest.approx([expected] * 4)


@pytest.mark.parametrize("nodata", [0, 128, 255])
def test_no_valid_sample_comes_out_as_nodata(nodata, thosvd):
    image = np.where(scenes.natural((43, 37), decay=0.8) > 0.5, 254, 1).astype(np.uint8)
    image[:2, :2] = nodata
    gdal_write("a.tif", image, nodata=nodata)
    thosvd("approximate a.tif --method hosvd --ranks 5 5 -o b.tif")
    assert_same(gdal_read("b.tif") == nodata, image == nodata)


def test_degenerate_images_give_sensible_reports(thosvd):
    image = CUBE * np.array([1, 0, 1, 1, 1, 1], np.int16)
    gdal_write("band.tif", image)
    assert thosvd("approximate band.tif --ranks 5 5 --json").json["psnr_per_band_db"][1] is None
    gdal_write("flat.tif", np.full((9, 7), -5, np.int16))
    report = thosvd("approximate flat.tif --method hosvd --target-psnr 40 --json").json
    assert (report["psnr_db"], report["exact"], report["peak"]) == (None, True, 5)
    gdal_write("void.tif", np.zeros((9, 7, 2), np.uint8), nodata=0)
    for request in ("--ranks 2 2", "--target-psnr 40"):
        outcome = thosvd(f"approximate void.tif {request} --json")
        assert (outcome.json["psnr_db"], outcome.json["exact"]) == (None, False)
        assert "every sample is nodata" in outcome.err
    report = thosvd("approximate void.tif --method hosvd --ratio 7 --json").json
    assert report["compression_ratio"] >= 7


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-o b.png", "PNG cannot hold int16"),
        ("-o b.png --bands 1-2 --dtype uint16", "cannot hold the nodata value -9999"),
        ("-o b.webp", "cannot write the format"),
        ("-o - --format envi", "several files"),
    ],
)
def test_an_output_that_cannot_hold_the_result_is_refused(options, words, thosvd):
    gdal_write("a.tif", CUBE, nodata=-9999)
    assert words in thosvd.refuses(f"approximate a.tif --ranks 5 5 {options}", status=2)


def test_what_gdal_keeps_in_sidecars_is_inherited(thosvd):
    mask = scenes.noise((23, 19)) > -1
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        gdal_open("a.tif", CUBE, profile="baseline", **UTM) as dataset,
    ):
        dataset.scales, dataset.offsets, dataset.units = [0.01] * 6, [-2.0] * 6, ["K"] * 6
        dataset.update_tags(2, wavelength=450, STATISTICS_MEAN=5)
        dataset.update_tags(site="Küste")
        dataset.write_mask(mask)
    assert {"a.tif.aux.xml", "a.tif.msk"} < {path.name for path in Path().iterdir()}
    thosvd("approximate a.tif --ranks 5 5 -o b.tif")
    with rasterio.open("b.tif") as result:
        assert (result.scales[5], result.offsets[5], result.units[5]) == (0.01, -2, "K")
        assert (result.tags(2), result.tags()["site"]) == ({"wavelength": "450.0"}, "Küste")
        assert (result.crs, result.transform) == (UTM["crs"], UTM["transform"])
        np.testing.assert_array_equal(result.read_masks(1) > 0, mask)


def test_a_description_is_inherited_unless_it_lays_out_the_pages(thosvd):
    with gdal_open("a.tif", CUBE) as dataset:
        dataset.update_tags(TIFFTAG_IMAGEDESCRIPTION="Küste")
    tifffile.imwrite("b.tif", CUBE.transpose(2, 0, 1), photometric="minisblack")
    for name, description in (("a", "Küste"), ("b", "")):
        with tifffile.TiffFile(
            thosvd(f"approximate {name}.tif --ranks 5 --json").json["output"]
        ) as tiff:
            assert tiff.pages.first.description == description


def test_alpha_can_be_a_mask_or_a_band(thosvd):
    image = scenes.photo((23, 19, 4)) + 1
    image[:9] = 0
    gdal_write("alpha.tif", image, photometric="rgb", alpha="yes")
    gdal_write("nodata.tif", image[..., :3], nodata=0)
    assert "--alpha mask" in thosvd("info alpha.tif").err
    masked = thosvd("approximate alpha.tif --alpha mask --ranks 4 4 -o a.png --json").json
    assert masked["psnr_db"] == thosvd("approximate nodata.tif --ranks 4 4 --json").json["psnr_db"]
    assert_same(gdal_read("a.png")[..., 3:], image[..., 3])
    thosvd("approximate alpha.tif --alpha band --ranks 4 4 4 -o b.tif")
    with rasterio.open("b.tif") as result:
        assert result.colorinterp[3] == ColorInterp.undefined


def test_an_undeclared_fill_is_pointed_out_and_can_be_declared(thosvd):
    image = CUBE.copy()
    image[:3] = -9999
    np.save("a.npy", image)
    assert "--nodata -9999" in thosvd("info a.npy --quiet").err
    report = thosvd("approximate a.npy --nodata -9999 --ranks 5 5 -o b.tif --json").json
    assert (report["valid_samples"], report["peak"]) == (20 * 19 * 6, np.ptp(image[3:]))
    assert_same(gdal_read("b.tif") == -9999, image == -9999)
