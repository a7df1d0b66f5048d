"""Release 1.0.0's commands, flags, config keys, report keys and Python names all still work.

These lists only ever grow.
"""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import talgebra_cli
from talgebra_cli import algebra
from tests import scenes

GOALS = "ranks target-psnr ratio"
METHOD = "method nbhd anchor transform readout optimize iterations tolerance solver"
READING = "variable axes bands nodata alpha peak"
WRITING = "output format dtype"
REPORTING = "report no-report json overwrite quiet"
LIMITS = "threads max-memory"
WORKERS = "tile jobs scheduler"
FLAGS = {
    "approximate": f"{GOALS} {METHOD} {READING} {WRITING} {REPORTING} {LIMITS} {WORKERS} "
    "save-factors preview",
    "sample": "format json overwrite quiet",
    "info": f"{READING} {LIMITS} json quiet",
    "compare": f"{READING} {REPORTING} {LIMITS} preview",
    "sweep": f"{METHOD} {READING} {REPORTING} {LIMITS} grid diagonal kind methods first dtype plot "
    "picture",
    "reconstruct": f"{WRITING} {REPORTING} {LIMITS}",
    "pca": f"{GOALS} {METHOD} {READING} {WRITING} {REPORTING} {LIMITS} kind first apply features "
    "preview",
    "batch": f"{LIMITS} {WORKERS} json overwrite quiet dry-run",
}

RAN = "method nbhd anchor transform readout ranks iterations solver precision"
ERRORS = "peak psnr_db rmse max_error exact"
LIFTED = "psnr_lifted_db psnr_bound_db stored_values compression_ratio"
FILES = "input output shape dtype report notes seconds"
APPROXIMATION = (
    f"{FILES} {RAN} {ERRORS} {LIFTED} output_dtype variable axes bands nodata alpha slice_ranks "
    "target_psnr ratio psnr_per_band_db valid_samples"
)
REPORT_KEYS = {
    "approximate": f"{APPROXIMATION} tile factors factors_bytes",
    "sample": "output shape dtype",
    "info": "input format variable shape dtype bits photometric alpha mask nodata peak min max "
    "valid_samples band_files band_names wavelengths wavelength_units scales offsets icc_profile "
    "georeferenced crs geotransform control_points notes",
    "compare": f"{FILES} {ERRORS} psnr_per_band_db valid_samples ssim ssim_per_band "
    "spectral_angle_deg",
    "sweep": f"input {RAN} {ERRORS} {LIFTED} seconds",
    "reconstruct": f"{FILES} {RAN} output_dtype slice_ranks",
    "pca": f"{APPROXIMATION} apply first kind base_method psnr_per_image_db names features",
    "batch": "status run error input output method",
}

# Groups of options, each with what it must do to the report.
TUNED = {"nbhd": "2x3", "anchor": "center", "transform": "cosine", "readout": "pixel"}
TUNED |= {"iterations": 2, "solver": "exact"}
tuning = {"method": "thosvd", "optimize": True, "tolerance": 0, **TUNED}
reading = {"variable": "cube", "axes": "bands,rows,cols", "bands": "2-3", "nodata": 0}
reading |= {"alpha": "keep", "peak": 300}
set_reading = reading | {"variable": "set", "axes": "samples,rows,cols,bands", "first": 6}
writing = {"output": "old", "format": "npy", "dtype": "float32", "overwrite": True}
WRITTEN = {"output": "old", "output_dtype": "float32"}
quietly = {"json": True, "quiet": True}
limits = {"threads": 1, "max-memory": "1G"}
reporting = {"report": "r.csv", "overwrite": True, **quietly, **limits}
READ = {"shape": [11, 7, 2], "peak": 300}
NO_REPORT = {"no-report": True}, {"report": None}

USES = [
    (
        "approximate arrays.npz",
        {"ranks": "3,2", "save-factors": "g.npz", "preview": "p.png"}
        | (tuning | reading | writing | reporting),
        {"ranks": [3, 2, 2], "method": "thooi", "factors": "g.npz", "report": "r.csv"}
        | (TUNED | READ | WRITTEN | {"nodata": 0, "alpha": "keep"}),
    ),
    (
        "approximate a.npy",
        {"target-psnr": 25, "tile": 8, "jobs": 1},
        {"target_psnr": 25, "tile": 8},
    ),
    ("approximate a.npy", {"ratio": 0.5, "no-report": True}, {"ratio": 0.5, "report": None}),
    ("sample old", {"format": "npy", "overwrite": True} | quietly, {"shape": [512, 512, 31]}),
    ("info arrays.npz", reading | quietly | limits, READ | {"variable": "cube", "nodata": 0}),
    (
        "compare arrays.npz arrays.npz",
        reading | reporting | {"preview": "p.png"},
        READ | {"exact": True, "report": "r.csv"},
    ),
    ("compare a.npy a.npy", *NO_REPORT),
    (
        "sweep arrays.npz",
        {"kind": "2d2pca", "grid": "2,3 4,5", "diagonal": True, "dtype": "float32"}
        | (tuning | set_reading | reporting | {"plot": "p.png"}),
        TUNED | {"ranks": [3, 5], "kind": "2d2pca", "base_method": "thooi", "peak": 300},
    ),
    (
        "sweep a.npy",
        {"methods": "hosvd,tsvd", "picture": True, "no-report": True},
        {"method": "tsvd", "exact": False},
    ),
    ("reconstruct f.npz", writing | reporting, WRITTEN | {"report": "r.csv"}),
    ("reconstruct f.npz", *NO_REPORT),
    (
        "pca arrays.npz",
        {"kind": "2dpca", "ranks": 3, "apply": "arrays.npz", "features": "x.csv"}
        | (tuning | set_reading | writing | reporting | {"preview": "p.png"}),
        TUNED | WRITTEN | {"method": "T-2DPCA-OP", "ranks": [3], "shape": [13, 11, 7, 2]},
    ),
    ("pca set.npy", {"target-psnr": 25, "no-report": True}, {"target_psnr": 25, "report": None}),
    ("pca set.npy", {"ratio": 0.2}, {"ratio": 0.2}),
    (
        "batch job.toml",
        {"tile": 8, "jobs": 1, "overwrite": True} | quietly | limits,
        {"status": "done", "tile": 8},
    ),
    ("batch job.toml", {"dry-run": True}, {"status": "planned"}),
]
ON_A_CLUSTER = ["approximate a.npy --ranks 2 --tile 8", "batch job.toml"]
FILE_OPTIONS = ("output", "report", "save-factors", "preview", "plot", "features")


@pytest.fixture(autouse=True)
def inputs(thosvd):
    image, images = scenes.photo((11, 7, 5)), scenes.photo((13, 11, 7, 3))
    np.save("a.npy", image)
    np.save("set.npy", images)
    np.savez("arrays.npz", cube=image.transpose(2, 0, 1), set=images)
    thosvd("approximate a.npy --ranks 2 2 -o b.npy --save-factors f.npz")
    Path("job.toml").write_text('inputs = ["a.npy"]\noutput_dir = "out"\nranks = [2, 2]\n')
    Path("old").touch()


def as_flags(options):
    return [
        f"--{name}" if value is True else f"--{name}={value}" for name, value in options.items()
    ]


def as_toml(options):
    return "".join(f"{name} = {json.dumps(value)}\n" for name, value in options.items())


def test_every_flag_is_tried():
    tried = {(line.split()[0], name) for line, options, _ in USES for name in options}
    tried |= {(line.split()[0], "scheduler") for line in ON_A_CLUSTER}
    assert tried == {(command, name) for command in FLAGS for name in FLAGS[command].split()}


@pytest.mark.parametrize(
    ("line", "options", "expected", "spelling"),
    [
        (*use, spelling)
        for use in USES
        for spelling in ("flags", "hyphens", "underscores")
        if spelling == "flags" or not use[0].startswith(("sample", "batch"))
    ],
)
@pytest.mark.usefixtures("drawn")
def test_flags_and_config_keys_give_the_report_keys(line, options, expected, spelling, thosvd):
    keys = {k.replace("-", "_") if spelling == "underscores" else k: v for k, v in options.items()}
    Path("c.toml").write_text(as_toml(keys))
    words = as_flags(options) if spelling == "flags" else ["--config", "c.toml"]
    report = thosvd(f"{line} --json", *words).rows[-1]
    assert report.keys() >= {"version", *REPORT_KEYS[line.split()[0]].split()}
    assert {key: report[key] for key in ("schema", *expected)} == {"schema": 1, **expected}
    assert all(Path(options[name]).stat().st_size for name in FILE_OPTIONS if name in options)


@pytest.mark.parametrize("line", ON_A_CLUSTER)
def test_the_scheduler_flag_asks_for_dask(line, thosvd, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "--scheduler needs Dask" in thosvd.run(f"{line} --scheduler tcp://127.0.0.1:1").err


def test_short_flags(thosvd):
    assert thosvd("approximate a.npy --ranks 2 --tile 8 -j 1 -q -o c.npy").out == ""
    assert np.load("c.npy").shape == (11, 7, 5)
    assert "approximate" in thosvd("-h").out
    assert talgebra_cli.__version__ in thosvd("--version").out


@pytest.mark.usefixtures("drawn")
def test_a_batch_files_keys(thosvd):
    top = {"inputs": ["arrays.npz"], "output-dir": "out", "overwrite": True, "dry-run": False}
    top |= {"jobs": 1, "format": "npy", "dtype": "float32"} | quietly | limits | reading
    runs = [
        {"name": "one", "ranks": [3, 2], "save-factors": True, "preview": True} | tuning,
        {"target-psnr": 25, "tile": 8},
        {"ratio": 0.5, "no-report": True},
    ]
    Path("job.toml").write_text("[[runs]]\n".join(map(as_toml, [top, *runs])))
    rows = thosvd("batch job.toml").rows
    assert all(row.keys() >= set(REPORT_KEYS["approximate"].split()) for row in rows)
    assert {key: rows[0][key] for key in TUNED | READ} == TUNED | READ
    assert {path.name for path in Path("out").glob("arrays_*")} == {
        *(f"arrays_one.{end}" for end in ("npy", "npy.json", "factors.npz", "preview.png")),
        *("arrays_thosvd_25dB.npy", "arrays_thosvd_25dB.npy.json", "arrays_thosvd_ratio0.5.npy"),
    }


@pytest.mark.parametrize(
    "name",
    [
        "hosvd",
        "thosvd",
        "thosvd-a",
        "tsvd",
        "hooi",
        "thooi",
        "hosvd-op",
        "thosvd-op",
        "thosvd-a-op",
        "tsvd-op",
    ],
)
def test_method_names(name, thosvd):
    report = thosvd(f"approximate a.npy --ranks 2 2 --method {name} --json").json
    assert report["method"] == {"hosvd-op": "hooi", "thosvd-op": "thooi"}.get(name, name)


PARAMETERS = {
    talgebra_cli.approximate: "array ranks method target_psnr ratio nbhd anchor transform readout "
    "optimize iterations tolerance solver peak threads",
    algebra.TArray: "entries order transform",
    algebra.canonical_svd: "matrix",
    algebra.fold: "matrix mode shape",
    algebra.idempotents: "tscalar_shape transform",
    algebra.identity: "tscalar_shape size transform",
    algebra.lift: "image nbhd anchor transform",
    algebra.mode_dot: "tensor matrix mode",
    algebra.thooi: "tensor ranks iterations tolerance",
    algebra.thosvd: "tensor ranks",
    algebra.tsvd: "matrix full_matrices",
    algebra.unfold: "tensor mode",
    algebra.unlift: "lifted anchor readout",
    algebra.zeros: "tscalar_shape shape transform",
}


@pytest.mark.parametrize("function", PARAMETERS, ids=lambda function: function.__name__)
def test_python_parameters_keep_their_names_and_order(function):
    released = PARAMETERS[function].split()
    parameters = inspect.signature(function).parameters
    assert [name for name in parameters if name in released] == released
    assert all(p.default is not p.empty for name, p in parameters.items() if name not in released)


def test_a_results_attributes(thosvd):
    report = thosvd("approximate a.npy --ranks 3 2 --dtype float64 -o c.npy --json").json
    result = talgebra_cli.approximate(np.load("a.npy"), (3, 2))
    assert isinstance(result, talgebra_cli.Result)
    for name in f"{LIFTED} psnr_db peak ranks slice_ranks iterations solver".split():
        assert getattr(result, name) == pytest.approx(report[name])
    np.testing.assert_allclose(result.image, np.load("c.npy"))
    assert (result.core.shape, len(result.factors), len(result.transform)) == (
        (3, 3, 3, 2, 5),
        3,
        2,
    )


def test_a_tarrays_methods_and_operators():
    x = algebra.TArray([3.0, 1, 1])
    a = algebra.TArray(np.multiply.outer(x.entries, np.eye(2)))
    assert (a.shape, a.tscalar_shape, len(a.transform)) == ((2, 2), (3,), 1)
    np.testing.assert_allclose(x.eigenvalues(), [5, 2, 2])
    assert (x.trace(), a.rank(), a.norm() ** 2) == pytest.approx((9, 6, 66))
    assert (a.matrix().shape, a[:, 0].vector().shape) == ((6, 6), (6,))
    assert x.is_nonnegative()
    assert -x <= x
    assert 2 * x >= x
    for same in (abs(x), x.conj(), x + x - x, x * x * x.inverse(), (a.H @ a @ a.pinv())[0, 0]):
        np.testing.assert_allclose(same.entries, x.entries)
    np.testing.assert_allclose((a.t_norm() * a.t_norm()).entries, (a.t_rank() * x * x).entries)
