"""Nothing of an earlier output or a killed run outlives a new one."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image

from tests import scenes
from tests.files import UTM, gdal_write, start, wait_for

ENDLESS = "--ranks 9 9 2 --method thooi --iterations 999999 --tolerance 0 --tile 64 -o b.tif"


def names():
    return {path.name for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("output", "stale"),
    [
        ("b.tif", "b.tif.ovr b.tif.aux.xml b.tif.msk b.tfw b.RPB"),
        ("b.png", "b.png.aux.xml b.pgw b.wld b.prj"),
        ("b.img", "b.img.hdr b.img.ovr b.img.aux.xml"),
    ],
)
def test_an_old_outputs_sidecars_go_when_the_new_one_lands(output, stale, thosvd):
    np.save("a.npy", scenes.photo())
    thosvd(f"approximate a.npy --ranks 5 -o {output}")
    before = names()
    for name in stale.split():
        Path(name).write_text("old")
    thosvd.refuses(f"approximate a.npy --ranks 5 -o {output} --overwrite --preview no/p.png")
    assert thosvd(f"approximate a.npy --ranks 6 -o {output} --overwrite").err == ""
    assert names() == before


def test_a_band_files_overviews_go_too(thosvd):
    gdal_write("a.tif", scenes.photo(), **UTM)
    thosvd("approximate a.tif --ranks 5 -o out")
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("out/band_1.tif", "r+") as dataset:
        dataset.build_overviews([2])
    assert Path("out/band_1.tif.ovr").exists()
    thosvd("approximate a.tif --ranks 6 -o out --overwrite")
    assert len(list(Path("out").iterdir())) == 3


def test_another_images_sidecars_stay_and_nothing_goes_unasked(thosvd):
    Image.fromarray(scenes.photo()).save("a.png")
    Path("a.wld").write_text("30\n0\n0\n-30\n15\n-15\n")
    Path("a.tif.aux.xml").write_text("<PAMDataset/>")
    assert "will apply a.tif.aux.xml" in thosvd("approximate a.png --ranks 5 -o a.tif").err
    assert {"a.wld", "a.tif.aux.xml"} < names()
    thosvd("approximate a.png --ranks 5 -o a.tif --overwrite")
    assert names() == {"a.png", "a.wld", "a.tif", "a.tif.json"}


def test_a_killed_runs_scratch_is_removed_and_a_live_runs_is_not(thosvd):
    np.save("a.npy", scenes.photo((131, 127, 3)))
    with start(f"approximate a.npy {ENDLESS}"):
        wait_for(lambda: list(Path().glob(".b.tif.*-2.part")))
        live = {name for name in names() if name.startswith(".")}
        thosvd("approximate a.npy --ranks 5 -o b.tif")
        assert live < names()
    thosvd("approximate a.npy --ranks 5 -o b.tif --overwrite")
    assert names() == {"a.npy", "b.tif", "b.tif.json"}


def test_other_programs_files_of_the_same_stem_stay(thosvd):
    np.save("a.npy", scenes.photo())
    theirs = {"b.shp", "b.prj", "b.aux", "b.tab"}
    for name in theirs:
        Path(name).write_text("mine")
    for _ in range(2):
        assert thosvd("approximate a.npy --ranks 5 -o b.tif --overwrite").err == ""
        assert theirs < names()
        Path("b.tfw").write_text("old")
