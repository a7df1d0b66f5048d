import numpy as np
import pytest
import rasterio

from talgebra_cli import approximate
from talgebra_cli.images.formats.tiff import writer
from tests import literal, scenes
from tests.files import UTM, assert_same, gdal_open, gdal_read, gdal_write, read

IMAGE = scenes.photo((67, 37, 3), np.uint16)


@pytest.fixture(autouse=True)
def image(folder):
    np.save("a.npy", IMAGE)


def test_each_tile_is_its_own_approximation_and_edges_clip_their_ranks(thosvd):
    report = thosvd(
        "approximate a.npy --method hosvd --tile 32 --ranks 9 8 2 --dtype float64 -o b.npy --json"
    ).json
    stored = 0
    for top, left in np.ndindex(3, 2):
        window = np.s_[32 * top : 32 * top + 32, 32 * left : 32 * left + 32]
        tile = approximate(
            IMAGE[window], np.minimum((9, 8, 2), IMAGE[window].shape), method="hosvd"
        )
        np.testing.assert_allclose(np.load("b.npy")[window], tile.image, atol=1e-7)
        stored += tile.stored_values
    assert (report["stored_values"], report["ranks"]) == (stored, [9, 8, 2])
    assert report["psnr_db"] == pytest.approx(literal.psnr(IMAGE, np.load("b.npy"), 65535))
    assert report["psnr_lifted_db"] == pytest.approx(report["psnr_db"])


def test_one_tile_is_the_whole_image(thosvd):
    tiled, whole = (
        thosvd(f"approximate a.npy --ranks 9 8 {o} --json").json
        for o in ("--tile 99 -o b.npy", "-o c.npy")
    )
    assert_same(np.load("b.npy"), np.load("c.npy"))
    assert tiled["psnr_bound_db"] == pytest.approx(whole["psnr_bound_db"])


@pytest.mark.parametrize("options", ["", "--anchor center --readout pixel", "--method thosvd-a"])
def test_no_seam_appears(options, thosvd):
    image = 200 + 20 * scenes.natural((96, 96, 3))
    np.save("a.npy", image)
    thosvd(f"approximate a.npy --tile 32 --ranks 8 8 {options} -o b.npy")
    errors = (np.load("b.npy") - image)[4:-4, 4:-4]
    for by_line in (np.sqrt(np.mean(errors**2, axis=(axis, 2))) for axis in (0, 1)):
        assert by_line[[27, 28, 59, 60]].max() < 1.5 * np.median(by_line)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("strips.tif", "b.tif"),
        ("tiles.tif", "b.hdr"),
        ("a.img", "b"),
        ("bands", "b.npy"),
        ("a.png", "b.png"),
    ],
)
def test_every_source_and_target_gives_the_same_pixels(source, target, thosvd):
    image = scenes.photo((37, 601, 3), np.uint16)
    np.save("a.npy", image)
    gdal_write("strips.tif", image, compress="lzw")
    gdal_write("tiles.tif", image, compress="deflate", tiled=True, blockxsize=48, blockysize=16)
    gdal_write("a.img", image, "ENVI", interleave="bil")
    gdal_write("a.png", image, "PNG")
    thosvd("approximate a.npy --ranks full -o bands")
    thosvd("approximate a.npy --tile 100 --ranks 5 5 --peak max -o expected.npy")
    assert (
        thosvd(f"approximate {source} --tile 100 --ranks 5 5 --peak max -o {target} --json").json[
            "peak"
        ]
        == image.max()
    )
    assert_same(read(target), np.load("expected.npy"))


@pytest.mark.parametrize("request_", ["--ranks 5 5", "--target-psnr 30"])
def test_a_streamed_bigtiff_keeps_georeferencing_nodata_and_mask(request_, thosvd, monkeypatch):
    for name, value in (("_STREAMED_BYTES", 0), ("_BIGTIFF_BYTES", 0), ("_TILE", 16)):
        monkeypatch.setattr(writer, name, value)
    image, mask = IMAGE + 1, scenes.noise((67, 37)) > -2
    image[:40, :35] = 0
    with gdal_open("a.tif", image, nodata=0, compress="deflate", **UTM) as dataset:
        dataset.write_mask(mask)
    report = thosvd(f"approximate a.tif --tile 32 {request_} -o b.tif --preview p.png --json").json
    with rasterio.open("b.tif") as result:
        assert (result.crs, result.transform, result.nodata) == (UTM["crs"], UTM["transform"], 0)
        np.testing.assert_array_equal(result.read_masks(1) > 0, mask)
    assert np.fromfile("b.tif", "<u2", 2)[1] == 43
    assert_same(gdal_read("b.tif") == 0, image == 0)
    valid = (image > 0) & mask[..., None]
    assert report["psnr_db"] == pytest.approx(
        literal.psnr(image[valid], gdal_read("b.tif")[valid], 65535)
    )
    assert report["psnr_db"] >= (report["target_psnr"] or 0)


def test_a_ratio_applies_to_each_tile(thosvd):
    np.save("a.npy", scenes.photo((64, 96, 3)))
    assert (
        4
        <= thosvd("approximate a.npy --method hosvd --tile 32 --ratio 4 --json").json[
            "compression_ratio"
        ]
        < 4.5
    )


def test_processes_give_the_same_bits(thosvd):
    reports = [
        thosvd(f"approximate a.npy --tile 16 --ranks 4 4 --jobs {n} -o {n}.npy --json").json
        for n in (1, 2)
    ]
    assert_same(np.load("2.npy"), np.load("1.npy"))
    assert reports[0]["psnr_lifted_db"] == reports[1]["psnr_lifted_db"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--ranks 5 --save-factors f.npz", "cannot work with --tile"),
        ("--ranks 33", "32 rows of a 32 x 32 tile"),
        ("--ranks 5 --dtype uint8 -o b.jpg", "cannot work with --tile"),
    ],
)
def test_what_cannot_work_with_tiles_says_so(options, words, thosvd):
    assert words in thosvd.refuses(f"approximate a.npy --tile 32 {options}", status=2)
