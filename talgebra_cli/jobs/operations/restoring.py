"""What denoise and fill share: tiles that memory asks for, and a report without a PSNR."""

import math
from typing import ClassVar

from talgebra_cli.images.model import Raster
from talgebra_cli.jobs.pipeline.operation import Measures, Operation

_MOST_SAMPLES, _SIDE_UNIT = 2**24, 64


class Restoring(Operation[Measures]):
    """An operation whose result has no original to be measured against."""

    tiles_unasked: ClassVar[bool] = True
    uses_peak: ClassVar[bool] = False

    def tile_side(self, image: Raster) -> int | None:
        header = image.header
        # A pixel's patches and links take as much as several bands.
        pixels = _MOST_SAMPLES // (header.channels + 6)
        if header.rows * header.columns <= pixels:
            return None
        return max(math.isqrt(pixels) // _SIDE_UNIT - 1, 2) * _SIDE_UNIT
