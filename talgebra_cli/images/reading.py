"""Open any image: a file or a folder of bands."""

from dataclasses import replace
from pathlib import Path

from talgebra_cli.images.files import ARRAY_FORMATS, open_file
from talgebra_cli.images.folders import open_folder
from talgebra_cli.images.model import Raster, ReadOptions


def open_image(path: Path, options: ReadOptions | None = None) -> Raster:
    """Pixels are decoded when they are read."""
    options = options or ReadOptions()
    if path.is_dir():
        raster = open_folder(path, options)
    else:
        raster = open_file(path, options)
        raster = raster.with_bands(options.chosen_bands(len(raster.header.bands)))
    kind = raster.header.format
    unused = ["--variable"] * (options.variable is not None and kind not in ("npz", "mat"))
    unused += ["--axes"] * (options.axes is not None and kind not in (*ARRAY_FORMATS, "tiff"))
    notes = [f"{option} does not apply to this input, and was not used" for option in unused]
    return replace(raster, notes=[*raster.notes, *notes])
