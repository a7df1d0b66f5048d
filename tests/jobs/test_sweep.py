import csv
from pathlib import Path

import numpy as np
import pytest

from talgebra_cli import approximate
from talgebra_cli.engine.ranks.grids import resolve_term
from talgebra_cli.jobs import sweep
from tests import scenes

IMAGE = scenes.photo((23, 19, 5))


@pytest.fixture(autouse=True)
def image(folder):
    np.save("a.npy", IMAGE)


@pytest.mark.parametrize("free_work", [0, 10**12])
@pytest.mark.parametrize(
    ("shape", "grid"),
    [
        ((23, 19, 5), "3,11,full 2:19:17 2,5"),
        ((23, 19, 5), "2,5 3,7"),
        ((23, 19, 5), "15,22 18"),
        ((23, 19), "3,21,full 2,19"),
        ((41, 3, 2), "2,7,full 1,3 1,2"),
        ((23, 19, 5), "full"),
    ],
)
def test_every_row_equals_a_single_run(shape, grid, free_work, thosvd, monkeypatch):
    monkeypatch.setattr(sweep, "_FREE_WORK", free_work)
    image = scenes.natural(shape)
    np.save("a.npy", image)
    for row in thosvd(f"sweep a.npy --methods hosvd,thosvd,tsvd --grid {grid} --json").rows:
        single = approximate(image, row["ranks"], method=row["method"])
        assert row["stored_values"] == single.stored_values
        assert (row["exact"] is None) == (not free_work and row["method"] == "thosvd")
        for key in ("psnr_lifted_db", "psnr_bound_db", *["psnr_db"] * (row["exact"] is not None)):
            rmses = [10 ** (-(level or np.inf) / 20) for level in (row[key], getattr(single, key))]
            assert rmses[0] == pytest.approx(rmses[1], abs=1e-9)


@pytest.mark.parametrize("hole", [False, True])
def test_optimised_methods_and_nodata_equal_their_single_runs(hole, thosvd):
    np.save("a.npy", np.where(scenes.noise(IMAGE.shape) > 2, np.nan, IMAGE) if hole else IMAGE)
    for row in thosvd("sweep a.npy --methods hooi,thooi --grid 3,5 4,6 --diagonal --json").rows:
        line = f"approximate a.npy --method {row['method']} --json --ranks"
        single = thosvd(line, *row["ranks"]).json
        assert [row[key] for key in ("psnr_db", "iterations")] == [
            pytest.approx(single["psnr_db"]),
            single["iterations"],
        ]


def test_the_csv_has_one_row_a_method_and_tuple(thosvd):
    out = thosvd(
        "sweep a.npy --nbhd 3x3 --methods thosvd,tsvd --grid 2:10:4 3,4 2,5 --report s.csv"
    ).out
    rows = list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == ["thosvd"] * 12 + ["tsvd"] * 6
    assert (rows[-1]["ranks"], rows[0]["nbhd"]) == ("10 4 5", "3x3")
    assert f"{float(rows[-1]['psnr_lifted_db']):.2f}" in out


@pytest.mark.parametrize(
    ("options", "name", "start"),
    [
        ("", "s.png", b"\x89PNG"),
        ("--diagonal", "s.svg", b"<?xml"),
        ("--method hosvd --grid 5,full 5,full 2,5", "s.pdf", b"%PDF"),
        ("--grid full", "s.png", b"\x89PNG"),
    ],
)
def test_figures_are_drawn(options, name, start, thosvd):
    thosvd(f"sweep a.npy {options} --plot {name}")
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize("name", ["s.png", "s.svg", "s.pdf"])
def test_a_figure_is_the_same_file_every_time(name, thosvd):
    thosvd(f"sweep a.npy --grid full --plot {name}")
    first = Path(name).read_bytes()
    thosvd(f"sweep a.npy --grid full --plot {name} --overwrite")
    assert Path(name).read_bytes() == first


@pytest.mark.parametrize(
    ("term", "ranks"),
    [
        ("10:210:50", [10, 60, 110, 160, 210]),
        ("3:5,9,3", [3, 4, 5, 9]),
        ("25%:full:25%", [64, 128, 192, 256]),
    ],
)
def test_grid_terms(term, ranks):
    assert resolve_term(term, 256, "rows") == ranks


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ("9:3", "is empty"),
        ("1:9:0", "not a rank"),
        ("2:30:9", "23 rows"),
        ("1 1 1 1", "4 terms"),
        ("1,2 1,2,3 --diagonal", "one length"),
    ],
)
def test_bad_grids(grid, words, thosvd):
    assert words in thosvd.refuses(f"sweep a.npy --grid {grid}", status=2)
