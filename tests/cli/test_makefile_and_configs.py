import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from PIL import Image

from benchmarks import reproduce
from tests import scenes
from tests.files import COMMAND, ROOT, assert_same, gdal_write, read

CONFIGS = ROOT / "sample_configs"


def test_make_batch_is_incremental_and_parallel(folder):
    Path("in").mkdir()
    gdal_write("in/a.tif", scenes.photo())
    Image.fromarray(scenes.photo()).save("in/a.jpg")

    def make(ranks):
        line = [
            "make",
            "-f",
            ROOT / "Makefile",
            "-j2",
            "batch",
            "IN=in",
            "OUT=out",
            f"RANKS={ranks}",
        ]
        run = subprocess.run(
            [*line, f"THOSVD={shlex.join(COMMAND)}"], capture_output=True, text=True
        )
        return run.returncode, run.stdout.count(" approximate ")

    assert make("5 5") == (0, 2)
    assert {path.name for path in Path("out").glob("*.tif")} == {"a.tif", "a.jpg.tif"}
    assert make("5 5") == (0, 0)
    gdal_write("in/a.tif", scenes.photo(seed=1))
    assert make("5 5") == (0, 1)
    assert make("6 6") == (0, 2)
    Path("in/bad.tif").write_text("rubbish")
    assert make("6 6") == (2, 1)
    assert not Path("out/bad.tif").exists()


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.name)
def test_each_sample_config_runs(config, thosvd):
    Path("in").mkdir()
    gdal_write("in/a.tif", scenes.photo((61, 59, 5)))
    if config.stem == "batch":
        shutil.copy(config, ".")
        assert [row["status"] for row in thosvd("batch batch.toml --json").rows] == ["done"] * 3
    else:
        assert thosvd("approximate in/a.tif --json --config", config).json["psnr_db"] > 20


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("paper/*.toml")), ids=lambda path: path.name)
def test_each_experiment_runs(config, thosvd):
    is_set = "kind" in config.read_text()
    np.save("a.npy", scenes.photo((9, 7, 5, 3) if is_set else (9, 7, 5)))
    grid = "2,3" if config.stem == "pca_tpca" else "2,3 2,3"
    rows = thosvd(f"sweep a.npy --json --grid {grid} --config", config).rows
    assert len({row["method"] for row in rows}) > 1


def test_reproduce_runs_what_it_finds_and_says_where_to_get_the_rest(folder, capsys, monkeypatch):
    svhn = reproduce.DATASETS["svhn"]._replace(experiments=("pca_tpca",))
    monkeypatch.setitem(reproduce.DATASETS, "svhn", svhn)
    assert reproduce.reproduce(folder, folder / "out") == 1
    scipy.io.savemat(
        "train_32x32.mat", {"X": scenes.photo((32, 32, 3, 101)), "y": np.ones((101, 1))}
    )
    capsys.readouterr()
    assert reproduce.reproduce(folder, folder / "out") == 0
    assert "TPCA" in Path("out/pca_tpca_svhn.csv").read_text()
    out = capsys.readouterr().out
    assert "sipi.usc.edu" in out
    assert "not run: svhn" not in out


def test_the_sample_is_seeded(thosvd):
    thosvd("sample a.npy")
    thosvd("sample b.npy")
    assert (np.load("a.npy").shape, np.load("a.npy").dtype) == ((512, 512, 31), np.uint16)
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes()


def test_make_batch_compresses(folder):
    Path("in").mkdir()
    gdal_write("in/a.tif", scenes.photo())
    line = ["make", "-f", ROOT / "Makefile", "batch", "IN=in", "OUT=out", "COMMAND=compress"]
    line += ["FLAGS=--max-error 0", f"THOSVD={shlex.join(COMMAND)}"]
    runs = [subprocess.run(line, capture_output=True, text=True, check=True) for _ in range(2)]
    assert [run.stdout.count(" compress ") for run in runs] == [1, 0]
    assert_same(read("out/a.tif.thz"), scenes.photo())
