"""MATLAB files: version 5 through SciPy, and 7.3, which is HDF5 with the axes reversed."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.images.formats.axes import array_raster, choose_variable, long_axes
from talgebra_cli.images.formats.npy import stored_shape
from talgebra_cli.images.model import Raster, ReadOptions, decoding

_NUMERIC = re.compile(r"double|single|logical|u?int\d+")
_WAVELENGTHS = ("wavelength", "wavelengths", "wvl", "lambda")
_TITLE_BYTES = 116
MAX_BYTES = 2**31 - 2**10


class Variable(NamedTuple):
    shape: Shape
    load: Callable[[], Array]
    # Version 5 may store doubles as integers, and tells which only when they are loaded.
    dtype: np.dtype | None = None


def _version_5(path: Path, options: ReadOptions) -> dict[str, Variable]:
    import scipy.io

    def load(name: str, size: int) -> Any:
        options.check_decoding(path, size)
        with path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def lazily(name: str, shape: Shape, kind: str) -> Variable:
        width = {"single": 4, "double": 8, "logical": 1}.get(kind) or np.dtype(kind).itemsize
        return Variable(shape, lambda: load(name, 2 * width * math.prod(shape)))

    with path.open("rb") as file:
        listed = scipy.io.whosmat(file)
    found = {entry[0]: lazily(*entry) for entry in listed if _NUMERIC.fullmatch(entry[2])}

    def descend(name: str, value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                descend(f"{name}.{field}", value[field].item())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            found[name] = Variable(value.shape, lambda: value, value.dtype)

    for name, shape, kind in listed:
        if kind == "struct" and shape == (1, 1):
            descend(name, load(name, path.stat().st_size))
    return found


def _version_7_3(path: Path) -> dict[str, Variable]:
    import h5py

    found = {}

    def visit(name: str, node: Any) -> None:
        kind = np.asarray(node.attrs.get("MATLAB_class", b"double"), bytes).item().decode()
        is_array = isinstance(node, h5py.Dataset) and "MATLAB_empty" not in node.attrs
        if is_array and not name.startswith("#") and _NUMERIC.fullmatch(kind):
            dtype = np.dtype(complex) if node.dtype.names else node.dtype
            found[name.replace("/", ".")] = Variable(node.shape[::-1], lambda: load(name), dtype)

    def load(name: str) -> Array:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name]).T

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def variables_in(path: Path, options: ReadOptions) -> dict[str, Variable]:
    with path.open("rb") as file:
        is_hdf5 = file.read(520)[512:] == b"\x89HDF\r\n\x1a\n"
    return _version_7_3(path) if is_hdf5 else _version_5(path, options)


def _as_cubes(variables: dict[str, Variable]) -> dict[str, Variable]:
    """The cubes that unmixing benchmarks store as bands x pixels, beside their sizes."""
    scalars = {name.lower(): v for name, v in variables.items() if math.prod(v.shape) == 1}

    def size(*names: str) -> int | None:
        return next((int(scalars[name].load().item()) for name in names if name in scalars), None)

    rows, columns = size("nrow", "nrows", "h"), size("ncol", "ncols", "w")
    if not rows or not columns or min(rows, columns) < 2:
        return {}

    def cube(variable: Variable) -> Variable:
        is_wide = variable.shape[1] == rows * columns
        shape = (rows, columns, variable.shape[0 if is_wide else 1])

        def load() -> Array:
            return (variable.load().T if is_wide else variable.load()).reshape(shape, order="F")

        return Variable(shape, load, variable.dtype)

    return {
        name: cube(variable)
        for name, variable in variables.items()
        if len(variable.shape) == 2 and rows * columns in variable.shape
    }


def open_matlab(path: Path, options: ReadOptions) -> Raster:
    with decoding(path, "MATLAB"):
        variables = variables_in(path, options)
        cubes = _as_cubes(variables)
        variables |= cubes
        shapes = {name: variable.shape for name, variable in variables.items()}
        if "Y" in cubes and options.variable is None:
            # Beside the scene Y these files hold its abundances, which have the same pixels.
            shapes = {name: shapes[name] for name in shapes if name == "Y" or name not in cubes}
        name = choose_variable(path, shapes, options.variable)
        variable = variables[name]
        if variable.dtype is None:
            array = variable.load()
            variable = Variable(array.shape, lambda: array, array.dtype)
        assert variable.dtype is not None
        raster = array_raster(path, "mat", variable.shape, variable.dtype, options, variable.load)
        bands = raster.header.bands
        for other, candidate in variables.items():
            is_named = other.rpartition(".")[2].lower() in _WAVELENGTHS
            if is_named and long_axes(candidate.shape) == (len(bands),):
                values = candidate.load().ravel()
                bands = tuple(
                    replace(band, wavelength=float(value))
                    for band, value in zip(bands, values, strict=True)
                )
    return replace(raster, header=replace(raster.header, bands=bands, variable=name))


def save_variables(path: Path, variables: dict[str, Array]) -> None:
    import scipy.io

    with path.open("wb") as file:
        scipy.io.savemat(file, variables)
        # SciPy writes the time here, and equal results should be equal files.
        file.seek(0)
        file.write(b"MATLAB 5.0 MAT-file, written by thosvd".ljust(_TITLE_BYTES))


def legal_name(variable: str | None) -> str:
    name = (variable or "").rpartition(".")[2]
    return name if re.fullmatch(r"[A-Za-z]\w{0,30}", name, re.ASCII) else "image"


def write_matlab(raster: Raster, paths: Sequence[Path]) -> None:
    header = raster.header
    name = legal_name(header.variable)
    variables = {name: raster.read_all().channels().reshape(stored_shape(header))}
    wavelengths = [band.wavelength for band in header.bands]
    if None not in wavelengths:
        variables.setdefault("wavelengths", np.array(wavelengths))
    save_variables(paths[0], variables)
