"""Open any image: a file or a folder of bands."""

from dataclasses import replace
from pathlib import Path

from talgebra_cli.images.files import open_file
from talgebra_cli.images.folders import open_folder
from talgebra_cli.images.model import Band, Pixels, Raster, ReadOptions, Window
from talgebra_cli.images.nodata import with_nodata


def _with_alpha_as(raster: Raster, role: str | None) -> Raster:
    header = raster.header
    if not header.alpha or role == "keep":
        return raster
    if role is None:
        note = (
            "the alpha channel passes through, and hidden pixels count like others; "
            "--alpha mask leaves them out, and --alpha band approximates it as a band"
        )
        return replace(raster, notes=[*raster.notes, note])
    if role == "mask":
        return replace(raster, header=replace(header, transparent_is_nodata=True))

    def read(window: Window) -> Pixels:
        pixels = raster.read(window)
        return Pixels(pixels.channels(), None, pixels.mask)

    bands = (*header.bands, Band(nodata=header.nodata))
    return replace(raster, header=replace(header, alpha=None, bands=bands), read=read)


def as_asked(raster: Raster, options: ReadOptions) -> Raster:
    """The image with --alpha, --bands and --nodata applied."""
    raster = _with_alpha_as(raster, options.alpha)
    raster = raster.with_bands(options.chosen_bands(len(raster.header.bands)))
    if options.nodata is None:
        return raster
    return replace(raster, header=with_nodata(raster.header, options.nodata))


def open_image(path: Path, options: ReadOptions | None = None) -> Raster:
    """Open a file or a folder of bands. Pixels are decoded when they are read."""
    options = options or ReadOptions()
    if path.is_dir():
        # A folder chooses its bands itself, before it compares their sizes.
        raster = as_asked(open_folder(path, options), replace(options, bands=None))
    else:
        raster = as_asked(open_file(path, options), options)
    kind = raster.header.format
    unused = ["--variable"] * (options.variable is not None and kind not in ("npz", "mat"))
    unused += ["--axes"] * (options.axes is not None and kind not in ("npy", "npz", "mat", "tiff"))
    notes = [f"{option} does not apply to this input, and was not used" for option in unused]
    return replace(raster, notes=[*raster.notes, *notes])
