"""The flags, report keys and Python names that release 1.1.0 added are all still there.

These lists only ever grow.
"""

import inspect
import re

import numpy as np
import pytest

import talgebra_cli
from tests import scenes

READING = "variable axes bands nodata alpha"
EVERY_OPERATION = (
    "output output-dir report no-report json overwrite quiet threads jobs scheduler max-memory "
    "config"
)
PREVIEW = "preview preview-bands"
FLAGS = {
    "approximate": "normalize output-dir preview-bands",
    "compress": f"{EVERY_OPERATION} {READING} {PREVIEW} target-psnr ratio max-error peak tile",
    "decompress": f"{EVERY_OPERATION} bands window reduce format dtype",
    "denoise": f"{EVERY_OPERATION} {READING} {PREVIEW} sigma format dtype tile",
    "fill": f"{EVERY_OPERATION} {READING} {PREVIEW} max-distance save-mask format dtype tile",
    "sample": "noise holes",
    "compare": "preview-bands",
    "pca": "preview-bands",
}
EVERY_REPORT = (
    f"schema version input output shape dtype output_dtype input_bytes {READING} untouched_bands "
    "report notes seconds"
)
REPORT_KEYS = {
    "approximate a.npy --ranks 3 3": "normalize snr_per_band_db",
    "compress a.npy --target-psnr 30": "target_psnr ratio error_bound tile peak psnr_db "
    "psnr_per_band_db rmse max_error exact snr_per_band_db valid_samples bytes bits_per_sample "
    "compression_ratio",
    "decompress stored.thz": "",
    "denoise a.npy": "sigma tile noise_model sigma_per_band snr_per_band_db components "
    "valid_samples",
    "fill a.npy": "max_distance tile valid_samples filled_samples filled_per_band "
    "interpolated_samples unfilled_samples collar_samples distant_samples empty_bands mask",
}
PARAMETERS = {
    "approximate": "array ranks normalize",
    "compress": "array target_psnr ratio max_error peak threads",
    "decompress": "data threads",
    "denoise": "array sigma threads",
    "fill": "array max_distance threads",
    "pca": "images ranks kind method target_psnr ratio nbhd anchor transform readout optimize "
    "iterations tolerance solver peak threads",
    "read": f"path {READING}",
    "write": "path array like dtype format overwrite",
}
ATTRIBUTES = {
    "Denoised": "image sigma_per_band snr_per_band_db components",
    "Filled": "image mask filled_samples unfilled_samples",
    "Image": "array nodata crs geotransform wavelengths band_names notes",
    "PcaResult": "images mean psnr_db psnr_lifted_db peak ranks stored_values transform "
    "reconstruct",
    "Result": "snr_per_band_db band_means band_deviations",
}


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, thosvd):
    known = set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", thosvd(f"help {command}").out, re.MULTILINE))
    assert known >= {f"--{name}" for name in FLAGS[command].split()}


@pytest.mark.parametrize("line", REPORT_KEYS)
def test_report_keys(line, thosvd):
    image = scenes.photo((24, 20, 5), np.float32)
    image[3, 4, 2] = np.nan
    np.save("a.npy", image)
    thosvd("compress a.npy --target-psnr 30 -o stored.thz")
    assert thosvd(f"{line} --json").json.keys() >= {*f"{EVERY_REPORT} {REPORT_KEYS[line]}".split()}


@pytest.mark.parametrize("function", PARAMETERS)
def test_python_parameters_keep_their_names_and_order(function):
    released = PARAMETERS[function].split()
    parameters = inspect.signature(getattr(talgebra_cli, function)).parameters
    assert [name for name in parameters if name in released] == released
    assert all(p.default is not p.empty for name, p in parameters.items() if name not in released)


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    kind = getattr(talgebra_cli, name)
    assert {*dir(kind), *inspect.get_annotations(kind)} >= set(ATTRIBUTES[name].split())
