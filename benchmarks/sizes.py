"""compress beside the codecs in imagecodecs: bytes against PSNR, and the commands' speed."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from matplotlib.figure import Figure

from benchmarks.measuring import Usage, command, row
from talgebra_cli import compress, decompress
from talgebra_cli.arrays import Array

# A codec at one setting: the bytes, and the picture.
Trial = tuple[int, Array]
_OFFSETS = (-9, -6, -3, 0, 3, 6)
_BITS_A_FACTOR_ENTRY = 10


def _jpeg2000(planes: Array, error: float) -> Trial:
    """Planes in one code stream, at about this RMS error, with no transform across them."""
    scale = 30000 / np.abs(planes).max()
    whole = np.ascontiguousarray(np.rint(planes * scale).transpose(2, 0, 1), np.int16)
    level = 20 * np.log10(65535 / (error * scale))
    data = imagecodecs.jpeg2k_encode(
        whole, level=level, reversible=False, mct=False, planar=True, codecformat="j2k"
    )
    decoded = imagecodecs.jpeg2k_decode(data, planar=True).reshape(whole.shape)
    return len(data), decoded.transpose(1, 2, 0) / scale


def _klt_jpeg2000(image: Array, error: float) -> Iterator[Trial]:
    """At each of some numbers of components that can reach the error."""
    mean, bands = image.mean(axis=(0, 1)), image.shape[2]
    pixels = (image - mean).reshape(-1, bands)
    variances, axes = np.linalg.eigh(pixels.T @ pixels / len(pixels))
    for count in sorted({min(bands, count) for count in (3, 5, 8, 12, 20, 32, 64, 128, 256)}):
        if (left := error**2 * bands - variances[: bands - count].sum()) > 0:
            factor = axes[:, bands - count :]
            size, planes = _jpeg2000((image - mean) @ factor, np.sqrt(left / count))
            yield size + factor.size * _BITS_A_FACTOR_ENTRY // 8, planes @ factor.T + mean


def _trials(image: Array, level: float, peak: float) -> dict[str, list[Trial]]:
    """Each codec's results at settings around a PSNR."""
    cube, targets = image.astype(np.float64), [level + offset for offset in _OFFSETS]
    errors = [peak / 10 ** (target / 20) for target in targets]
    planes = np.ascontiguousarray(cube.transpose(2, 0, 1), np.float32)

    def each(files: list[Any], decode: Callable[[bytes], Array]) -> list[Trial]:
        return [(len(data), decode(data)) for data in files]

    span = float(np.ptp(planes))
    found = {
        "thosvd": each([compress(image, target_psnr=t, peak=peak) for t in targets], decompress),
        "KLT + JPEG 2000": [
            min(_klt_jpeg2000(cube, error), key=lambda trial: trial[0]) for error in errors
        ],
        "JPEG 2000": [_jpeg2000(cube, error) for error in errors],
        "SPERR": each(
            [
                imagecodecs.sperr_encode(planes.squeeze(), 20 * np.log10(span / e), "psnr")
                for e in (4 * errors[0], 2 * errors[0], *errors)
            ],
            lambda data: imagecodecs.sperr_decode(data).reshape(planes.shape).transpose(1, 2, 0),
        ),
        "SZ3": each(
            [imagecodecs.sz3_encode(planes, mode="abs", abs=2.5 * error) for error in errors],
            lambda data: imagecodecs.sz3_decode(data, planes.shape, "f4").transpose(1, 2, 0),
        ),
    }
    if image.dtype == np.uint8 and image.shape[2] == 3:
        photo = np.ascontiguousarray(image)
        found["AVIF"] = each(
            [
                imagecodecs.avif_encode(photo, quality, speed=2, pixelformat="yuv444")
                for quality in (10, 20, 30, 40, 50, 60, 70, 80, 90, 95)
            ],
            imagecodecs.avif_decode,
        )
        found["JPEG XL"] = each(
            [
                imagecodecs.jpegxl_encode(photo, distance=distance, effort=9)
                for distance in (12, 8, 5, 3, 2, 1.4, 1, 0.7, 0.4, 0.2)
            ],
            imagecodecs.jpegxl_decode,
        )
    return found


def beside_peers(image: Array, level: float, name: str, path: Path) -> None:
    image = image.reshape(*image.shape[:2], -1)
    peak = 255.0 if image.dtype == np.uint8 else float(image.max())
    figure = Figure((7, 4.5), layout="constrained")
    axes, ours = figure.subplots(), 0.0
    for codec, trials in _trials(image, level, peak).items():
        levels, sizes = np.transpose(
            sorted(
                (10 * np.log10(peak**2 / np.mean((picture - image.astype(float)) ** 2)), size)
                for size, picture in trials
            )
        )
        axes.semilogx(sizes / 1000, levels, ".-", label=codec, linewidth=1 if ours else 2.5)
        size = float(np.exp(np.interp(level, levels, np.log(sizes), np.nan, np.nan)))
        ours = ours or size
        row(f"{codec} at {level:g} dB, peak {peak:g}", f"{size:,.0f} bytes; ours {ours / size:.2f}")
    axes.set(xlabel="kB", ylabel=f"PSNR (dB), peak {peak:g}", title=name)
    axes.set_ylim(level + _OFFSETS[0] - 1, level + _OFFSETS[-1] + 1)
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
    print(f"the figure is {path}")


def whole_commands(source: Path, ranks: tuple[int, ...], level: float, rounds: int) -> None:
    lines: dict[str, tuple[object, ...]] = {
        "approximate": (source, "--ranks", *ranks),
        "compress": (source, "--target-psnr", level, "--peak", "max", "-o", "a.thz"),
        "decompress": ("a.thz",),
    }
    usages: dict[str, list[Usage]] = {name: [] for name in lines}
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(rounds):
            for name, line in lines.items():
                usages[name].append(command(name, *line, folder=Path(scratch)))
    for name, found in usages.items():
        seconds, megabytes = min(found)
        share = seconds / min(usages["approximate"]).seconds
        row(f"the {name} command", f"{seconds:.2f} s, {share:.2f}x THOSVD's; {megabytes:.0f} MB")
