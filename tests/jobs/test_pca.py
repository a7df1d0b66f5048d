from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.spatial
import tifffile
from PIL import Image
from sklearn.decomposition import PCA

from tests import literal, scenes

SET = np.stack([scenes.photo((7, 5, 3), seed=seed) for seed in range(13)])
OTHER = np.stack([scenes.photo((7, 5, 3), seed=seed) for seed in range(20, 24)])
KINDS = {
    "pca": ("4", (7, 5, 3, 4)),
    "2dpca": ("2", (7, 2, 3, 13)),
    "2d2pca": ("3 2", (3, 2, 3, 13)),
    "mpca": ("3 2 2", (3, 2, 2, 13)),
}
FLOATS = "--dtype float64 -o out.npy --overwrite --json"


@pytest.fixture(autouse=True)
def sets(folder):
    np.save("set.npy", SET)
    np.save("other.npy", OTHER)


@pytest.mark.parametrize(
    ("kind", "method", "name"),
    [
        ("pca", "hosvd", "PCA"),
        ("pca", "thosvd", "TPCA"),
        ("pca", "tsvd", "TPCA"),
        ("2dpca", "hosvd", "2DPCA"),
        ("2dpca", "thosvd-a", "T-2DPCA-A"),
        ("2d2pca", "hooi", "(2D)^2PCA-OP"),
        ("2d2pca", "thosvd", "T-(2D)^2PCA"),
        ("2d2pca", "tsvd-op", "T-(2D)^2PCA-OP"),
        ("mpca", "hosvd", "MPCA"),
        ("mpca", "thosvd-a-op", "TMPCA-A-OP"),
    ],
)
def test_each_kind_equals_the_literal_method_on_the_centred_set(kind, method, name, thosvd):
    words, ranks = KINDS[kind]
    line = f"pca set.npy --kind {kind} --method {method} --ranks {words} "
    line += f"--iterations 2 --tolerance 0 {FLOATS}"
    report = thosvd(line).json
    centred, sweeps = np.moveaxis(SET - SET.mean(axis=0), 0, 3), 2 * name.endswith("OP")
    if "tsvd" in method:
        expected = literal.horizontal(centred, ranks, sweeps=sweeps)
    else:
        nbhd = (3, 3) * (method.startswith("t") + ("-a" in method))
        expected = literal.vertical(centred, ranks, nbhd or (1, 1), sweeps=sweeps)
    result = np.load("out.npy")
    np.testing.assert_allclose(
        result, np.moveaxis(expected.picture, 3, 0) + SET.mean(axis=0), atol=1e-8
    )
    assert (report["method"], report["ranks"]) == (name, list(map(int, words.split())))
    assert report["psnr_lifted_db"] == pytest.approx(20 * np.log10(255 / expected.lifted_rmse))
    assert report["psnr_per_image_db"] == pytest.approx(
        [literal.psnr(*pair, 255) for pair in zip(SET, result, strict=True)]
    )
    applied = thosvd(f"{line} --apply set.npy").json
    np.testing.assert_allclose(np.load("out.npy"), result, atol=1e-8)
    assert (applied["psnr_lifted_db"], applied["stored_values"]) == (
        pytest.approx(report["psnr_lifted_db"]),
        report["stored_values"],
    )


@pytest.mark.parametrize("count", [13, 211])
def test_plain_pca_agrees_with_scikit_learn(count, thosvd):
    images = np.stack([scenes.photo((7, 5, 3), seed=seed) for seed in range(count)])
    np.save("set.npy", images)
    model = PCA(4, svd_solver="full").fit(images.reshape(count, -1))
    for option, subject in (("", images), ("--apply other.npy", OTHER)):
        thosvd(f"pca set.npy --method hosvd --ranks 4 --features f.npy {option} {FLOATS}")
        scores = model.transform(subject.reshape(len(subject), -1))
        np.testing.assert_allclose(np.load("f.npy"), scores, atol=1e-8)
        np.testing.assert_allclose(
            np.load("out.npy").reshape(len(subject), -1), model.inverse_transform(scores), atol=1e-8
        )


@pytest.mark.parametrize("kind", KINDS)
def test_features_at_full_rank_keep_the_lifted_distances(kind, thosvd):
    ranks = " ".join("full" for _ in KINDS[kind][0].split())
    thosvd(f"pca set.npy --kind {kind} --ranks {ranks} --features f.csv")
    lifted = [literal.lift(image, (3, 3)).ravel() for image in SET]
    distances = (
        scipy.spatial.distance.pdist(rows) for rows in (np.loadtxt("f.csv", delimiter=","), lifted)
    )
    np.testing.assert_allclose(*distances)


def test_every_source_gives_the_same_set(thosvd):
    Path("pictures").mkdir()
    for index, image in enumerate(SET):
        Image.fromarray(image).save(f"pictures/cat {index}.png")
    Path("pictures/labels.txt").write_text("cats")
    tifffile.imwrite("pages.tif", SET, photometric="rgb")
    np.savez("archive.npz", images=SET, labels=np.arange(13))
    np.save("planar.npy", SET.transpose(0, 3, 1, 2))
    thosvd("pca set.npy --kind 2dpca --ranks 2 -o expected.npy")
    for source in (
        "pictures",
        "'pictures/*'",
        "pages.tif",
        "archive.npz",
        "planar.npy --axes samples,bands,rows,cols",
    ):
        thosvd(f"pca {source} --kind 2dpca --ranks 2 -o out.npy --overwrite")
        np.testing.assert_array_equal(np.load("out.npy"), np.load("expected.npy"))
    report = thosvd("pca pictures --kind 2dpca --ranks 2 --preview p.png --json").json
    with Image.open(Path(report["output"], "cat 11.png")) as picture:
        np.testing.assert_array_equal(picture, np.load("expected.npy")[11])
    assert report["names"][11] == "cat 11.png"
    output = thosvd("pca pages.tif --kind 2dpca --ranks 2 --json").json["output"]
    np.testing.assert_array_equal(tifffile.imread(output), np.load("expected.npy"))
    Image.fromarray(SET[0, :3]).save("pictures/odd.png")
    assert "odd.png is 3 x 5 x 3" in thosvd.refuses("pca pictures --ranks 2")


def test_the_published_layouts_of_svhn_and_cifar(thosvd):
    images = np.stack([scenes.photo((32, 32, 3), seed=seed) for seed in range(3)])
    scipy.io.savemat("svhn.mat", {"X": images.transpose(1, 2, 3, 0), "y": np.ones((3, 1))})
    thosvd("pca svhn.mat --ranks full -o out.mat")
    np.testing.assert_array_equal(scipy.io.loadmat("out.mat")["X"], images.transpose(1, 2, 3, 0))
    Path("cifar").mkdir()
    for index, image in enumerate(images):
        Path(f"cifar/data_batch_{index}.bin").write_bytes(
            b"\x07" + image.transpose(2, 0, 1).tobytes()
        )
    for source in ("svhn.mat", "cifar"):
        thosvd(f"pca {source} --first 2 --ranks full -o out.npy --overwrite")
        np.testing.assert_array_equal(np.load("out.npy"), images[:2])


@pytest.mark.parametrize("kind", KINDS)
def test_many_samples_need_no_square_matrix_of_them(kind, thosvd):
    np.save("many.npy", np.random.default_rng(0).integers(0, 255, (50_000, 3, 2, 2), np.uint8))
    ranks = " ".join("1" for _ in KINDS[kind][0].split())
    assert (
        len(thosvd(f"pca many.npy --kind {kind} --ranks {ranks} --json").json["psnr_per_image_db"])
        == 50_000
    )


@pytest.mark.parametrize("kind", KINDS)
def test_goals_and_sweeps_work_on_sets(kind, thosvd):
    line = f"set.npy --kind {kind} --method hosvd --json"
    assert thosvd(f"pca {line} --target-psnr 24").json["psnr_db"] >= 24
    assert thosvd(f"pca {line} --ratio 2").json["compression_ratio"] >= 2
    single = thosvd(f"pca {line} --ranks {KINDS[kind][0]}").json
    (row,) = thosvd(f"sweep {line} --grid {KINDS[kind][0]}").rows
    for key in ("method", "ranks", "stored_values", "psnr_db", "psnr_lifted_db"):
        assert row[key] == pytest.approx(single[key])


def test_grey_sets_and_holes(thosvd):
    grey = SET[..., 0] / 255
    grey[2, 3, 4] = np.nan
    np.save("grey.npy", grey)
    report = thosvd(f"pca grey.npy --kind mpca --ranks 3 2 {FLOATS}").json
    np.testing.assert_array_equal(np.isnan(np.load("out.npy")), np.isnan(grey))
    assert report["rmse"] == pytest.approx(np.sqrt(np.nanmean((np.load("out.npy") - grey) ** 2)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--kind 2d2pca --ranks 3", "rows, columns"),
        ("--ranks 14", "13 samples"),
        ("--ranks 2 -o a.png", "cannot hold a set"),
        ("--ranks 1 --first 1", "one image"),
    ],
)
def test_wrong_usage(options, words, thosvd):
    assert words in thosvd.refuses(f"pca set.npy {options}", status=2)


def test_class_folders_are_mirrored(thosvd):
    names = [f"{label}/{index}.png" for label in ("cat", "dog") for index in range(3)]
    for name, image in zip(names, SET, strict=False):
        Path("classes", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path("classes", name))
    for source in ("classes", "'classes/*/*.png'"):
        assert thosvd(f"pca {source} --ranks full -o out --overwrite --json").json["names"] == names
        with Image.open("out/dog/1.png") as picture:
            np.testing.assert_array_equal(picture, SET[4])


def test_a_set_that_looks_channels_first_gets_a_warning(thosvd):
    np.save("planar.npy", SET.transpose(0, 3, 1, 2))
    assert "13 images of 3 x 7 x 5; --axes" in thosvd("pca planar.npy --ranks 2 --quiet").err


@pytest.mark.parametrize("kind", KINDS)
def test_a_set_in_parts_gives_what_it_gives_whole(kind, thosvd, monkeypatch):
    line = (
        f"pca set.npy --kind {kind} --ranks {KINDS[kind][0]} {FLOATS} --features f.npy --overwrite"
    )
    whole = thosvd(line).json, np.load("out.npy"), np.load("f.npy")
    monkeypatch.setattr("talgebra_cli.engine.pca.PART_SAMPLES", 3 * SET[0].size)
    parts = thosvd(line).json, np.load("out.npy"), np.load("f.npy")
    assert parts[0]["psnr_lifted_db"] == pytest.approx(whole[0]["psnr_lifted_db"], abs=1e-9)
    np.testing.assert_allclose(parts[1], whole[1], atol=1e-9)
    np.testing.assert_allclose(parts[2], whole[2], atol=1e-9)
