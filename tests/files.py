"""Files written and read by other software, and real processes."""

import contextlib
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image

from talgebra_cli.images.bands import joined
from talgebra_cli.images.model import ReadOptions
from talgebra_cli.images.reading import open_image

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "talgebra_cli"]
MOST_SECONDS = 120
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}


def gdal_open(path, array, driver="GTiff", **options):
    """A dataset open for writing, with the pixels in it."""
    bands = np.atleast_3d(array).transpose(2, 0, 1)
    count, height, width = bands.shape
    size = {"count": count, "height": height, "width": width}
    dataset = rasterio.open(path, "w", driver=driver, dtype=bands.dtype, **size, **options)
    dataset.write(bands)
    return dataset


def gdal_write(path, array, driver="GTiff", **options):
    gdal_open(path, array, driver, **options).close()


def gdal_read(path):
    with rasterio.open(path) as dataset:
        return dataset.read().transpose(1, 2, 0)


def read(path, **options):
    """Our reading: the bands, then alpha."""
    return joined(open_image(Path(path), ReadOptions(**options))).read_all().channels()


def header(path, **options):
    return open_image(Path(path), ReadOptions(**options)).header


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, np.atleast_3d(expected), strict=True)


def snapshot(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def _prepare_child():
    # A shell starts a background job with SIGINT ignored, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # The last resort, for when the tests themselves are killed.
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))


@contextlib.contextmanager
def running(arguments, preexec_fn=None, **options):
    """A process that is killed, with all its children, when the block ends."""

    def prepare():
        _prepare_child()
        if preexec_fn:
            preexec_fn()

    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    with subprocess.Popen(arguments, preexec_fn=prepare, process_group=0, **options) as child:
        try:
            yield child
        finally:
            # macOS refuses to signal a group that holds only dead processes.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)


def completed(arguments, input=None, **options):
    """Run a program to its end, and give its status and output."""
    with running(arguments, stdin=subprocess.PIPE, **options) as child:
        output = child.communicate(input, timeout=MOST_SECONDS)
    return subprocess.CompletedProcess(arguments, child.returncode, *output)


def process(line, **options):
    return completed([*COMMAND, *line.split()], **options)


def start(line, **options):
    return running([*COMMAND, *line.split()], text=True, **options)


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return found


needs_avif = pytest.mark.skipif(
    ".avif" not in Image.registered_extensions(), reason="AVIF came with Pillow 11.3"
)
