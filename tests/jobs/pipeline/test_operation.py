"""An operation that is one class and one command gets all that the pipeline has."""

import io
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy import ndimage

from talgebra_cli.cli import app, batch
from talgebra_cli.cli.operation import OperationCommand
from talgebra_cli.jobs.pipeline.operation import Operation
from talgebra_cli.options.definitions import IMAGE_TO_IMAGE
from tests import scenes
from tests.files import UTM, assert_same, gdal_read, gdal_write

IMAGE = scenes.photo((43, 37, 3), np.uint16) + 9
EXPECTED = ndimage.maximum_filter(IMAGE, (5, 3, 1), mode="nearest") - IMAGE.min()


def lowest(block):
    return int(block.pixels.samples.min())


@dataclass(frozen=True)
class Dilate(Operation):
    """Needs its neighbours, and one figure of the whole image."""

    name = "dilate"
    margins = (2, 1)
    floor: int = 0

    def memory(self, plan, inner, outer, threads):
        return 1000 * np.prod(outer)

    def survey(self, plan, each_block, feedback):
        return replace(self, floor=min(each_block("floor", lowest)))

    def compute(self, plan, block, progress):
        samples = ndimage.maximum_filter(block.pixels.samples, (5, 3, 1), mode="nearest")
        result = block.pixels._replace(samples=samples - self.floor).cropped(block.inner)
        return result, result.samples.size

    def report(self, plan, measures, feedback):
        return {"dilated": sum(measures), "blocks": len(measures), "floor": self.floor}


@pytest.fixture(autouse=True)
def registered(folder, monkeypatch):
    command = OperationCommand(
        "dilate", IMAGE_TO_IMAGE, lambda given: Dilate(), lambda *_: None, ()
    )
    monkeypatch.setitem(app.COMMANDS, "dilate", command.command())
    monkeypatch.setitem(app.COMMANDS, "batch", batch.command([*app.OPERATIONS, command]))
    gdal_write("a.tif", IMAGE, **UTM)


@pytest.mark.parametrize(("options", "blocks"), [("", 1), ("--tile 16", 9), ("--tile 32 -j 2", 4)])
def test_it_runs_whole_by_tile_and_in_processes(options, blocks, thosvd):
    report = thosvd(f"dilate a.tif --json {options}").json
    assert (report["dilated"], report["blocks"]) == (IMAGE.size, blocks)
    assert_same(gdal_read("a_dilate.tif"), EXPECTED)
    with rasterio.open("a_dilate.tif") as result:
        assert result.transform == UTM["transform"]
    assert "exists" in thosvd.refuses("dilate a.tif")


def test_it_reads_a_pipe(thosvd, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("a.tif").read_bytes())))
    thosvd("dilate - --tile 16 -o b.npy")
    assert_same(np.load("b.npy"), EXPECTED)


def test_its_memory_is_checked(thosvd):
    assert "use --tile 16" in thosvd.refuses("dilate a.tif --max-memory 2MB")


def test_it_runs_in_a_batch_beside_another(thosvd):
    runs = '[[runs]]\n[[runs]]\ncommand = "dilate"\n'
    Path("job.toml").write_text(f'inputs = "a.tif"\noutput_dir = "out"\nranks = 4\n{runs}')
    outputs = [row["output"] for row in thosvd("batch job.toml --json").rows]
    assert outputs == ["out/a_thosvd_4.tif", "out/a_dilate.tif"]
    assert_same(gdal_read(outputs[1]), EXPECTED)
    assert [row["status"] for row in thosvd("batch job.toml --json").rows] == ["skipped"] * 2
    Path("job.toml").write_text(Path("job.toml").read_text() + "ratio = 2")
    assert "'ratio' does not apply" in thosvd.refuses("batch job.toml", status=2)
