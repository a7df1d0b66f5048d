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

# Fixed by netCDF: what it leaves in the cells that were never written. Bytes have none.
_DEFAULT_FILLS: dict[str, float] = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}
# The attributes by which HDF5 ties a dataset to its dimensions. They are no metadata.
_DIMENSION_ATTRIBUTES = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "CLASS", "NAME")

Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class Variable:
    """One array of an open store."""

    # The library's own array, which takes a tuple of slices.
    data: Any
    shape: Shape
    dtype: np.dtype
    attrs: Attributes
    # The name of each axis; empty where the store has none.
    dimensions: Sequence[str]
    # The attributes of the group that holds it.
    group_attrs: Attributes = field(default_factory=dict)
    # The shape of the pieces in which it is stored, if it is not contiguous.
    chunks: Shape | None = None
    # The nodata value if no attribute gives one.
    default_fill: float | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self) -> Array:
        """Read the whole array."""
        return np.array(self.data[(slice(None),) * len(self.shape)])


class Store(NamedTuple):
    """An open file's variables by their paths, and its own attributes."""

    variables: Mapping[str, Variable]
    attrs: Attributes


def _hdf5_attributes(node: Any) -> dict[str, Any]:
    attrs = {}
    for name in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # h5py cannot read every type.
            attrs[name] = node.attrs[name]
    return {name: value for name, value in attrs.items() if name not in _DIMENSION_ATTRIBUTES}


def _hdf5_dimension_name(dimension: Any) -> str:
    """An axis's label, or else the name of the dataset that gives its coordinates."""
    if dimension.label:
        return str(dimension.label)
    return str(dimension[0].name.rpartition("/")[2]) if len(dimension) else ""


def _hdf5_variable(dataset: Any, *, is_netcdf: bool) -> Variable:
    """Wrap an h5py dataset."""
    return Variable(
        data=dataset,
        dimensions=[_hdf5_dimension_name(dimension) for dimension in dataset.dims],
        shape=dataset.shape,
        dtype=dataset.dtype,
        attrs=_hdf5_attributes(dataset),
        group_attrs=_hdf5_attributes(dataset.parent),
        chunks=dataset.chunks,
        default_fill=_DEFAULT_FILLS.get(dataset.dtype.name) if is_netcdf else None,
    )


def _is_hdf5_variable(node: Any) -> bool:
    if getattr(node, "shape", None) is None:  # A group, a broken link or an empty dataset.
        return False
    # netCDF makes a dummy dataset for a dimension that has no coordinates.
    return "not a netCDF variable" not in str(node.attrs.get("NAME"))


@contextlib.contextmanager
def open_hdf5(path: Path, names: Sequence[str] = ()) -> Iterator[Store]:
    """Open an HDF5 or netCDF-4 file, with all its variables or those named."""
    import h5py

    with decoding(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        node_names = list(names)
        if not names:
            file.visit_links(node_names.append)
        nodes = {name: file.get(name) for name in node_names}
        variables = {
            name: _hdf5_variable(node, is_netcdf="_NCProperties" in file.attrs)
            for name, node in nodes.items()
            if _is_hdf5_variable(node)
        }
        yield Store(variables, _hdf5_attributes(file))


def check_hdf5_filters(path: Path, variable: Variable) -> None:
    """Refuse a dataset that is compressed with a filter which HDF5 does not have here."""
    import h5py

    properties = variable.data.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, label = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise UnsupportedError(
                f"{path} is compressed with an HDF5 filter that is not installed "
                f"({label.decode() or code}); set HDF5_PLUGIN_PATH, or repack it with "
                "'h5repack -f GZIP=1'"
            )


def hdf5_sources(path: Path, variable: Variable) -> list[Path]:
    """The files in which a dataset's samples lie. A missing one would read as fill values."""
    dataset = variable.data
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    names += [name for name, _, _ in dataset.external or ()]
    files = [Path(dataset.file.filename)]
    for name in names:
        if name == ".":  # The dataset's own file.
            continue
        beside = path.parent / name
        file = beside if beside.exists() else Path(name)
        if not file.exists():
            raise FileError(f"{path} keeps samples in {file}, which is no local file; put it there")
        files.append(file)
    return files


@contextlib.contextmanager
def open_netcdf3(path: Path, names: Sequence[str] = ()) -> Iterator[Store]:
    """Open a classic netCDF file. Listing all its variables is cheap, so `names` is unused."""
    from scipy.io import netcdf_file

    with decoding(path, "netCDF"):
        file = netcdf_file(path, mmap=True)
        variables = {
            name: Variable(
                data=variable.data,
                shape=variable.shape,
                dtype=variable.data.dtype,
                attrs=variable._attributes,
                dimensions=variable.dimensions,
                default_fill=_DEFAULT_FILLS.get(variable.data.dtype.name),
            )
            for name, variable in file.variables.items()
        }
        try:
            yield Store(variables, file._attributes)
        finally:
            # SciPy warns that the map outlives the file, until the last view of it goes.
            with warnings.catch_warnings(action="ignore"):
                file.close()


def _zarr_variable(path: Path, array: Any) -> Variable:
    """Wrap a Zarr array of version 2 or 3, and refuse one that is pickled."""
    metadata = array.metadata.to_dict()
    codecs = [metadata.get(key) for key in ("filters", "compressor", "codecs")]
    if re.search("pickle", json.dumps(codecs, default=str), re.IGNORECASE):
        raise RemoteSourceError(path, "is pickled, and would run code when it is read")
    attrs = dict(array.attrs)
    version_2_names = attrs.pop("_ARRAY_DIMENSIONS", None)
    # xarray and GDAL mean nodata by version 2's fill value; version 3 has it as an attribute.
    if version_2_names is not None and metadata["fill_value"] is not None:
        attrs.setdefault("_FillValue", array.fill_value)
    elif isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")[0]
    names = version_2_names or metadata.get("dimension_names") or [""] * array.ndim
    dimensions = [name or "" for name in names]
    return Variable(array, array.shape, array.dtype, attrs, dimensions, chunks=array.chunks)


@contextlib.contextmanager
def open_zarr(path: Path, names: Sequence[str] = ()) -> Iterator[Store]:
    """Open a Zarr folder: one array, or a group with all its arrays or those named."""
    import zarr

    with decoding(path, "Zarr"):
        root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        if isinstance(root, zarr.Array):
            yield Store({path.absolute().stem: _zarr_variable(path, root)}, attrs={})
            return
        with warnings.catch_warnings(action="ignore"):
            if names:
                nodes = {name: root[name] for name in names}
            else:
                nodes = dict(sorted(root.members(max_depth=None)))
        variables = {
            name: _zarr_variable(path, node)
            for name, node in nodes.items()
            if isinstance(node, zarr.Array)
        }
        yield Store(variables, dict(root.attrs))
