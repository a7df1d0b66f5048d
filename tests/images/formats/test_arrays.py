"""ENVI, MATLAB and NumPy files."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from tests import scenes
from tests.files import assert_same, gdal_read, gdal_write, header, read

pytestmark = pytest.mark.usefixtures("folder")
CUBE = scenes.photo((7, 5, 11), np.int16)
HEADER = "ENVI\nsamples = 5\nlines = 7\nbands = 11\ndata type = 2\ninterleave = bip\n"


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi_goes_both_ways_with_gdal(interleave, thosvd):
    gdal_write("a.img", CUBE, "ENVI", interleave=interleave)
    assert_same(read("a.hdr"), CUBE)
    thosvd("approximate a.img --ranks full -o b.hdr")
    assert_same(gdal_read("b.img"), CUBE)
    assert Path("b.img").read_bytes() == Path("a.img").read_bytes()


@pytest.mark.parametrize(
    ("data", "text"),
    [("a", "a.hdr"), ("a.RAW", "a.HDR"), ("a.dat", "a.dat.hdr"), ("a.cube", "a.hdr")],
)
def test_either_file_of_an_envi_pair_opens_it(data, text):
    Path(data).write_bytes(b"\xff\xd8\xff" + CUBE.astype(">i2").tobytes())
    Path(text).write_text(HEADER.upper() + "; a comment\n  Byte  Order = 1\nHeader Offset=3\n")
    assert_same(read(data), CUBE)
    assert_same(read(text), CUBE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_envi_headers_as_other_systems_save_them(encoding, newline):
    CUBE.tofile("a.img")
    names = ",\n".join(["µ 100%25"] * 11)
    text = f"{HEADER}band names = {{{names}}} ; eleven\ndata gain values = {{{'2,' * 11}}}\n"
    Path("a.hdr").write_text(text, encoding, newline=newline)
    assert_same(read("a.hdr"), CUBE)
    assert {(band.name, band.scale) for band in header("a.hdr").bands} == {("µ 100%25", 2)}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("lines = 7", "lines = 8"), "truncated"),
        (("lines = 7\n", ""), "no 'lines'"),
        (("type = 2", "type = 6"), "complex"),
        (("bip", "bpi"), "'interleave' is bpi"),
        (("bands = 11", "bands = 99999999999"), "truncated"),
    ],
)
def test_bad_envi_headers_are_refused(change, words, thosvd):
    CUBE.tofile("a.img")
    Path("a.hdr").write_text(HEADER.replace(*change))
    assert words in thosvd.refuses("info a.hdr")


def test_the_one_cube_in_a_mat_file_is_taken_with_its_wavelengths(thosvd):
    scipy.io.savemat("a.mat", {"truth": CUBE[..., 0], "hsi": CUBE, "wavelengths": np.arange(11.0)})
    thosvd("approximate a.mat --ranks full -o b.mat")
    result = scipy.io.loadmat("b.mat")
    assert_same(result["hsi"], CUBE)
    assert result["wavelengths"].ravel().tolist() == list(range(11))


@pytest.mark.parametrize("save", [scipy.io.savemat, lambda name, arrays: np.savez(name, **arrays)])
def test_several_cubes_are_listed(save, thosvd):
    with Path("a").open("wb") as file:
        save(file, {"clean": CUBE, "noisy": CUBE[::-1]})
    assert "clean (7 x 5 x 11), noisy (7 x 5 x 11)" in thosvd.refuses("info a", status=2)
    assert "did you mean 'noisy'" in thosvd.refuses("info a --variable noise", status=2)
    assert_same(read("a", variable="noisy"), CUBE[::-1])


def test_a_cube_inside_a_struct_is_found():
    scipy.io.savemat("a.mat", {"scene": {"cube": CUBE, "name": "field"}})
    assert_same(read("a.mat"), CUBE)


def test_bands_by_pixels_are_folded_column_by_column():
    flat = CUBE.reshape(35, 11, order="F").T
    scipy.io.savemat("a.mat", {"Y": flat, "A": flat[:3], "nRow": 7, "nCol": 5})
    assert_same(read("a.mat"), CUBE)


def test_mat_7_3_has_its_axes_reversed():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.create_dataset("cube", data=CUBE[:, None].T).attrs["MATLAB_class"] = np.bytes_("int16")
        file.create_dataset("text", data=np.ones((3, 3, 3), "u2")).attrs["MATLAB_class"] = (
            np.bytes_("char")
        )
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_same(read("a.mat"), CUBE)


@pytest.mark.parametrize("stored", [CUBE, np.asfortranarray(CUBE), CUBE.astype(">i2"), CUBE[None]])
def test_npy_in_any_order(stored):
    np.save("a.npy", stored)
    assert_same(read("a.npy"), CUBE)


def test_axes_and_bands_choose_the_reading(thosvd):
    np.save("a.npy", CUBE.transpose(2, 1, 0))
    thosvd("approximate a.npy --axes bands,cols,rows --bands 2-4,9 --ranks full -o b.npy")
    assert_same(np.load("b.npy"), CUBE[..., [1, 2, 3, 8]])
    assert thosvd("compare a.npy b.npy --axes bands,cols,rows --bands 2-4,9 --json").json["exact"]
    assert "1 to 11" in thosvd.refuses("info a.npy --axes bands,cols,rows --bands 12", status=2)


def test_four_modes_stay_four(thosvd):
    np.save("a.npy", scenes.noise((7, 5, 3, 2)))
    report = thosvd("approximate a.npy --ranks 3 3 2 1 --json").json
    assert report["ranks"] == [3, 3, 2, 1]
    assert np.load(report["output"]).shape == (7, 5, 3, 2)


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.array([[Trap()] * 2] * 2), "type object"),
        (CUBE * 1j, "complex"),
        (np.ones(5), "needs rows and columns"),
        (np.ones((0, 5)), "needs rows and columns"),
    ],
)
def test_arrays_that_are_no_images_are_refused(array, words, thosvd):
    np.save("a.npy", array)
    assert words in thosvd.refuses("info a.npy")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", "Красный, Зелёный"),
        ("gbk", "红光, 近红外"),
        ("cp932", "バンド, 表示"),
        ("cp1252", "Größe, Küste µm"),
    ],
)
def test_a_header_in_a_legacy_code_page(encoding, names, thosvd):
    CUBE[..., :2].tofile("a.img")
    text = HEADER.replace("11", "2") + f"band names = {{{names}}}\n"
    Path("a.hdr").write_text(text, encoding)
    assert "not UTF-8" in thosvd("approximate a.hdr --ranks 2 -o b.hdr").err
    assert [band.name for band in header("a.hdr").bands] == names.split(", ")
    assert names.encode(encoding) in Path("b.hdr").read_bytes()


@pytest.mark.parametrize("encoding", ["cp1250", "cp1253", "cp949", "big5", "koi8-r"])
def test_a_code_page_that_is_guessed_wrong_still_keeps_its_bytes(encoding, thosvd):
    name = "Pásmo červené Κόκκινο 밴드 波段 Канал".encode(encoding, "ignore").strip()
    CUBE[..., :1].tofile("a.img")
    Path("a.hdr").write_bytes(HEADER.replace("11", "1").encode() + b"band names = {%s}" % name)
    thosvd("approximate a.hdr --ranks 2 -o b.hdr")
    assert name in Path("b.hdr").read_bytes()


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_a_missing_interleave_is_guessed_aloud(interleave, thosvd):
    cube = (scenes.photo((23, 19, 1), np.int16) // 4 * np.arange(1, 5)).astype(np.int16)
    gdal_write("a.img", cube, "ENVI", interleave=interleave)
    Path("a.hdr").write_text(Path("a.hdr").read_text().replace("interleave", "; "))
    assert f"no 'interleave', and looks like {interleave}" in thosvd("info a.hdr --quiet").err
    assert_same(read("a.hdr"), cube)


@pytest.mark.parametrize("kind", ["major", "minor"])
def test_frame_offsets_are_refused_by_name(kind, thosvd):
    np.zeros(999, "i2").tofile("a.img")
    Path("a.hdr").write_text(HEADER + f"{kind} frame offsets = {{0, 0}}")
    assert thosvd("info a.hdr").status == 0
    Path("a.hdr").write_text(HEADER + f"{kind} frame offsets = {{4, 0}}")
    error = thosvd.refuses("info a.hdr")
    assert ("frame offsets" in error, "damaged" in error) == (True, False)


def test_a_header_that_describes_a_tiff():
    gdal_write("a.tif", CUBE)
    Path("a.tif.hdr").write_text(HEADER + f"file type = TIFF\nwavelength = {{{'5,' * 11}}}")
    assert_same(read("a.tif.hdr"), CUBE)
    assert header("a.tif.hdr").bands[0].wavelength == 5


@pytest.mark.parametrize(("order", "word"), [("C", "row by row"), ("F", "column by column")])
def test_pixels_are_folded_in_the_smoother_order(order, word, thosvd):
    cube = scenes.photo((23, 19, 5), np.float64)
    scipy.io.savemat("a.mat", {"Y": cube.reshape(-1, 5, order=order).T, "H": 23, "W": 19})
    assert_same(read("a.mat"), cube)
    assert word in thosvd("info a.mat").err


def test_matlab_version_4():
    scipy.io.savemat("a.mat", {"x": CUBE[..., 0] * 1.0}, format="4")
    assert_same(read("a.mat"), CUBE[..., 0] * 1.0)


@pytest.mark.parametrize(
    ("shape", "warns"),
    [
        ((31, 64, 64), True),
        ((202, 128, 128), True),
        ((3, 90, 40), True),
        ((31, 64, 80), True),
        ((145, 145, 200), False),
        ((64, 64, 31), False),
        ((10, 10, 425), False),
    ],
)
def test_a_shape_that_looks_bands_first_gets_a_warning(shape, warns, thosvd):
    np.save("a.npy", np.zeros(shape, np.uint8))
    assert ("--axes bands,rows,cols" in thosvd("info a.npy --quiet").err) == warns
