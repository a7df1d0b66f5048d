"""The paper's own images, from the public data sets.

PSNRs are in dB, of unrounded results. Ours come from a literal implementation of the paper's
equations, such as `tests/literal.py`. The paper's own figures are lifted PSNRs.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from benchmarks.reproduce import PUBLISHED
from talgebra_cli import approximate
from talgebra_cli.engine.lifting import scheme_for
from talgebra_cli.engine.settings import Settings
from tests import files, literal

# The tolerances against the literal implementation, and against the paper's two decimals.
OURS, PAPERS = 0.005, 0.011
LOW, HIGH = (180, 180, 25), (500, 500, 31)
read = functools.lru_cache(1)(files.read)


class Row(NamedTuple):
    scene: str
    method: str
    ranks: tuple
    lifted: float
    # The picture's PSNR under each read-out, where it is known.
    mean: float | None = None
    pixel: float | None = None
    options: tuple = ()


CAVE = [
    Row("food", "hosvd", LOW, 49.607, mean=49.607, pixel=49.607),
    Row("food", "thosvd", LOW, 53.394, mean=55.897, pixel=52.494),
    Row("food", "thosvd", LOW, 53.361, mean=55.904, pixel=55.305, options=("anchor", "center")),
    Row("food", "thosvd", LOW, 53.188, mean=55.641, pixel=52.502, options=("transform", "cosine")),
    Row("food", "thosvd-a", LOW, 56.769, mean=60.393, pixel=53.814),
    Row("food", "hosvd", HIGH, 75.652),
    Row("food", "thosvd", HIGH, 98.545, mean=125.561, pixel=97.579),
    Row("food", "thosvd-a", HIGH, 113.714, pixel=109.290),
    Row("food", "hooi", LOW, 49.719, options=("iterations", 5)),
    Row("food", "thooi", LOW, 53.453, mean=55.931, pixel=52.578, options=("iterations", 5)),
    Row("superballs", "hosvd", LOW, 49.977, mean=49.977, pixel=49.977),
    Row("superballs", "thosvd", LOW, 53.636, mean=55.985, pixel=52.718),
]
# Lifted PSNRs of (2D)^2PCA at these ranks of both rows and columns, with peak 255.
CIFAR_RANKS = range(3, 32, 4)
CIFAR = {
    "hosvd": [16.590, 20.255, 23.209, 26.066, 29.216, 32.840, 37.306, 45.781],
    "thosvd": [17.084, 21.451, 25.355, 29.426, 33.898, 38.773, 44.932, 64.812],
    "thosvd-a": [17.655, 23.026, 28.887, 34.586, 38.979, 44.116, 53.025, 72.685],
}


def read_out_by_pixel(result, settings):
    """A result's picture under other settings' read-out, without finding its factors again."""
    scheme = scheme_for(result.image.shape, settings)
    return replace(result._decomposition(), scheme=scheme).picture()


@pytest.mark.parametrize("row", CAVE, ids=lambda row: f"{row.scene}-{row.method}-{row.lifted}")
def test_the_cave_rows_hold(row, public_data):
    image = read(public_data(row.scene))
    options = dict([row.options]) if row.options else {}
    readout = "pixel" if row.pixel and not row.mean else "mean"
    result = approximate(
        image, row.ranks, method=row.method, readout=readout, tolerance=0, peak="max", **options
    )
    assert result.psnr_lifted_db == pytest.approx(row.lifted, abs=OURS)
    if row.mean or row.pixel:
        assert result.psnr_db == pytest.approx(row.mean or row.pixel, abs=OURS)
    if row.mean and row.pixel:
        picture = read_out_by_pixel(result, Settings.of(row.method, readout="pixel", **options))
        assert literal.psnr(image, picture, result.peak) == pytest.approx(row.pixel, abs=OURS)
    if row.ranks == HIGH:
        published = PUBLISHED["vertical_food", row.method, "500 500 31"]
        assert result.psnr_lifted_db == pytest.approx(published, abs=PAPERS)


def test_the_house_rows_hold(public_data):
    image = read(public_data("house"))
    rows = [("hosvd", None, 49.191), ("tsvd", None, 62.451), ("tsvd", "cosine", 62.590)]
    for method, transform, level in rows:
        result = approximate(image, (210, 210), method=method, transform=transform)
        assert result.psnr_lifted_db == pytest.approx(level, abs=OURS)


def test_the_cifar_table_holds(public_data, thosvd):
    path, common = public_data("cifar10"), "--kind 2d2pca --first 1000 --json"
    line = f"sweep {common} --methods {','.join(CIFAR)} --grid 3:31:4 3:31:4 --diagonal"
    levels = [row["psnr_lifted_db"] for row in thosvd(line, path).rows]
    assert levels == pytest.approx(np.ravel(list(CIFAR.values())), abs=OURS)
    for method, expected in CIFAR.items():
        for column in (2, 7):
            rank = CIFAR_RANKS[column]
            report = thosvd(f"pca {common} --method {method} --ranks {rank} {rank}", path).json
            assert report["psnr_lifted_db"] == pytest.approx(expected[column], abs=OURS)


@pytest.mark.parametrize(
    ("name", "target", "optimum"), [("food", 45, 261_954), ("airplane", 35, 144_751)]
)
def test_goals_are_within_two_percent_of_the_optimum(name, target, optimum, public_data, thosvd):
    line = f"approximate --method hosvd --target-psnr {target} -o out.npy --json"
    report = thosvd(line, public_data(name)).json
    assert report["psnr_db"] >= target
    assert report["stored_values"] <= 1.02 * optimum


@pytest.mark.parametrize(("transform", "terms"), [("learned", 603), ("cosine", 3435)])
def test_indian_pines_needs_its_known_terms(transform, terms, indian_pines):
    result = approximate(
        indian_pines, method="tsvd", transform=transform, target_psnr=42, peak="max"
    )
    assert sum(result.slice_ranks) == terms
