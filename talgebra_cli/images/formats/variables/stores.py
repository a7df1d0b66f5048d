"""HDF5, netCDF-3 and Zarr behind one interface: variables with dimensions and attributes."""

import base64
import contextlib
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.images.gdal.access import RemoteSourceError
from talgebra_cli.images.model import FileError, UnsupportedError, decoding

# What netCDF leaves in the cells that were never written. Bytes have none.
_DEFAULT_FILLS: dict[str, float] = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
}
_DEFAULT_FILLS |= dict.fromkeys(("float32", "float64"), 9.969209968386869e36)
_HDF5_OWN = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "CLASS", "NAME")


@dataclass(frozen=True)
class Variable:
    """One array of an open store. `data` takes a tuple of slices."""

    data: Any
    shape: Shape
    dtype: np.dtype
    attrs: Mapping[str, Any]
    # Empty names where the store has none.
    dimensions: Sequence[str]
    # The attributes of the group that holds it.
    group: Mapping[str, Any] = field(default_factory=dict)
    chunks: Shape | None = None
    default_fill: float | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self) -> Array:
        return np.array(self.data[(slice(None),) * len(self.shape)])


class Store(NamedTuple):
    """An open file's variables by their paths, and its own attributes."""

    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any]


def _attributes(node: Any) -> dict[str, Any]:
    attrs = {}
    for name in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # h5py cannot read every type.
            attrs[name] = node.attrs[name]
    return {name: value for name, value in attrs.items() if name not in _HDF5_OWN}


def _hdf5_variable(dataset: Any, is_netcdf: bool) -> Variable:
    dimensions = [
        axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
        for axis in dataset.dims
    ]
    fill = _DEFAULT_FILLS.get(dataset.dtype.name) if is_netcdf else None
    attrs, group = _attributes(dataset), _attributes(dataset.parent)
    return Variable(
        dataset, dataset.shape, dataset.dtype, attrs, dimensions, group, dataset.chunks, fill
    )


@contextlib.contextmanager
def hdf5(path: Path, names: Sequence[str] = ()) -> Iterator[Store]:
    """Open an HDF5 or netCDF-4 file, with all its variables or those named."""
    import h5py

    with decoding(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        listed = list(names)
        if not names:
            file.visit_links(listed.append)
        nodes = {name: file.get(name) for name in listed}
        # netCDF makes an empty dataset for a dimension that has no coordinates.
        variables = {
            name: _hdf5_variable(node, "_NCProperties" in file.attrs)
            for name, node in nodes.items()
            if getattr(node, "shape", None) is not None
            and "not a netCDF variable" not in str(node.attrs.get("NAME"))
        }
        yield Store(variables, _attributes(file))


def hdf5_sources(path: Path, variable: Variable) -> list[Path]:
    """The other files in which a dataset's samples lie. A missing one would read as fill values."""
    import h5py

    dataset = variable.data
    plan = dataset.id.get_create_plist()
    for code, _, _, label in map(plan.get_filter, range(plan.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise UnsupportedError(
                f"{path} is compressed with an HDF5 filter that is not installed "
                f"({label.decode() or code}); set HDF5_PLUGIN_PATH, or repack it with "
                "'h5repack -f GZIP=1'"
            )
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    names += [name for name, _, _ in dataset.external or ()]
    files = [path.parent / n if (path.parent / n).exists() else Path(n) for n in names if n != "."]
    if missing := [file for file in files if not file.exists()]:
        raise FileError(
            f"{path} keeps samples in {missing[0]}, which is no local file; put it there"
        )
    return [Path(dataset.file.filename), *files]


@contextlib.contextmanager
def netcdf3(path: Path, names: Sequence[str] = ()) -> Iterator[Store]:
    """Open a classic netCDF file."""
    from scipy.io import netcdf_file

    with decoding(path, "netCDF"):
        file = netcdf_file(path, mmap=True)
        variables = {
            name: Variable(
                v.data,
                v.shape,
                v.data.dtype,
                v._attributes,
                v.dimensions,
                default_fill=_DEFAULT_FILLS.get(v.data.dtype.name),
            )
            for name, v in file.variables.items()
        }
        try:
            yield Store(variables, file._attributes)
        finally:
            # SciPy warns that the map outlives the file, until the last view of it goes.
            with warnings.catch_warnings(action="ignore"):
                file.close()


def _zarr_variable(path: Path, array: Any) -> Variable:
    about = array.metadata.to_dict()
    codecs = json.dumps(
        [about.get(key) for key in ("filters", "compressor", "codecs")], default=str
    )
    if re.search("pickle", codecs, re.IGNORECASE):
        raise RemoteSourceError(path, "is pickled, and would run code when it is read")
    attrs = dict(array.attrs)
    named = attrs.pop("_ARRAY_DIMENSIONS", None)
    # xarray and GDAL mean nodata by version 2's fill value; version 3 has it as an attribute.
    if named is not None and about["fill_value"] is not None:
        attrs.setdefault("_FillValue", array.fill_value)
    elif isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")[0]
    dimensions = [name or "" for name in named or about.get("dimension_names") or [""] * array.ndim]
    return Variable(array, array.shape, array.dtype, attrs, dimensions, chunks=array.chunks)


@contextlib.contextmanager
def zarr_store(path: Path, names: Sequence[str] = ()) -> Iterator[Store]:
    """Open a Zarr folder of version 2 or 3: one array, or a group of them."""
    import zarr

    with decoding(path, "Zarr"):
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        if isinstance(root, zarr.Array):
            yield Store({path.absolute().stem: _zarr_variable(path, root)}, {})
        else:
            with warnings.catch_warnings(action="ignore"):
                nodes = {name: root[name] for name in names} or dict(sorted(root.members(None)))
            arrays = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
            yield Store({n: _zarr_variable(path, a) for n, a in arrays.items()}, dict(root.attrs))
