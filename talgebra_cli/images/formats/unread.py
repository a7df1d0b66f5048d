"""Sound files that are not read, each with its name and a way to convert it."""

import re
from pathlib import Path

_MAGICK = "convert it, as with 'magick {name} out.tif'"
_GDAL = "convert it with a GDAL that reads it, as with 'gdal_translate {name} out.tif'"
_DEVELOP = "develop it first, as with 'dcraw_emu -4 -T {name}' or darktable"
_FRAME = "save the frame that you want, as with 'ffmpeg -i {name} -frames:v 1 out.png'"
_RAW_PHOTO = "a raw photo"
_KINDS = (
    (
        rb"II\*\0....CR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|FOVb|\0MRM|II\x1a\0\0\0HEAP|....ftypcrx ",
        _RAW_PHOTO,
        _DEVELOP,
    ),
    (
        rb"....ftyp(?:hei[cxms]|hev[cxms]|m[is]f1)",
        "a HEIC (HEIF) picture",
        "convert it, as with 'heif-convert {name} out.png'",
    ),
    (rb"....(?:ftyp|moov)|\x1aE\xdf\xa3|RIFF....AVI ", "a video", _FRAME),
    (rb"v/1\x01", "an OpenEXR image", "convert it, as with 'oiiotool {name} -o out.tif'"),
    (rb"\xff\x0a|\0\0\0\x0cJXL ", "a JPEG XL picture", "convert it, as with 'djxl {name} out.png'"),
    (rb"#\?(?:RADIANCE|RGBE)", "a Radiance HDR picture", _MAGICK),
    (rb"8BPS", "a Photoshop file", _MAGICK),
    (rb"qoif", "a QOI picture", _MAGICK),
    (rb"P[Ff]\s+\d|P7\s", "a PFM or PAM picture", _MAGICK),
    (rb".{128}DICM", "a DICOM file", "convert it, as with 'dcm2pnm +on2 {name} out.png'"),
    (rb"SIMPLE  =", "a FITS file", _GDAL),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "convert it to HDF5, as with 'h4toh5 {name}'"),
    (
        rb"ZISRAWFILE|\xda\xce\xbe\x0a|\x70\0\0\0....\x2a",
        "a microscope's own format",
        "convert it, as with 'bfconvert {name} out.ome.tif'",
    ),
)
# These cameras' files begin as any TIFF does.
_RAW_SUFFIXES = (
    ".nef",
    ".nrw",
    ".arw",
    ".sr2",
    ".srf",
    ".pef",
    ".srw",
    ".3fr",
    ".erf",
    ".iiq",
    ".dcr",
    ".kdc",
    ".mef",
    ".mos",
)


def _message(path: Path, kind: str, remedy: str) -> str:
    return f"{path} is {kind}, which thosvd does not read; {remedy.format(name=path.name)}"


def raw_photo(path: Path) -> str:
    return _message(path, _RAW_PHOTO, _DEVELOP)


def animation(path: Path) -> str:
    return _message(path, "an animation", _FRAME)


def refusal(path: Path, start: bytes) -> str | None:
    """The message for a file of one of these kinds, going by its first bytes."""
    if path.suffix.lower() in _RAW_SUFFIXES and start[:2] in (b"II", b"MM"):
        return raw_photo(path)
    found = (row[1:] for row in _KINDS if re.match(row[0], start, re.S))
    return next((_message(path, *row) for row in found), None)
