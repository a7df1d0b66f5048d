"""Open any image: a file or a folder of bands."""

from dataclasses import replace
from pathlib import Path

from talgebra_cli.images.bands import select_bands, set_aside
from talgebra_cli.images.files import open_file
from talgebra_cli.images.folders import listed, open_folder
from talgebra_cli.images.formats.table import is_dataset_folder
from talgebra_cli.images.header import Band, Window
from talgebra_cli.images.model import Pixels, Raster, ReadOptions
from talgebra_cli.images.nodata import with_nodata
from talgebra_cli.text import as_ranges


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


def _with_untouched(raster: Raster) -> Raster:
    """The image with the bands that are no measurements set aside, unless all are such."""
    bands = raster.header.bands
    places = [at for at, band in enumerate(bands) if band.role]
    if not places or len(raster.header.shape) > 3:
        return raster
    if len(places) == len(bands):
        return replace(
            raster, notes=[*raster.notes, "every band is marked bad, so all count as data"]
        )
    names = [f"{bands[at].file} (band {at + 1})" for at in places if bands[at].file]
    what = listed(names) if names else f"the bands marked bad ({as_ranges(places)})"
    note = (
        f"{what}: passed through untouched, and counted in no figure; naming one in --bands "
        "treats it as data"
    )
    return replace(set_aside(raster, places), notes=[*raster.notes, note])


def as_asked(raster: Raster, options: ReadOptions, *, has_chosen: bool = False) -> Raster:
    """The image with --alpha, --bands (unless it `has_chosen` them) and --nodata applied."""
    raster = _with_alpha_as(raster, options.alpha)
    if not options.bands:
        raster = _with_untouched(raster)
    elif not has_chosen:
        raster = select_bands(raster, options.chosen_bands(len(raster.header.bands)))
    if options.nodata is None:
        return raster
    return replace(raster, header=with_nodata(raster.header, options.nodata))


def open_image(path: Path, options: ReadOptions | None = None) -> Raster:
    """Open a file or a folder of bands. Pixels are decoded when they are read."""
    options = options or ReadOptions()
    if path.is_dir() and not is_dataset_folder(path):
        # A folder chooses its bands itself, before it compares their sizes.
        raster = as_asked(open_folder(path, options), options, has_chosen=True)
    else:
        raster = as_asked(open_file(path, options), options)
    header = raster.header
    has_axes = header.variable is not None or header.format in ("npy", "tiff")
    unused = ["--variable"] * (options.variable is not None and header.variable is None)
    unused += ["--axes"] * (options.axes is not None and not has_axes)
    notes = [f"{option} does not apply to this input, and was not used" for option in unused]
    return replace(raster, notes=[*raster.notes, *notes])
