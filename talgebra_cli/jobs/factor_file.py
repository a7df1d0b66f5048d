"""The .npz file that holds a decomposition. docs/factors.md is its specification."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.engine.decomposition import Decomposition, Tucker
from talgebra_cli.engine.normalization import Normalization
from talgebra_cli.engine.schemes import Scheme
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.workspace import scheme_for
from talgebra_cli.images.files import check_file
from talgebra_cli.images.formats.npy import describe_members, save_members
from talgebra_cli.images.formats.table import format_of
from talgebra_cli.images.gdal.place import own_place
from talgebra_cli.images.header import Header
from talgebra_cli.images.header_json import from_json, to_json
from talgebra_cli.images.model import FileError, Pixels, decoding
from talgebra_cli.reports.report import Report
from talgebra_cli.runtime.memory import require_memory
from talgebra_cli.version import __version__

FORMAT_VERSION = 3
# Only --normalize needs the newest, so other files still open in the releases before it.
_PLAIN_VERSION = 2
_MARKER = "thosvd_factors"
_BYTES_A_SAMPLE = 40


class Stored(NamedTuple):
    """What a factor file holds."""

    header: Header
    # The type that the picture was written in.
    dtype: str
    method: Report
    decomposition: Decomposition
    # The input's holes, alpha and mask; its valid samples are not stored.
    source: Pixels
    valid: Array | None


def save(path: Path, stored: Stored) -> None:
    header, dtype, method, decomposition, source, valid = stored
    description = {
        "version": __version__,
        "method": method,
        "output_dtype": dtype,
        "image": to_json(replace(header, icc=None)),
    }
    arrays = {_MARKER: np.array(_PLAIN_VERSION), "header": np.array(json.dumps(description))}
    if scaling := decomposition.normalization:
        arrays[_MARKER] = np.array(FORMAT_VERSION)
        arrays |= {"band_means": scaling.means, "band_deviations": scaling.deviations}
    for index, (core, factors) in enumerate(decomposition.terms):
        if core.size:
            arrays[f"core_{index}"] = core
            arrays |= {f"factor_{index}_{mode}": factor for mode, factor in factors.items()}
    if decomposition.scheme.transform_values:
        used = [bool(term.core.size) for term in decomposition.terms]
        arrays["transform"] = decomposition.scheme.matrices[0][used]
    extras = {
        "alpha": source.alpha,
        "mask": source.mask,
        "untouched": source.untouched,
        "valid": valid,
    }
    if valid is not None:
        extras["holes"] = source.samples[~valid]
    if header.icc:
        extras["icc"] = np.frombuffer(header.icc, np.uint8)
    save_members(
        path, arrays | {name: array for name, array in extras.items() if array is not None}
    )


def _header_from(fields: dict[str, Any], arrays: dict[str, Array]) -> Header:
    header = from_json(fields)
    if "icc" in arrays:
        header = replace(header, icc=arrays["icc"].tobytes())
    if arrays[_MARKER] > 1:
        return header
    # Version 1 has the place only as the input spelt it, and bad bands only as ENVI's list.
    flags = header.envi.get("bbl", ())
    if len(flags) == len(header.bands):
        roles = (None if float(flag) else "bad" for flag in flags)
        header = replace(
            header,
            bands=tuple(replace(b, role=r) for b, r in zip(header.bands, roles, strict=True)),
        )
    return replace(header, place=own_place(header))


def _checked(arrays: dict[str, Array], name: str, shape: Shape, kinds: str = "fc") -> Array:
    array = arrays[name]
    if array.shape != shape or array.dtype.kind not in kinds:
        raise ValueError(f"'{name}' is {array.dtype} of shape {array.shape}, not of shape {shape}")
    if kinds == "fc" and not np.isfinite(array).all():
        raise ValueError(f"'{name}' is not finite")
    return array


def _terms(arrays: dict[str, Array], scheme: Scheme, method: Report) -> list[Tucker]:
    sizes = scheme.slice_shape
    ranks = tuple(min(rank, size) for rank, size in zip(method["ranks"], sizes, strict=True))
    terms = []
    for index in range(len(scheme.is_complex)):
        core_shape, widths = ranks, {m: r for m, r in enumerate(ranks) if r < sizes[m]}
        if method["slice_ranks"]:
            # Distinct slices come before their conjugates.
            core_shape = (method["slice_ranks"][index],)
            widths = dict.fromkeys((0, 1), core_shape[0])
        if core_shape == (0,):
            terms.append(Tucker(np.zeros(0), {mode: np.zeros((sizes[mode], 0)) for mode in widths}))
            continue
        factors = {
            m: _checked(arrays, f"factor_{index}_{m}", (sizes[m], r)) for m, r in widths.items()
        }
        terms.append(Tucker(_checked(arrays, f"core_{index}", core_shape), factors))
    return terms


def _check_version(path: Path, max_memory: int | None) -> None:
    check_file(path)
    members = describe_members(path) if format_of(path) == "npz" else {}
    if _MARKER not in members:
        raise FileError(
            f"{path} is not a factor file; make one with 'thosvd approximate --save-factors'"
        )
    size = sum(math.prod(shape) * dtype.itemsize for shape, _, dtype in members.values())
    require_memory(size, max_memory, f"loading {path}", "use a larger machine")
    with np.load(path, allow_pickle=False) as archive:
        version = int(archive[_MARKER])
    if version > FORMAT_VERSION:
        raise FileError(
            f"{path} has factor format {version}, which is newer than this thosvd's "
            f"{FORMAT_VERSION}; upgrade thosvd"
        )
    if version < 1:
        raise ValueError(f"format version {version}")


def load(path: Path, max_memory: int | None = None) -> Stored:
    with decoding(path, "factor"):
        _check_version(path, max_memory)
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        description = json.loads(str(arrays["header"]))
        header, method = (
            _header_from(description["image"], arrays),
            description["method"],
        )
        need = math.prod(header.shape) * _BYTES_A_SAMPLE
        require_memory(need, max_memory, f"reconstructing {path}", "use a larger machine")
        choices = {key: method[key] for key in ("nbhd", "anchor", "transform", "readout")}
        try:
            settings = Settings.of(method["method"], **choices)
        except ValueError as error:
            raise ValueError(str(error)) from None
        scheme = scheme_for(header.shape, settings)
        terms = _terms(arrays, scheme, method)
        if scheme.transform_values:
            used = np.array([bool(term.core.size) for term in terms])
            learned = np.zeros((len(used), len(used)))
            learned[used] = _checked(arrays, "transform", (used.sum(), len(used)))
            scheme = scheme_for(header.shape, settings, learned)
        scaling = None
        if method.get("normalize"):
            names, bands = ("band_means", "band_deviations"), (len(header.bands),)
            scaling = Normalization(*(_checked(arrays, name, bands) for name in names))
        size = (header.rows, header.columns)
        samples = np.zeros((*size, len(header.bands)), header.dtype)
        valid = alpha = mask = untouched = None
        if arrays.keys() & {"valid", "holes"}:
            valid = _checked(arrays, "valid", samples.shape, "b")
            samples[~valid] = _checked(arrays, "holes", (int((~valid).sum()),), "iuf")
        if header.alpha:
            alpha = _checked(arrays, "alpha", (*size, 1), "iuf")
        if header.has_mask:
            depth = 1 if arrays["mask"].shape[2] == 1 else len(header.bands)
            mask = _checked(arrays, "mask", (*size, depth), "b")
        if header.untouched:
            untouched = _checked(arrays, "untouched", (*size, len(header.untouched)), "iuf")
        dtype = np.dtype(description["output_dtype"]).name
    source = Pixels(samples, alpha, mask, untouched)
    return Stored(header, dtype, method, Decomposition(scheme, terms, scaling), source, valid)
