"""Ordinary files that other software wrote, each with its right reading."""

import hashlib
import json

import numpy as np
import pytest

from tests import files

COUNT = 38


@pytest.mark.parametrize("index", range(COUNT))
def test_it_reads_right_and_survives_a_run(index, outside, thosvd):
    entries = json.loads(outside("files/expected.json").read_text())
    assert len(entries) == COUNT
    entry = entries[index]
    path = outside(f"files/{entry['file']}")
    if entry["file"].endswith(".ome.tiff"):
        assert "4 of its 5 planes missing" in thosvd.refuses("info", path)
        return
    pixels = files.read(path)
    assert (pixels.shape, pixels.dtype) == ((*entry["shape"], 1)[:3], entry["dtype"])
    if entry.get("lossy"):
        decoded = np.load(outside(f"files/decoded/{entry['file']}.npy"))
        assert np.abs(pixels * 1.0 - decoded).mean() < 1.5
    else:
        assert hashlib.sha256(pixels.tobytes()).hexdigest() == entry["sha256"]
    info = thosvd("info --json", path).json
    assert (info["nodata"], info["georeferenced"]) == (entry["nodata"], entry["georeferenced"])
    assert info["bits"] == entry.get("bits", info["bits"])
    assert info["valid_samples"] == entry.get("valid_count", info["valid_samples"])
    if "data_file" in entry:
        files.assert_same(files.read(path.with_name(entry["data_file"])), pixels)

    thosvd("approximate --ranks full -o whole.tif", path)
    files.assert_same(files.read("whole.tif"), pixels)
    report = thosvd("approximate --method hosvd --ranks 30% 30% --json", path).json
    measured = thosvd("compare --json", path, report["output"]).json
    assert measured["psnr_db"] == pytest.approx(report["psnr_db"])
    assert not any("only one image" in note for note in measured["notes"])
