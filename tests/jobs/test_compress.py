"""compress and decompress at the command line."""

import gc
import io
import weakref
from pathlib import Path

import numpy as np
import pytest
import rasterio

from talgebra_cli import decompress
from talgebra_cli.codec.container import Contents
from talgebra_cli.images.formats import thz
from tests import scenes
from tests.files import UTM, assert_same, gdal_open, gdal_read, header, process, read

CUBE = (scenes.cube((131, 97, 5)) * 60000 + 1).astype(np.uint16)


@pytest.fixture(autouse=True)
def scene(folder):
    with gdal_open("a.tif", CUBE, **UTM) as dataset:
        dataset.descriptions = ["=blue", "grün", "赤", "edge", "near"]
        dataset.scales = [1e-4] * 5


def test_the_report_is_of_the_decoded_file(thosvd):
    report = thosvd("compress a.tif --target-psnr 45 --preview p.png --json").json
    thosvd("decompress a.thz -o b.tif")
    for other in ("a.thz", "b.tif"):
        measured = thosvd(f"compare a.tif {other} --json").json
        assert measured["psnr_db"] == pytest.approx(report["psnr_db"], abs=1e-9)
        assert measured["max_error"] == report["max_error"]
    size = Path("a.thz").stat().st_size
    assert (report["bytes"], report["input_bytes"]) == (size, Path("a.tif").stat().st_size)
    assert report["compression_ratio"] == CUBE.nbytes / size
    assert report["bits_per_sample"] == 8 * size / CUBE.size
    assert thosvd("info a.thz --json").json["shape"] == [131, 97, 5]
    assert_same(decompress(Path("a.thz").read_bytes()), gdal_read("b.tif"))
    assert Path("p.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "quality", ["--target-psnr 40", "--max-error 900 --tile 100", "--ratio 30"]
)
@pytest.mark.parametrize("holes", ["nodata", "mask", "alpha"])
def test_all_that_tiff_keeps_comes_back(holes, quality, thosvd):
    image, is_hole = CUBE[..., :4].copy(), np.add.outer(np.arange(131), np.arange(97)) < 50
    options = {"nodata": {"nodata": 30000}, "alpha": {"photometric": "RGB", "alpha": "YES"}}
    image[is_hole] = 30000
    image[..., 3] = np.where(is_hole, 9, 65535) if holes == "alpha" else image[..., 3]
    with gdal_open("b.tif", image, **UTM, **options.get(holes, {})) as dataset:
        dataset.update_tags(2, wavelength="550")
        if holes == "mask":
            dataset.write_mask(~is_hole)
    thosvd("approximate b.tif --ranks 3 3 -o kept.tif")
    thosvd(f"compress b.tif {quality}")
    thosvd("decompress b.thz -o c.tif")
    assert header("c.tif") == header("kept.tif")
    with rasterio.open("b.tif") as before, rasterio.open("c.tif") as after:
        assert (before.read_masks() == after.read_masks()).all()


def test_a_bad_band_is_exact_and_envi_comes_back_as_envi(thosvd):
    CUBE.tofile("e.img")
    Path("e.hdr").write_text(
        "ENVI\nsamples = 97\nlines = 131\nbands = 5\ndata type = 12\ninterleave = bip\n"
        "bbl = {1, 0, 1, 1, 1}\nwavelength = {4, 5, 6, 7, 8}\n"
    )
    assert thosvd("compress e.hdr --target-psnr 35 --json").json["untouched_bands"] == [2]
    output = thosvd("decompress e.thz --json").json["output"]
    assert (header(output).format, header(output).bands) == ("envi", header("e.hdr").bands)
    assert_same(read(output)[..., 1:2], CUBE[..., 1])


def test_the_summary_owns_up_to_a_larger_file(thosvd):
    assert "times smaller than the input's" in thosvd("compress a.tif --ratio 9").out
    outcome = thosvd("compress a.thz --max-error 0 -o b.thz")
    assert "no smaller" in outcome.out
    assert "no smaller" in outcome.err


def test_tiles_share_one_quality_and_meet_within_the_usual_error(thosvd):
    uneven = CUBE[:96].astype(float)
    uneven[:, 64:] = 30000 + (uneven[:, 64:] - 30000) * np.linspace(1, 0.01, 33)[:, None] ** 9
    np.save("u.npy", uneven)
    report = thosvd("compress u.npy --target-psnr 33 --tile 32 --json").json
    assert 33 <= report["psnr_db"] <= 33.05
    errors = read("u.thz") - uneven
    assert errors[:, 96:].std() < 0.2 * errors[:, :64].std()
    # A seam is a step beyond what two independent errors of the usual size make.
    steps = np.diff(errors[:, :64], axis=0)[31::32]
    assert np.mean(steps**2) < 2 * np.mean(errors[:, :64] ** 2)
    np.save("v.npy", strip := uneven[:48])
    size = thosvd("compress v.npy --ratio 40 --tile 48 --json").json["bytes"]
    assert 0.98 <= size * 40 / strip.nbytes <= 1


def test_a_large_scene_is_tiled_unasked(thosvd):
    np.save("wide.npy", np.zeros((3, 20_000), np.uint8))
    assert thosvd("compress wide.npy --max-error 0 --json").json["tile"] == 10_048


def test_processes_and_batches_give_the_same_file(thosvd):
    thosvd("compress a.tif --target-psnr 45 --tile 100")
    thosvd("compress a.tif --target-psnr 45 --tile 100 --jobs 2 -o b.thz")
    Path("job.toml").write_text(
        'inputs = ["a.tif"]\noutput_dir = "out"\n'
        '[[runs]]\ncommand = "compress"\ntarget_psnr = 45\ntile = 100'
    )
    (row,) = thosvd("batch job.toml --json").rows
    assert Path("a.thz").read_bytes() == Path("b.thz").read_bytes()
    assert Path("a.thz").read_bytes() == Path(row["output"]).read_bytes()
    assert thosvd("batch job.toml --json").json["status"] == "skipped"


def test_pipes():
    data = process("compress - --max-error 0 -o -", input=Path("a.tif").read_bytes()).stdout
    again = process("decompress - -o - --format npy", input=data).stdout
    assert_same(np.load(io.BytesIO(again)), CUBE)
    assert [path.name for path in Path().iterdir()] == ["a.tif"]


def test_a_window_decodes_only_its_tiles(thosvd):
    thosvd("compress a.tif --target-psnr 45 --tile 70")
    whole, data = read("a.thz"), bytearray(Path("a.thz").read_bytes())
    data[Contents.of(io.BytesIO(data)).starts[0] + 9] ^= 1
    Path("a.thz").write_bytes(data)
    assert "tile 1 fails" in thosvd.refuses("decompress a.thz")
    thosvd("decompress a.thz --window 80:100,20: --bands 3,1 -o b.tif")
    with rasterio.open("b.tif") as part:
        assert part.transform == rasterio.Affine(30, 0, 500_600, 0, -30, 3_997_600)
        assert part.descriptions == ("赤", "=blue")
    assert_same(gdal_read("b.tif"), whole[80:100, 20:, [2, 0]])


@pytest.mark.parametrize("options", ["--max-error 0", "--target-psnr 65 --tile 64"])
@pytest.mark.parametrize("factor", [2, 8, 32])
def test_a_reduced_image_has_the_squares_means_and_place(factor, options, thosvd):
    rows, columns = np.indices((128, 96))
    ramp = np.dstack([100 * rows + 300 * columns, 40000 - 200 * rows]).astype(np.uint16)
    ramp += (scenes.natural(ramp.shape) * 99).astype(np.uint16)
    gdal_open("r.tif", ramp, **UTM).close()
    thosvd(f"compress r.tif {options}")
    thosvd(f"decompress r.thz --reduce {factor} -o b.tif")
    means = ramp.reshape(128 // factor, factor, -1, factor, 2).mean(axis=(1, 3))
    # A shift of half a reduced pixel would cost 100 to 200 times the factor.
    assert np.median(np.abs(gdal_read("b.tif") - means)) < 60 + 20 * factor
    assert header("b.tif").place.transform == [500_000, 30 * factor, 0, 4_000_000, 0, -30 * factor]


@pytest.mark.parametrize(
    ("line", "cause", "status"),
    [
        ("compress a.tif", "exactly one", 2),
        ("compress a.tif --ratio 9 -o b.tif", "name it .thz", 2),
        ("compress a.tif --ratio 9000", "ask for", 1),
        ("approximate a.tif --ranks 3 3 -o b.thz", "compress", 2),
        ("decompress a.tif", "not a .thz", 1),
        ("decompress a.thz --reduce 3", "power of two", 2),
        ("decompress a.thz --window 0:200,0:9", "131 rows", 2),
        ("decompress a.thz --window 9:3,0:9", "window", 2),
    ],
)
def test_refusals(line, cause, status, thosvd):
    if "a.thz" in line:
        thosvd("compress a.tif --target-psnr 30")
    assert cause in thosvd.refuses(line, status=status)


def test_approximate_points_to_compress(thosvd):
    shown = thosvd("approximate a.tif --ratio 4 --method hosvd --save-factors f.npz").out
    assert "thosvd compress" in shown
    assert "the input" in shown
    assert "compress" not in thosvd("approximate a.tif --ranks 3 3").out


def test_a_batch_lets_go_of_each_decoded_image(thosvd, monkeypatch):
    decode, decoded = thz.decode_tile, []

    def watched(*arguments):
        pixels = decode(*arguments)
        decoded.append(weakref.ref(pixels.samples))
        return pixels

    thosvd("compress a.tif --target-psnr 30")
    Path("b.thz").write_bytes(Path("a.thz").read_bytes())
    monkeypatch.setattr(thz, "decode_tile", watched)
    gc.disable()
    try:
        thosvd("decompress a.thz b.thz --output-dir out")
        assert [tile() is None for tile in decoded] == [True, True]
    finally:
        gc.enable()
