"""A real Dask scheduler and two worker processes, on loopback."""

import contextlib
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import numpy as np
import pytest

from talgebra_cli.errors import ThosvdError
from talgebra_cli.runtime import cluster
from talgebra_cli.runtime.executors import completed
from tests import scenes
from tests.files import UTM, gdal_write, running, start, wait_for

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def running_cluster(folder, workers):
    """The scheduler's address, and its process followed by the workers'."""
    with contextlib.ExitStack() as stack:

        def launch(*arguments):
            line = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            return stack.enter_context(running(line, cwd=folder, **QUIET))

        card = folder / "scheduler.json"
        processes = [launch("scheduler", "--port", "0", "--scheduler-file", str(card))]
        wait_for(lambda: card.exists() and card.read_text().endswith("}"))
        address = json.loads(card.read_text())["address"]
        worker = ["worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", folder]
        processes += [launch(*worker) for _ in range(workers)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=90)
        yield address, processes


def write_noisy_scene_with_gaps():
    clean = 9000 * scenes.cube((47, 43, 4), sigma=0) + 3000
    scene = (clean + 300 * scenes.noise(clean.shape, 77)).astype(np.uint16)
    scene[22:25], scene[:, 30, 1] = 0, 0
    gdal_write("scene.tif", scene, nodata=0, **UTM)


def tasks_done(address):
    with distributed.Client(address, set_as_default=False) as client:
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    return sum(counts.values())


def test_compress_denoise_and_fill_give_the_local_files(thosvd, tmp_path_factory, subtests):
    write_noisy_scene_with_gaps()
    lines = [
        "compress scene.tif --target-psnr 45 -o {}/lossy.thz",
        "compress scene.tif --max-error 20 -o {}/bounded.thz",
        "denoise scene.tif -o {}/denoised.tif",
        "fill scene.tif -o {0}/filled.tif --save-mask {0}/mask.tif",
    ]
    for name in ("local", "remote"):
        Path(name).mkdir()
    with running_cluster(tmp_path_factory.mktemp("dask"), 2) as (address, _):
        for line in lines:
            with subtests.test(line):
                before = tasks_done(address)
                local = thosvd(f"{line.format('local')} --tile 32 --json").json
                remote = thosvd(f"{line.format('remote')} --tile 32 --json --scheduler {address}")
                assert tasks_done(address) >= before + 4, "the four tiles ran elsewhere"
                for key in local.keys() - {"output", "mask", "report", "seconds"}:
                    assert remote.json[key] == local[key], key
    files = [path for path in Path("local").iterdir() if path.suffix != ".json"]
    assert len(files) == 5
    for path in files:
        assert Path("remote", path.name).read_bytes() == path.read_bytes(), path.name


def test_results_equal_the_local_ones_even_when_workers_die(thosvd, tmp_path_factory, monkeypatch):
    Path("in").mkdir()
    for seed in range(12):
        np.save(f"in/{seed}.npy", scenes.photo((67, 61, 3), seed=seed))
    for name in ("local", "remote"):
        Path(f"{name}.toml").write_text(f'inputs = ["in/*"]\noutput_dir = "{name}"\nranks = [9, 9]')
    tiles = "approximate in/0.npy --tile 32 --ranks 5 5 --json"
    local = thosvd(f"{tiles} -o local.npy").json
    thosvd("batch local.toml")
    with running_cluster(tmp_path_factory.mktemp("dask"), 2) as (address, processes):
        remote = thosvd(f"{tiles} -o remote.npy --scheduler {address}").json
        assert Path("remote.npy").read_bytes() == Path("local.npy").read_bytes()
        assert remote["psnr_lifted_db"] == local["psnr_lifted_db"]

        # The workers' current folder is not ours, so this link leads elsewhere for them.
        with (
            pytest.raises(ThosvdError, match="cannot see"),
            cluster.connect(address, [Path("/proc/self/cwd/in")]) as executor,
        ):
            executor.capacity()

        with start(f"batch remote.toml --json --scheduler {address}") as batch:
            batch.stdout.readline()
            processes[1].kill()
            assert (batch.communicate(timeout=90)[1], batch.returncode) == ("", 0)
        for path in Path("local").glob("*.npy"):
            assert Path("remote", path.name).read_bytes() == path.read_bytes()
        assert len(list(Path("remote").glob("*.npy"))) == 12

        processes[2].kill()
        monkeypatch.setattr(cluster, "WORKER_SECONDS", 0.5)
        assert "no worker" in thosvd.refuses(f"{tiles} --scheduler {address}")


def test_an_unreachable_scheduler_and_a_missing_extra_are_named(thosvd, monkeypatch):
    np.save("a.npy", scenes.photo())
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        line = f"approximate a.npy --tile 9 --ranks 2 --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "cannot reach a Dask scheduler" in thosvd.refuses(line)
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "[cluster]" in thosvd.refuses(line)


def test_only_a_bounded_number_of_tasks_is_in_flight():
    class Counting:
        submitted = 0

        def capacity(self):
            return 3

        def submit(self, work, task):
            self.submitted += 1
            return pool.submit(work, task)

    executor = Counting()
    with ThreadPoolExecutor(2) as pool:
        for seen, (index, outcome) in enumerate(completed(executor, abs, range(0, -20, -1))):
            assert outcome == index
            assert executor.submitted <= seen + 3
    assert executor.submitted == 20
