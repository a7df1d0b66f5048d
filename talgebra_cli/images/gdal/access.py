"""Open a file in GDAL so that it reaches no network and runs no code.

Only drivers of local files may open it, and whatever it names as a source is checked in turn.
GDAL's own ways to the network are shut as well, for references that the check cannot see.
"""

import contextlib
import os
import re
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from talgebra_cli.images.gdal.settings import WEB_DRIVERS
from talgebra_cli.images.model import FileError
from talgebra_cli.text import decode_text

_OFFLINE = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "none://none",
    "GDAL_HTTPS_PROXY": "none://none",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    # GDAL would otherwise leave a .properties file beside gzipped data.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
    "GTIFF_REPORT_COMPD_CS": "YES",
}
_REMOTE = re.compile(
    r"(?:https?|ftps?|s3|gs|az|dods|dap4):/|/vsi(?:curl|s3|gs|az|adls|oss|swift|webhdfs|hdfs)", re.I
)
_SERVICE = re.compile(
    r"<(?:\w+:)?(?:GDAL_WMS|GDAL_WMTS|WCS_GDAL|WM[ST]_\w*Capabilities|Capabilities|TileMap\w*|kml"
    r"|WMS_Tile_Service|GDALTileIndexDataset|CachedSource)\b|\"stac_version\"|gdal_streamed_alg",
    re.I,
)
_SOURCE_TAGS = ("sourcefilename", "sourcedataset", "dempath")
# A part of a file, as in NETCDF:"a.nc":cube, vrt://a.tif?bands=1 or /vsizip/a.zip/b.tif.
_PART = re.compile(r'\w+:(?:\d+:)?"(.+)":.*|vrt://([^?]+)\?.*|\w\w+:(?:\d+:)?([^:]+)(?::.*)?')
_ARCHIVE = re.compile(r"/vsi(?:zip|tar|gzip)/\{?(.+?\.(?:zip|tar|tgz|gz))\}?(?:/.*)?", re.I)
_LONGEST_CHAIN = 32
_WARNINGS = threading.RLock()


class RemoteSourceError(FileError):
    """A file whose pixels would come from the network or from running code."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            f"{path} {cause}; thosvd reads local data only, so if you trust the file, make a "
            "plain copy of it, as gdal_translate does"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return FileError, self.args


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence rasterio's warning that an image has no place, in one thread at a time."""
    with _WARNINGS, warnings.catch_warnings(action="ignore"):
        yield


@contextlib.contextmanager
def offline(**options: object) -> Iterator[Any]:
    """rasterio, with GDAL's ways to the network shut."""
    import rasterio

    with rasterio.Env(**_OFFLINE, **options):
        yield rasterio


@contextlib.contextmanager
def opened(name: str | Path, without: tuple[str, ...] = (), /, **options: object) -> Iterator[Any]:
    """A dataset, opened by a driver of local files. `checked_sources` must have passed it."""
    with offline(**options) as rasterio, rasterio.Env() as environment:
        drivers = [d for d in environment.drivers() if d not in WEB_DRIVERS + without]
        name = str(name.absolute()) if isinstance(name, Path) else name
        with quietly():
            dataset = rasterio.io.DatasetReader(name, driver=drivers)
        with dataset:
            yield dataset


def _start(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return decode_text(file.read(4096), "latin-1")


def _vrt_sources(path: Path) -> Iterator[tuple[str, bool, bool]]:
    """Each source's name, whether it is relative to the VRT, and whether it is raw data."""
    try:
        root = ElementTree.fromstring(decode_text(path.read_bytes(), "latin-1").lstrip())
    except ElementTree.ParseError as error:
        raise FileError(f"{path} is a damaged VRT file ({error}); build it again") from None
    for parent in root.iter():
        # GDAL takes names in any case, and an attribute for an element.
        fields = {key.lower(): value for key, value in parent.attrib.items()}
        is_raw = fields.get("subclass", "").lower() == "vrtrawrasterband"
        entries: list[tuple[str, str, dict[str, str]]] = [
            (key, value, {}) for key, value in fields.items()
        ]
        for child in parent:
            own = {key.lower(): value for key, value in child.attrib.items()}
            entries.append((child.tag.rpartition("}")[2].lower(), (child.text or "").strip(), own))
        for tag, text, own in entries:
            if tag == "pixelfunctionlanguage" and text.lower() == "python":
                raise RemoteSourceError(path, "has a Python pixel function, which is never run")
            label = own.get("key", own.get("name", "")).lower()
            if text and (tag in _SOURCE_TAGS or label.endswith("_dataset") or "filename" in label):
                is_relative = own.get("relativetovrt", "0" if tag != "argument" else "1") != "0"
                yield text, is_relative, is_raw
            elif tag in ("srs", "sourcesrs", "targetsrs") and _REMOTE.match(text):
                raise RemoteSourceError(path, f"names a remote CRS, {text[:120]}")


def _local_file(path: Path, name: str, is_relative: bool) -> tuple[Path, bool]:
    """The file behind a source's name, and whether the name is just that file's."""
    folder = path.parent if is_relative else Path()
    if _REMOTE.search(name):
        raise RemoteSourceError(path, f"names a remote source, {name[:120]}")
    if os.path.exists(folder / name):  # noqa: PTH110 (Path.exists raises on too long a name)
        return folder / name, True
    part = _ARCHIVE.fullmatch(name) or _PART.fullmatch(name)
    inner = part and next(filter(None, part.groups()))
    if inner and (found := next(filter(os.path.exists, (folder / inner, Path(inner))), None)):
        return found, False
    raise FileError(f"{path} names the source {name[:120]}, which is no local file; put it there")


def checked_sources(path: Path, chain: tuple[Path, ...] = ()) -> list[Path]:
    """The files that a file draws on, however nested. A remote or missing one is refused."""
    if path.resolve() in chain or len(chain) > _LONGEST_CHAIN:
        raise FileError(f"{path} is among its own sources; build it again")
    chain, start, sources = (*chain, path.resolve()), _start(path), []
    if start.lstrip()[:1] in "<{" and _SERVICE.search(start):
        raise RemoteSourceError(path, "describes a remote service or catalogue")
    for name, is_relative, is_raw in dict.fromkeys(
        _vrt_sources(path) if "<VRTDataset" in start else ()
    ):
        source, is_whole = _local_file(path, name, is_relative)
        sources += [source] if is_raw else [source, *checked_sources(source, chain)]
        if not is_raw:
            # What lies inside an archive was not checked, and so must not be a VRT itself.
            is_inside = not is_whole and name.startswith("/vsi")
            with opened(name if is_inside else source, ("VRT",) * is_inside) as dataset:
                check_overviews(path, dataset)
                sources += [] if is_inside else map(Path, dataset.files)
    for sidecar in (Path(f"{path}{end}") for end in (".msk", ".MSK", ".ovr", ".OVR")):
        sources += checked_sources(sidecar, chain) if os.path.isfile(sidecar) else []  # noqa: PTH113
    return list(dict.fromkeys(sources))


def check_overviews(path: Path, dataset: Any) -> None:
    """Refuse a dataset whose metadata says that its overviews are somewhere remote."""
    if name := dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
        if _REMOTE.search(name):
            raise RemoteSourceError(path, f"names remote overviews, {name[:120]}")
        checked_sources(Path(name.replace(":::BASE:::", f"{path.parent}/")), (path.resolve(),))
