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
from tests.files import start, wait_for

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def running_cluster(folder, workers):
    def launch(*arguments):
        processes.append(
            subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *LOOPBACK], cwd=folder, **QUIET
            )
        )

    processes, card = [], folder / "scheduler.json"
    try:
        launch("scheduler", "--port", "0", "--scheduler-file", str(card))
        wait_for(lambda: card.exists() and card.read_text().endswith("}"))
        address = json.loads(card.read_text())["address"]
        for _ in range(workers):
            launch(
                "worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", str(folder)
            )
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=90)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_results_equal_the_local_ones_even_when_workers_die(thosvd, tmp_path_factory, monkeypatch):
    Path("in").mkdir()
    for seed in range(12):
        np.save(f"in/{seed}.npy", scenes.photo((131, 127, 3), seed=seed))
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

        batch = start(f"batch remote.toml --json --scheduler {address}")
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
