import csv
import json
import os
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from PIL import Image

from talgebra_cli.jobs.batch import record
from tests import scenes
from tests.files import gdal_write, snapshot, start, wait_for

JOB = """inputs = ["in/*.tiff"]
output_dir = "out"

[[runs]]
method = "hosvd"
ranks = [4, 4]

[[runs]]
ranks = [4, 4]
"""


@pytest.fixture(autouse=True)
def job(folder):
    Path("work/in").mkdir(parents=True)
    for seed, name in enumerate("ab"):
        gdal_write(f"work/in/{name}.tiff", scenes.photo(seed=seed))
    Path("work/job.toml").write_text(JOB)


def statuses(outcome):
    return [row["status"] for row in outcome.rows]


def results(folder="work/out"):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.tif")}


def test_each_input_and_run_gets_its_output_its_report_and_a_summary_row(thosvd):
    assert "4 done, 0 skipped, 0 failed" in thosvd("batch work/job.toml").out
    thosvd("approximate work/in/b.tiff --ranks 4 4 -o single.tif")
    assert results()["b_thosvd_4x4.tif"] == Path("single.tif").read_bytes()
    rows = list(csv.DictReader(Path("work/out/summary.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == ["hosvd", "thosvd"] * 2
    for row in rows:
        assert json.loads(Path(f"{row['output']}.json").read_text())["psnr_db"] == float(
            row["psnr_db"]
        )


def test_a_dry_run_lists_and_writes_nothing(thosvd):
    before = snapshot()
    rows = thosvd("batch work/job.toml --dry-run --json").rows
    assert snapshot() == before
    assert [row["output"] for row in rows] == [
        row["output"] for row in thosvd("batch work/job.toml --json").rows
    ]


def test_a_second_run_redoes_only_what_changed(thosvd):
    thosvd("batch work/job.toml")
    assert statuses(thosvd("batch work/job.toml --json --threads 1")) == ["skipped"] * 4
    assert Path("work/out/summary.csv").read_text().count("thosvd,3x3") == 2
    gdal_write("work/in/b.tiff", scenes.photo(seed=9))
    assert statuses(thosvd("batch work/job.toml --json")) == ["skipped"] * 2 + ["done"] * 2
    Path("work/job.toml").write_text(JOB + 'anchor = "center"')
    Path("work/out/a_hosvd_4x4.tif").unlink()
    Path("work/out/b_hosvd_4x4.tif").touch()
    assert statuses(thosvd("batch work/job.toml --json")) == ["done", "done", "skipped", "done"]


def test_files_that_are_not_its_own_are_kept(thosvd):
    Path("work/out").mkdir()
    Path("work/out/a_hosvd_4x4.tif").write_text("mine")
    assert statuses(thosvd.run("batch work/job.toml --json")) == ["failed", "done", "done", "done"]
    Path("work/out/b_hosvd_4x4.tif").write_text("edited")
    assert statuses(thosvd.run("batch work/job.toml --json")) == [
        "failed",
        "skipped",
        "failed",
        "skipped",
    ]
    assert (results()["a_hosvd_4x4.tif"], results()["b_hosvd_4x4.tif"]) == (b"mine", b"edited")
    assert statuses(thosvd("batch work/job.toml --json --overwrite")) == ["done", "skipped"] * 2


def test_a_bad_image_fails_alone(thosvd):
    Path("work/in/a.tiff").write_bytes(b"II*\0rubbish")
    outcome = thosvd.run("batch work/job.toml --json")
    assert (outcome.status, statuses(outcome)) == (1, ["failed"] * 2 + ["done"] * 2)
    assert (
        "damaged"
        in next(csv.DictReader(Path("work/out/summary.csv").read_text().splitlines()))["error"]
    )


def test_names_never_collide(thosvd):
    for name in ("x/a.png", "x/a.jpg", "y/a.png"):
        Path("work/in", name).parent.mkdir(exist_ok=True)
        Image.fromarray(scenes.photo()).save(Path("work/in", name))
    gdal_write("work/in/y/cube.img", scenes.photo(), "ENVI")
    Path("work/in/y/notes.txt").write_text("no image")
    runs = '[[runs]]\nnbhd = "2x2"\n[[runs]]\nnbhd = "3x3"\n'
    Path("work/job.toml").write_text(
        f'inputs = "in/**/*"\noutput_dir = "in/out"\nformat = "npy"\nranks = 4\n{runs}'
    )
    assert len({row["output"] for row in thosvd("batch work/job.toml --json").rows}) == 12
    assert statuses(thosvd("batch work/job.toml --json")) == ["skipped"] * 12


@pytest.mark.parametrize("output_dir", [".", "in"])
def test_results_may_lie_among_the_inputs(output_dir, thosvd):
    job = JOB.replace('"out"', f'"{output_dir}"').replace("*.tiff", "*")
    Path("work/job.toml").write_text(job)
    assert statuses(thosvd("batch work/job.toml --json")) == ["done"] * 4
    assert statuses(thosvd("batch work/job.toml --json")) == ["skipped"] * 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows_works(encoding, thosvd):
    Path("work/job.toml").write_text(
        JOB.replace('"in/*.tiff"', r"'in\*.tiff'"), encoding, newline="\r\n"
    )
    assert statuses(thosvd("batch work/job.toml --dry-run --json")) == ["planned"] * 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("method", "methd"), "run 1: unknown key 'methd'; did you mean 'method'"),
        (("output_dir", "ouput_dir"), "did you mean 'output_dir'"),
        (("[[runs]]", "[[run]]"), "did you mean 'runs'"),
        (('"hosvd"', '"hosvd"\nnbhd = "3x3"'), "no neighbourhood"),
        (("[4, 4]", "[0]"), "not a rank"),
        (("*.tiff", "*.tif"), "no image"),
        (("[4, 4]", "[4, 4"), "not valid TOML"),
    ],
)
def test_mistakes_are_named_before_any_work(change, words, thosvd):
    Path("work/job.toml").write_text(JOB.replace(*change))
    assert words in thosvd.refuses("batch work/job.toml", status=2)


@pytest.mark.parametrize("renames", [0, 1])
def test_a_death_between_the_ledger_and_the_renames_is_resumed(renames, thosvd, monkeypatch):
    thosvd("batch work/job.toml")
    Path("work/job.toml").write_text(JOB + 'anchor = "center"')
    save = record.Entry.save

    def save_and_die(entry, fingerprint, staged, report):
        save(entry, fingerprint, staged, report)
        for target, path in list(staged.items())[:renames]:
            path.replace(target)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(record.Entry, "save", save_and_die)
        assert thosvd.run("batch work/job.toml").status == 130
    assert statuses(thosvd("batch work/job.toml --json")) == ["skipped", "done"] * 2


@pytest.mark.parametrize("victim", ["batch", "worker"])
def test_kill_9_loses_nothing(victim, thosvd):
    for seed in range(10):
        gdal_write(f"work/in/{seed}.tiff", scenes.photo((67, 61, 3), np.uint16, seed))
    with start("batch work/job.toml --jobs 2 --json") as running:
        running.stdout.readline()
        workers = [
            child
            for child in psutil.Process(running.pid).children()
            if "spawn_main" in str(child.cmdline())
        ]
        os.kill(running.pid if victim == "batch" else workers[0].pid, signal.SIGKILL)
        running.communicate(timeout=90)
        wait_for(
            lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers)
        )
    assert running.returncode == (-signal.SIGKILL if victim == "batch" else 0)
    resumed = statuses(thosvd("batch work/job.toml --json"))
    assert set(resumed) == ({"skipped", "done"} if victim == "batch" else {"skipped"})
    assert not list(Path("work/out").rglob("*.part"))
    Path("work/job.toml").write_text(JOB.replace('"out"', '"calm"'))
    thosvd("batch work/job.toml")
    assert results() == results("work/calm")


@pytest.mark.parametrize("name", ["Ku\u0308ste", "किनारा"])
def test_a_runs_name_may_have_accents_of_their_own(name, thosvd):
    Path("work/job.toml").write_text(JOB + f'name = "{name}"')
    assert thosvd("batch work/job.toml --json").rows[1]["output"].endswith(f"a_{name}.tif")
