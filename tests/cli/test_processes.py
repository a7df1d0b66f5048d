"""What only a real process shows: pipes, signals, limits and terminals."""

import io
import json
import os
import pty
import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from talgebra_cli import __version__
from talgebra_cli.runtime import machine
from tests import scenes
from tests.files import COMMAND, completed, process, snapshot, start, wait_for

ENDLESS = "--ranks 9 9 2 --method thooi --iterations 999999 --tolerance 0"


@pytest.fixture(autouse=True)
def image(folder):
    np.save("img.npy", scenes.photo((131, 127, 3)))


@pytest.mark.parametrize("line", ["--version", "--help", "approximate --help"])
def test_help_and_version_import_no_numpy(line):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *line.split()],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "numpy" not in run.stderr
    assert (
        __version__ if line == "--version" else "thosvd approximate img.tif --ranks"
    ) in run.stdout


def test_a_plain_run_imports_neither_matplotlib_nor_scipy():
    run = process(
        "approximate img.npy --ranks 5",
        env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
        text=True,
    )
    assert "numpy" in run.stderr
    assert "matplotlib" not in run.stderr
    assert "scipy" not in run.stderr


def test_an_image_goes_through_a_pipe():
    before = snapshot()
    run = process(
        "approximate - --ranks full -o - --format npy --json", input=Path("img.npy").read_bytes()
    )
    np.testing.assert_array_equal(np.load(io.BytesIO(run.stdout)), np.load("img.npy"))
    assert json.loads(run.stderr)["exact"]
    assert snapshot() == before
    assert process("info -", input=b"rubbish").stderr.startswith(b"error: standard input is not")


@pytest.mark.parametrize("line", ["approximate img.npy --ranks 5 -o -", "info img.npy"])
def test_a_closed_pipe_ends_quietly(line):
    with start(line) as running:
        running.stdout.close()
        assert (running.stderr.read(), running.wait()) == ("", 141)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
@pytest.mark.parametrize("options", ["", "--tile 64 --jobs 2"])
def test_a_signal_leaves_nothing_and_harms_nothing(number, status, options):
    Path("old.json").write_text("mine")
    before = snapshot()
    line = f"approximate img.npy {ENDLESS} {options} -o bands --report old.json --overwrite"
    with start(line) as running:
        wait_for(lambda: len(list(Path().glob(".bands*"))) > bool(options))
        running.send_signal(number)
        assert "Traceback" not in running.communicate(timeout=60)[1]
    assert running.returncode == status
    assert snapshot() == before


def test_a_started_command_hears_ctrl_c_in_a_background_job():
    inherited = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with start(f"approximate img.npy {ENDLESS} -o bands") as running:
            wait_for(lambda: list(Path().glob(".bands*")))
            running.send_signal(signal.SIGINT)
            assert running.wait(60) == 130
    finally:
        signal.signal(signal.SIGINT, inherited)


def test_a_signal_that_is_swallowed_comes_again():
    script = """
import contextlib, signal, time
from talgebra_cli.runtime.signals import unwinding
with unwinding():
    with contextlib.suppress(BaseException):
        signal.raise_signal(signal.SIGTERM)
    for _ in range(600):
        time.sleep(0.05)
"""
    assert completed([sys.executable, "-c", script]).returncode == 143


@pytest.mark.parametrize("name", ["old.tif", "old.npy", "old.hdr", "old.mat", "old.png"])
def test_a_full_disk_leaves_nothing_and_harms_nothing(name):
    Path(name).write_text("mine")
    before = snapshot()
    run = process(
        f"approximate img.npy --ranks 9 9 -o {name} --overwrite",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)),
        text=True,
    )
    assert run.returncode == 1
    assert run.stderr.startswith("error: cannot write old.")
    assert snapshot() == before


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("vast.npy --ranks 9 9", 1, "is available (see --max-memory); use --tile"),
        ("img.npy --ranks 9 9 --nbhd 9999x9999", 2, "limit of 4,096"),
        ("img.npy --ranks 9 9 --nbhd 7x7", 0, ""),
    ],
)
def test_limits_hold_under_a_memory_cap(line, status, words):
    np.lib.format.open_memmap("vast.npy", "w+", np.uint8, (20_000, 20_000))
    cap = 2 * 10**9
    run = process(
        f"approximate {line} --threads 2",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
        text=True,
    )
    assert (run.returncode, len(run.stderr.splitlines())) == (status, bool(status))
    assert words in run.stderr


def test_a_cap_that_the_libraries_fill_is_named_as_the_cause():
    np.save("cube.npy", scenes.photo((64, 64, 31), np.float32))
    cap = 250 * 10**6
    run = process(
        "approximate cube.npy --ranks 9 9 5 --threads 2",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
        text=True,
    )
    assert run.returncode == 1
    assert "beside what the libraries need; allow more" in run.stderr


@pytest.mark.parametrize("megabytes", [205, 310, 420, 520])
def test_the_advice_under_a_tight_cap_is_sound(megabytes):
    np.save("cube.npy", np.tile(scenes.photo((64, 64, 31), np.float32), (8, 8, 1)))
    cap, line = megabytes * 10**6, "approximate cube.npy --ranks 9 9 5 --threads 2 --quiet"
    options = {
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
        "text": True,
    }
    refusal = process(line, **options).stderr
    if advice := re.search(r"use (--tile \d+)", refusal):
        assert process(f"{line} {advice[1]}", **options).returncode == 0
    else:
        assert re.search("even --tile 16 would not fit|beside what the libraries need", refusal)
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    "group",
    [
        {
            "cgroup": "0::/job/step",
            "job/memory.max": "9000",
            "job/memory.stat": "anon 2000\nfile 5000",
            "job/step/memory.max": "max",
            "job/cpu.max": "50000 100000",
        },
        {
            "cgroup": "4:memory:/job\n2:cpu,cpuacct:/",
            "memory/memory.limit_in_bytes": "9000",
            "memory/memory.stat": "total_rss 2000",
            "cpu/cpu.cfs_quota_us": "100",
            "cpu/cpu.cfs_period_us": "100",
        },
    ],
)
def test_a_containers_limits_count(group, folder, monkeypatch):
    for name, text in group.items():
        path = Path("self", name) if name == "cgroup" else Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.setattr(machine, "_PROC", folder)
    monkeypatch.setattr(machine, "_CGROUP", folder)
    assert (machine.available_memory(), machine.usable_cores()) == (7000, 1)


@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_shows_progress_in_colour_unless_told_not_to(no_color):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "NO_COLOR": no_color}
    shown = b""
    with (
        os.fdopen(ours, "rb", buffering=0) as terminal,
        start(f"approximate img.npy {ENDLESS}", stderr=theirs, env=environment),
    ):
        os.close(theirs)
        while b"of 999999" not in shown or b"0:00" not in shown:
            more = terminal.read(4096)
            assert more, "the command ended"
            shown += more
    assert (b"\x1b[3" in shown) != bool(no_color)
