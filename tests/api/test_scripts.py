import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import rasterio
from sklearn.decomposition import PCA

import talgebra_cli
from talgebra_cli import approximate, pca, read, write
from tests import scenes

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500000, 0, -10, 4100000)}
SET = scenes.photo((17, 11, 7, 3))


@pytest.mark.parametrize("method", ["hosvd", "thosvd", "thosvd-a", "tsvd", "thooi"])
@pytest.mark.parametrize("request_", [{"ranks": (4, 3)}, {"ratio": 0.5}, {"ranks": "full"}])
@pytest.mark.parametrize("image", [scenes.photo(), np.ones((23, 19, 3))], ids=["photo", "flat"])
def test_a_result_can_be_pickled(method, request_, image):
    result = approximate(image, method=method, **request_)
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert (again.psnr_db, again.ranks) == (result.psnr_db, result.ranks)
        for own, other in zip(
            *([r.image, r.core, *r.factors] for r in (result, again)), strict=True
        ):
            np.testing.assert_array_equal(own, other)


@pytest.fixture
def scene(folder):
    samples = scenes.photo((23, 19, 4), np.uint16).clip(1)
    samples[3:6, 4:8] = 0
    with rasterio.open("a.tif", "w", "GTiff", 19, 23, 4, dtype="uint16", nodata=0, **PLACE) as file:
        file.write(samples.transpose(2, 0, 1))
        file.descriptions = ("blue", "green", "red", "near infrared")
    return samples


def test_a_script_writes_what_the_command_does(scene, thosvd):
    image = read("a.tif")
    np.testing.assert_array_equal(image.array.mask, scene == 0)
    assert (image.nodata, image.band_names[3]) == (0, "near infrared")
    assert image.geotransform == PLACE["transform"].to_gdal()
    write(Path("script.tif"), approximate(image, (5, 5, 2)).image, like=image)
    thosvd("approximate a.tif --ranks 5 5 2 -o command.tif")
    assert Path("script.tif").read_bytes() == Path("command.tif").read_bytes()


@pytest.mark.parametrize("name", ["b.tif", "b.hdr", "bands"])
def test_an_image_comes_back_from_each_format(name, scene):
    write(name, read("a.tif", bands=(1, 3, 4)))
    again = read(name)
    np.testing.assert_array_equal(again.array.filled(0), scene[..., [0, 2, 3]])
    assert (again.nodata, again.geotransform) == (0, PLACE["transform"].to_gdal())


def test_holes_are_written_where_they_now_are(scene):
    image = read("a.tif")
    values = talgebra_cli.fill(image).image
    values[0, 0], values[1, 1] = np.nan, -5
    write("b.tif", values, like=image)
    again = read("b.tif").array
    assert np.argwhere(again.mask.any(axis=2)).tolist() == [[0, 0]]
    assert again[1, 1].tolist() == [1] * 4


def test_holes_in_integers_without_nodata_get_a_mask(folder):
    write("a.tif", scenes.photo())
    values = scenes.photo().astype(float)
    values[2, 3] = np.nan
    write("b.tif", values, like=read("a.tif"))
    again = read("b.tif").array
    assert again.dtype == np.uint8
    np.testing.assert_array_equal(again.astype(float).filled(np.nan), values)


def test_other_bands_keep_the_place(scene):
    image = read("a.tif")
    index = image.array[..., 3] / image.array[..., 2]
    write("index.tif", index, like=image, dtype="float32")
    with rasterio.open("index.tif") as file:
        assert (file.crs, file.transform) == tuple(PLACE.values())
        np.testing.assert_array_equal(file.read_masks(1) == 0, scene[..., 0] == 0)
        np.testing.assert_allclose(file.read(1)[10], index[10], rtol=1e-6)


def test_failures_and_losses(scene):
    image = read("a.tif")
    with pytest.raises(OSError, match="overwrite=True"):
        write("a.tif", image)
    with pytest.raises(OSError, match=r"none\.tif"):
        read("none.tif")
    with pytest.raises(ValueError, match="shape"):
        write("b.tif", scene[1:], like=image)
    with pytest.warns(UserWarning, match="drops") as caught:
        write("b.npy", image)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("kind", "request_"),
    [
        ("pca", "ranks 4"),
        ("2dpca", "ratio 0.2"),
        ("2d2pca", "target_psnr 25"),
        ("mpca", "ranks 3x3x2"),
    ],
)
def test_pca_is_the_command(kind, request_, thosvd):
    np.save("train.npy", SET[:12])
    np.save("test.npy", SET[12:])
    name, value = request_.split()
    line = f"pca train.npy --kind {kind} --{name.replace('_', '-')} {value} --dtype float64 --json"
    report = thosvd(f"{line} -o own.npy").json
    thosvd(f"{line} --apply test.npy --features f.npy -o other.npy")
    result = pickle.loads(pickle.dumps(pca(SET[:12], kind=kind, **{name: value})))
    for key in ("psnr_db", "psnr_lifted_db", "stored_values", "ranks"):
        assert getattr(result, key) == pytest.approx(report[key])
    np.testing.assert_allclose(result.images, np.load("own.npy"))
    np.testing.assert_allclose(result.reconstruct(SET[12:]), np.load("other.npy"))
    np.testing.assert_allclose(result.transform(SET[12:]), np.load("f.npy"), atol=1e-9)


def test_plain_pca_of_grey_images_transforms_as_scikit_learn_does():
    grey = SET[..., 0]
    expected = PCA(4, svd_solver="full").fit(grey[:12].reshape(12, -1))
    result = pca(grey[:12], 4, method="hosvd")
    np.testing.assert_allclose(
        abs(result.transform(grey[12:])), abs(expected.transform(grey[12:].reshape(5, -1)))
    )
    with pytest.raises(ValueError, match=r"\(count, 11, 7\)"):
        result.transform(grey[0])
