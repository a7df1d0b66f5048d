import json
import os
import shlex
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from talgebra_cli.cli.main import run
from tests.files import snapshot

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run side by side, and BLAS threads on small arrays only get in their way."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def outside():
    """The folder with the paper's images (data/) and other software's files (files/)."""
    folder = os.environ.get("THOSVD_TEST_DATA")
    if not folder:
        pytest.skip("set THOSVD_TEST_DATA to the folder that holds data/ and files/")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def reference(outside):
    return json.loads((outside / "data/reference.json").read_text())


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def rows(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


class Thosvd:
    """Run a command line in this process, in an empty folder."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, line, *more):
        self._capsys.readouterr()
        return Outcome(run([*shlex.split(line), *map(str, more)]), *self._capsys.readouterr())

    def __call__(self, line, *more):
        outcome = self.run(line, *more)
        assert outcome.status == 0, outcome.err
        return outcome

    def refuses(self, line, *more, status=1):
        """The one line of the refusal, which must have left the folder as it was."""
        before = snapshot()
        outcome = self.run(line, *more)
        (error,) = [line for line in outcome.err.splitlines() if line.startswith("error: ")]
        assert (outcome.status, outcome.out) == (status, ""), error
        assert "unexpected " not in error.replace("unexpected extra", "")
        assert snapshot() == before
        return error


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def thosvd(folder, capsys):
    return Thosvd(capsys)
