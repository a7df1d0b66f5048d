"""MATLAB files: versions 4 and 5 through SciPy, and 7.3, which is HDF5 with the axes reversed."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.images.formats.axes import array_raster, choose_variable, smoothest
from talgebra_cli.images.formats.companions import companions_of, with_companions
from talgebra_cli.images.formats.npy import stored_dtype, stored_shape
from talgebra_cli.images.model import Raster, ReadOptions, decoding

_NUMERIC = re.compile(r"double|single|logical|u?int\d+")
_TYPES = {"double": "float64", "single": "float32", "logical": "bool"}
# What unmixing benchmarks call the rows, the columns, and their other sizes.
_ROWS, _COLUMNS, _SIZES = ("nrow", "nrows", "h"), ("ncol", "ncols", "w"), ("l", "n", "nband")
_TITLE_BYTES = 116
MAX_BYTES = 2**31 - 2**10


class Variable(NamedTuple):
    shape: Shape
    load: Callable[[], Array]
    # Version 5 may store doubles as integers, and tells which only when they are loaded.
    dtype: np.dtype | None = None
    # The type of its MATLAB class.
    declared: str | None = None


def _version_5(path: Path, options: ReadOptions) -> dict[str, Variable]:
    import scipy.io

    def load(name: str, size: int) -> Any:
        options.check_decoding(path, size)
        with path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def lazily(name: str, shape: Shape, kind: str) -> Variable:
        declared = np.dtype(_TYPES.get(kind, kind))
        size = 2 * declared.itemsize * math.prod(shape)
        return Variable(shape, lambda: load(name, size), None, declared.name)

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
        elif name not in found:
            found[name] = Variable(
                shape, partial(load, name, 0), None, "text" if kind == "char" else "other"
            )
    return found


def _version_7_3(path: Path) -> dict[str, Variable]:
    import h5py

    found = {}

    def visit(name: str, node: Any) -> None:
        kind = np.asarray(node.attrs.get("MATLAB_class", b"double"), bytes).item().decode()
        is_array = isinstance(node, h5py.Dataset) and "MATLAB_empty" not in node.attrs
        if is_array and not name.startswith("#") and _NUMERIC.fullmatch(kind):
            dtype = np.dtype(complex) if node.dtype.names else node.dtype
            found[name.replace("/", ".")] = Variable(
                node.shape[::-1], lambda: load(name), dtype, _TYPES.get(kind, kind)
            )

    def load(name: str) -> Array:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name]).T

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def is_version_4(start: bytes) -> bool:
    """Whether a file begins as version 4 does, which has no signature."""
    codes = (int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big") - 1000)
    return len(start) > 20 and any(0 <= code <= 52 and code % 10 < 3 for code in codes)


def _all_variables(path: Path, options: ReadOptions) -> dict[str, Variable]:
    with path.open("rb") as file:
        is_hdf5 = file.read(520)[512:] == b"\x89HDF\r\n\x1a\n"
    return _version_7_3(path) if is_hdf5 else _version_5(path, options)


def _numeric(variables: dict[str, Variable]) -> dict[str, Variable]:
    return {name: v for name, v in variables.items() if v.declared not in ("text", "other")}


def variables_in(path: Path, options: ReadOptions) -> dict[str, Variable]:
    """A file's numeric arrays by name; those inside structs are called as in scene.cube."""
    return _numeric(_all_variables(path, options))


def _image_size(variables: dict[str, Variable]) -> tuple[int, int] | None:
    """The rows and columns that unmixing benchmarks store beside a matrix of bands by pixels."""
    scalars = {name.lower(): v for name, v in variables.items() if math.prod(v.shape) == 1}
    found = [next((scalars[n] for n in names if n in scalars), None) for names in (_ROWS, _COLUMNS)]
    sizes = [abs(scalar.load().item()) for scalar in found if scalar]
    is_size = len(sizes) == 2 and all(2 <= size < 2**31 and not size % 1 for size in sizes)
    return (int(sizes[0]), int(sizes[1])) if is_size else None


def _folded(matrix: Array, size: tuple[int, int], notes: list[str]) -> Array:
    """A matrix of pixels as a cube. Both orders are in use, so the smoother one is taken."""
    pixels = matrix.T if matrix.shape[1] == math.prod(size) else matrix
    cubes = {"column": pixels.reshape(*size, -1, order="F"), "row": pixels.reshape(*size, -1)}
    order = smoothest({name: cube[..., :: -(-cube.shape[2] // 8)] for name, cube in cubes.items()})
    why = (
        "which is the smoother"
        if size[0] != size[1]
        else "as MATLAB does; row by row transposes it"
    )
    notes.append(f"folded the pixels into {size[0]} x {size[1]} {order} by {order}, {why}")
    return cubes[order]


def _as_declared(variable: Variable) -> Array:
    """A variable in its class's type. Cells and the like come as objects, which are not kept."""
    array = np.empty(0, object) if variable.declared == "other" else variable.load()
    return (
        array if array.dtype.kind not in "biuf" else array.astype(variable.declared or array.dtype)
    )


def open_matlab(path: Path, options: ReadOptions) -> Raster:
    notes: list[str] = []
    with decoding(path, "MATLAB"):
        everything = _all_variables(path, options)
        variables = _numeric(everything)
        shapes = {name: variable.shape for name, variable in variables.items()}
        size = _image_size(variables) or (0, 0)
        flat = [
            n for n, shape in shapes.items() if len(shape) == 2 and 0 < math.prod(size) in shape
        ]
        shapes |= {name: (*size, math.prod(shapes[name]) // math.prod(size)) for name in flat}
        # Beside the scene Y these files hold its abundances, which have the same pixels.
        name = choose_variable(path, shapes, options.variable or ("Y" if "Y" in flat else None))
        variable = everything.pop(name)
        if variable.dtype is None or name in flat:
            array = _folded(variable.load(), size, notes) if name in flat else variable.load()
            variable = Variable(array.shape, lambda: array, array.dtype, variable.declared)
        assert variable.dtype is not None
        dtype = np.dtype(bool) if variable.declared == "bool" else variable.dtype
        raster = array_raster(path, "mat", variable.shape, dtype, options, variable.load)
        stale = _ROWS + _COLUMNS + _SIZES if name in flat else ()
        others = {other: v for other, v in everything.items() if other.lower() not in stale}
        shapes = {other: variable.shape for other, variable in others.items()}
        header = with_companions(raster.header, shapes, lambda other: _as_declared(others[other]))
    own_class = variable.declared if variable.declared != dtype.name else None
    header = replace(header, variable=name, matlab_class=own_class)
    return replace(raster, header=header, notes=notes or raster.notes)


def save_variables(path: Path, variables: dict[str, Any]) -> None:
    import scipy.io

    with path.open("wb") as file:
        scipy.io.savemat(file, variables, long_field_names=True)
        # SciPy writes the time here, and equal results should be equal files.
        file.seek(0)
        file.write(b"MATLAB 5.0 MAT-file, written by thosvd".ljust(_TITLE_BYTES))


def legal_name(variable: str | None) -> str:
    name = re.split("[./]", variable or "")[-1]
    return name if re.fullmatch(r"[A-Za-z]\w{0,30}", name, re.ASCII) else "image"


def write_matlab(raster: Raster, paths: Sequence[Path]) -> None:
    header = raster.header
    name = legal_name(header.variable)
    array = raster.read_all().channels().reshape(stored_shape(header))
    variables: dict[str, Any] = {}
    for other, values in companions_of(header).items():
        *structs, last = other.split(".")
        holder = variables
        for struct in structs:
            holder = holder.setdefault(struct, {})
        holder[last] = values
    variables.pop(name, None)
    image = array.astype(header.matlab_class or stored_dtype(header), copy=False)
    save_variables(paths[0], {name: image, **variables})
