"""The paper's own images, against a literal implementation's figures."""

import functools

import numpy as np
import pytest

from talgebra_cli import approximate
from tests import files

OURS, PAPERS = 0.005, 0.011
read = functools.lru_cache(1)(files.read)


@pytest.mark.parametrize("index", range(12))
def test_the_cave_rows_hold(index, outside, reference):
    assert len(reference["cave"]) == 12
    row = reference["cave"][index]
    image = read(outside / "data/cave" / row["scene"])
    options = {
        key: row[key] for key in ("method", "anchor", "transform", "iterations") if key in row
    }
    for readout in [key for key in ("mean", "pixel") if key in row] or ["mean"]:
        result = approximate(
            image, row["ranks"], readout=readout, tolerance=0, peak="max", **options
        )
        assert result.psnr_lifted_db == pytest.approx(row["lifted"], abs=OURS)
        if readout in row:
            assert result.psnr_db == pytest.approx(row[readout], abs=OURS)
        if "paper" in row:
            assert result.psnr_lifted_db == pytest.approx(row["paper"], abs=PAPERS)


def test_the_house_rows_hold(outside, reference):
    for name, level in reference["house_peak_255_ranks_210_210"].items():
        method, _, transform = name.partition("_")
        image = read(outside / "data/sipi/house.tiff")
        result = approximate(image, (210, 210), method=method, transform=transform or None)
        assert result.psnr_lifted_db == pytest.approx(level, abs=OURS)


def test_the_cifar_table_holds(outside, reference, thosvd):
    table, path = (
        reference["cifar10_2d2pca_peak_255_lifted"],
        outside / "data/cifar10_first1000.npy",
    )
    line = (
        "sweep --kind 2d2pca --methods hosvd,thosvd,thosvd-a --grid 3:31:4 3:31:4 --diagonal --json"
    )
    levels = [row["psnr_lifted_db"] for row in thosvd(line, path).rows]
    assert levels == pytest.approx(table["hosvd"] + table["thosvd"] + table["thosvd-a"], abs=OURS)
    for method in ("hosvd", "thosvd", "thosvd-a"):
        for place in (2, 7):
            rank = table["ranks"][place]
            report = thosvd(
                f"pca --kind 2d2pca --method {method} --ranks {rank} {rank} --json", path
            ).json
            assert report["psnr_lifted_db"] == pytest.approx(table[method][place], abs=OURS)


@pytest.mark.parametrize(
    ("name", "target", "optimum"),
    [("cave/fake_and_real_food_ms", 45, 261_954), ("sipi/airplane.tiff", 35, 144_751)],
)
def test_goals_are_within_two_percent_of_the_optimum(name, target, optimum, outside, thosvd):
    line = f"approximate --method hosvd --target-psnr {target} -o out.npy --json"
    report = thosvd(line, outside / "data" / name).json
    assert report["psnr_db"] >= target
    assert report["stored_values"] <= 1.02 * optimum


@pytest.mark.parametrize(("transform", "terms"), [("learned", 603), ("cosine", 3435)])
def test_indian_pines_needs_its_known_terms(transform, terms, outside):
    image = np.load(outside / "data/indian_pines.npy")
    result = approximate(image, method="tsvd", transform=transform, target_psnr=42, peak="max")
    assert sum(result.slice_ranks) == terms
