import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

from talgebra_cli import approximate
from tests import literal, scenes
from tests.files import assert_same, gdal_read, gdal_write, read

IMAGE = scenes.photo((23, 19, 7), np.uint16)
FIXED_KEYS = """schema version input output shape dtype method nbhd anchor transform readout ranks
iterations solver peak psnr_db psnr_per_band_db rmse max_error exact psnr_lifted_db psnr_bound_db
stored_values compression_ratio seconds"""


@pytest.fixture(autouse=True)
def image(folder):
    gdal_write("img.tif", IMAGE)


def test_the_main_job_writes_a_picture_a_report_and_a_summary(thosvd):
    outcome = thosvd("approximate img.tif --ranks 9 8 5 --nbhd 3x3")
    report = json.loads(Path("img_thosvd_9x8x5.tif.json").read_text())
    written = gdal_read("img_thosvd_9x8x5.tif")
    assert_same(written, np.rint(approximate(IMAGE, (9, 8, 5)).image).astype(np.uint16))
    assert report.keys() >= set(FIXED_KEYS.split())
    assert report["psnr_db"] == pytest.approx(literal.psnr(IMAGE, written, 65535))
    assert report["psnr_per_band_db"][6] == pytest.approx(
        literal.psnr(IMAGE[..., 6], written[..., 6], 65535)
    )
    assert report["max_error"] == np.abs(IMAGE * 1.0 - written).max()
    for text in (
        f"{report['psnr_db']:.2f} dB",
        f"{report['psnr_lifted_db']:.2f} dB",
        "65535",
        "larger than the image",
    ):
        assert text in outcome.out
    assert outcome.err == ""
    assert len(list(Path().iterdir())) == 3


@pytest.mark.parametrize(
    "line",
    [
        "img.tif --ranks 12 19 7",
        "--ranks 12 19 7 img.tif",
        "--ranks 12,19,7 img.tif",
        "--ranks=12 FULL img.tif",
        "--ranks 50% --method THOSVD -- img.tif",
    ],
)
def test_ranks_in_every_spelling(line, thosvd):
    assert thosvd(f"approximate --json {line}").json["ranks"] == [12, 19, 7]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("--nbhd 1x1", "hosvd"),
        ("--method hosvd --optimize", "hooi"),
        ("--method thosvd-op --anchor center --readout pixel", "thooi"),
        ("--nbhd 2x3x3x2 --transform cosine --optimize --iterations 2", "thosvd-a-op"),
        ("--method tsvd --transform learned", "tsvd"),
    ],
)
def test_the_report_is_enough_to_run_it_again(options, method, thosvd):
    report = thosvd(f"approximate img.tif --ranks 5 6 {options} -o a.tif --json").json
    assert report["method"] == method
    keys = ("method", "nbhd", "anchor", "transform", "readout", "iterations", "solver", "peak")
    again = [word for key in keys if report[key] is not None for word in (f"--{key}", report[key])]
    thosvd("approximate img.tif -o b.tif --ranks", *report["ranks"], *again)
    assert Path("a.tif").read_bytes() == Path("b.tif").read_bytes()


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.npz", "a.mat", "a.hdr", "a"])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_the_reported_psnr_is_the_files(name, dtype, thosvd):
    report = thosvd(
        f"approximate img.tif --ranks 5 5 3 -o {name} --dtype {dtype} --peak max --json"
    ).json
    assert read(name).dtype == dtype
    assert report["psnr_db"] == pytest.approx(literal.psnr(IMAGE, read(name), IMAGE.max()))


def test_floats_are_neither_rounded_nor_clipped(thosvd):
    np.save("edge.npy", (np.tri(23, 19) * 255).astype(np.uint8))
    thosvd("approximate edge.npy --ranks 2 2 --dtype float64 -o a.npy")
    thosvd("approximate edge.npy --ranks 2 2 -o b.npy")
    assert np.load("a.npy").min() < -1
    np.testing.assert_array_equal(np.load("b.npy"), np.clip(np.rint(np.load("a.npy")), 0, 255))


@pytest.mark.parametrize(
    ("array", "peak"),
    [(IMAGE, 65535), (IMAGE / 65535, 1), (IMAGE * 1.0 - 5, np.ptp(IMAGE)), (IMAGE > 9999, 1)],
)
def test_the_default_peak(array, peak, thosvd):
    np.save("a.npy", array)
    assert thosvd("info a.npy --json").json["peak"] == peak


def test_a_narrow_range_is_said_to_flatter(thosvd):
    np.save("a.npy", IMAGE // 16)
    assert "--peak" in thosvd("approximate a.npy --ranks 5 5").err
    assert thosvd("approximate a.npy --ranks 6 6 --peak 4095").err == ""


@pytest.mark.parametrize("method", ["hosvd", "thosvd", "tsvd", "thooi"])
@pytest.mark.parametrize("target", [30, 47, 56, 90])
def test_a_target_holds_after_rounding(method, target, thosvd):
    image = scenes.photo((43, 37, 3))
    np.save("a.npy", image)
    thosvd(f"approximate a.npy --method {method} --target-psnr {target} -o b.npy")
    assert literal.rmse(image, np.load("b.npy")) <= 255 * 10 ** (-target / 20)


def test_a_target_beyond_the_output_says_what_can_be_reached(thosvd):
    np.save("a.npy", scenes.photo())
    assert "full ranks give" in thosvd.refuses("approximate a.npy --target-psnr 70 -o b.jpg")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--ranks 24 5", "rank 24 is more than the 23 rows"),
        ("--ranks 5 -3", "'-3' is not a rank"),
        ("--ranks 5 2.5", "'2.5' is not a rank"),
        ("--ranks 5 5 5 5", "has 3 modes"),
        ("", "exactly one of"),
        ("--ranks 5 --ratio 2", "exactly one of"),
        ("--ranks 5 --nbhd 3", "not a window"),
        ("--ranks 5 --nbhd 99x99", "limit of 4,096"),
        ("--ranks 5 --nbhd 3x3 --method tsvd", "no neighbourhood"),
        ("--ranks 5 --method hosdv", "did you mean 'hosvd'"),
        ("--rank 5", "--ranks"),
        ("--ranks 5 --peak nan", "peak"),
        ("--ranks 5 --report r.txt", ".json or .csv"),
        ("--ranks 5 --preview p.gif", ".png, .svg or .pdf"),
        ("--ranks 5 -o a.png", "cannot hold 7 bands"),
        ("--ranks 5 -o a.npz --save-factors a.npz", "two outputs"),
        ("--ranks 5 --jobs 2", "add --tile"),
        ("other.tif --ranks 5", "need --output-dir"),
    ],
)
def test_wrong_usage_gets_one_line_and_status_two(options, words, thosvd):
    assert words in thosvd.refuses(f"approximate img.tif {options}", status=2)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (b"%PDF-1.4 hello", "not in a format"),
        (b"II*\0\x08\0\0\0", "damaged"),
    ],
)
def test_a_bad_file_gets_one_line(content, words, thosvd):
    if content is not None:
        Path("bad.tif").write_bytes(content)
    assert words in thosvd.refuses("approximate bad.tif --ranks 1 1")


def test_nothing_is_replaced_unasked_and_the_input_never(thosvd):
    Path("a.tif.json").write_text("mine")
    assert "--overwrite" in thosvd.refuses("approximate img.tif --ranks 5 -o a.tif")
    Path("soft.tif").symlink_to("img.tif")
    Path("hard.tif").hardlink_to("img.tif")
    for name in ("img.tif", "soft.tif", "hard.tif"):
        assert "is an input" in thosvd.refuses(
            f"approximate img.tif --ranks 5 -o {name} --overwrite"
        )
    assert "no folder" in thosvd.refuses("approximate img.tif --ranks 5 -o missing/a.tif")
    gdal_write("pair.img", IMAGE, "ENVI")
    assert "pair.hdr is an input" in thosvd.refuses(
        "approximate pair.img --ranks 5 -o pair.dat --overwrite"
    )


def test_files_get_ordinary_permissions_and_keep_chosen_ones(thosvd):
    Path("usual").touch()
    thosvd("approximate img.tif --ranks 5 -o a.tif")
    assert Path("a.tif").stat().st_mode == Path("usual").stat().st_mode
    Path("a.tif").chmod(0o600)
    Path("link.tif").symlink_to("a.tif")
    thosvd("approximate img.tif --ranks full -o link.tif --overwrite")
    assert Path("link.tif").is_symlink()
    assert Path("a.tif").stat().st_mode & 0o777 == 0o600
    assert_same(gdal_read("a.tif"), IMAGE)


def test_memory_is_judged_from_the_header_and_the_suggested_tile_fits(thosvd):
    tifffile.imwrite(
        "vast.tif",
        shape=(9000, 9000),
        dtype="u1",
        tile=(256, 256),
        compression="zlib",
        data=(b"x" for _ in range(36**2)),
    )
    assert "allowed by --max-memory; use --tile" in thosvd.refuses(
        "approximate vast.tif --ranks 5 5 --max-memory 1G"
    )
    np.save("a.npy", scenes.photo((257, 251, 3)))
    advice = thosvd.refuses("approximate a.npy --ranks 5 5 --max-memory 4MB").partition("; use ")[2]
    assert (
        thosvd(f"approximate a.npy --ranks 5 5 --max-memory 4MB {advice} --json").json["tile"] >= 32
    )


@pytest.mark.parametrize(
    "name", ["[bold]x[", "=SUM(1)", "$a^$ 青", "a\x1b[2Jb", os.fsdecode(b"caf\xe9")]
)
def test_names_stay_text(name, thosvd):
    np.save(name, IMAGE)
    outcome = thosvd("approximate --ranks 5 --report r.csv --preview p.svg", f"{name}.npy")
    (row,) = csv.DictReader(Path("r.csv").read_text().splitlines())
    assert "\x1b" not in outcome.out
    if name.isprintable():
        assert f"{name}.npy" in outcome.out
        assert row["input"] == "'" * name.startswith("=") + f"{name}.npy"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_gives_defaults_and_flags_win(encoding, thosvd):
    Path("conf").mkdir()
    text = '# für\nranks = [5, "50%"]\nnbhd = [2, 2]\nno-report = true\noutput = "a.npy"\n'
    Path("conf/c.toml").write_text(text, encoding, newline="\r\n")
    report = thosvd("approximate img.tif --config conf/c.toml --json").json
    assert (report["ranks"], report["nbhd"], report["output"]) == ([5, 10, 7], "2x2", "conf/a.npy")
    report = thosvd(
        "approximate img.tif --config conf/c.toml --method hosvd --ratio 3 -o b.npy --json"
    ).json
    assert (report["method"], report["ratio"], Path("b.npy.json").exists()) == ("hosvd", 3, False)


def test_a_misspelt_config_key_is_named_with_the_nearest(thosvd):
    Path("c.toml").write_text("rnaks = [5]")
    assert "'rnaks'; did you mean 'ranks'" in thosvd.refuses(
        "approximate img.tif --config c.toml", status=2
    )
