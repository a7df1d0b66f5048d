"""compress and decompress."""

from talgebra_cli.api.arguments import ImageLike, threads_for, unwrapped
from talgebra_cli.arrays import Array
from talgebra_cli.checks import parse_peak
from talgebra_cli.errors import ThosvdError, UsageError
from talgebra_cli.images.arrays import array_of, raster_of
from talgebra_cli.images.formats import thz
from talgebra_cli.images.model import ReadOptions
from talgebra_cli.jobs.operations.compress import Compress, Quality
from talgebra_cli.jobs.pipeline import in_memory


def compress(
    array: ImageLike,
    *,
    target_psnr: float | None = None,
    ratio: float | None = None,
    max_error: float | None = None,
    peak: float | str | None = None,
    threads: int | None = None,
) -> bytes:
    """Compress a real array of two or more modes into the bytes of a .thz file.

    Give exactly one of `target_psnr`, `ratio` and `max_error`, which mean what the options of
    `thosvd compress` do. NaN and infinite samples, and a masked array's mask, come back.

    >>> ramp = np.add.outer(np.arange(40), np.arange(30)).astype(np.uint16)
    >>> bool((decompress(compress(ramp, max_error=0)) == ramp).all())
    True
    """
    operation, image = (
        Compress(Quality.of(target_psnr, ratio, max_error)),
        raster_of(unwrapped(array)),
    )
    with threads_for(threads):
        operation, plan, tiles, measures = in_memory.compute(
            operation, image, None if peak is None else parse_peak(peak)
        )
    operation.checked_size(plan, measures)
    return operation.as_bytes(plan, tiles)


def decompress(data: bytes, *, threads: int | None = None) -> Array:
    """The array in a .thz file's bytes, in its own shape and type. Damage raises ValueError."""
    try:
        image = thz.open_bytes(bytes(data))
        ReadOptions().check_decoding("the data", 2 * image.header.nbytes)
        with threads_for(threads):
            return array_of(image)
    except ThosvdError as error:
        raise UsageError(str(error)) from None
