"""compress beside the codecs in imagecodecs: bytes against PSNR, and the commands' speed."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from matplotlib.figure import Figure

from benchmarks.measuring import Usage, command, row
from talgebra_cli import compress, decompress
from talgebra_cli.arrays import Array

# The PSNRs at which the codecs are run, in dB from the one at which they are compared.
_OFFSETS_DB = (-9, -6, -3, 0, 3, 6)
# Planes go to JPEG 2000 as int16, scaled to this largest magnitude. A choice, below 32767.
_JPEG2000_AMPLITUDE = 30000
# The peak of the PSNR that its encoder is asked for. Fixed by the 16-bit samples.
_JPEG2000_PEAK = 65535
# The numbers of principal components that KLT + JPEG 2000 tries. A choice.
_KLT_COMPONENTS = (3, 5, 8, 12, 20, 32, 64, 128, 256)
# What it is charged for each entry of its basis, which is not really coded. An assumption.
_BITS_PER_BASIS_ENTRY = 10
# SZ3 takes a bound on the error, for which it gets this many times the wanted RMSE. A choice.
_SZ3_BOUND_PER_RMSE = 2.5
# AVIF's settings, from the worst picture to the best.
_AVIF_QUALITIES = (10, 20, 30, 40, 50, 60, 70, 80, 90, 95)
# JPEG XL's settings, from the worst picture to the best.
_JPEG_XL_DISTANCES = (12, 8, 5, 3, 2, 1.4, 1, 0.7, 0.4, 0.2)
# The label of our own codec.
_OURS = "thosvd"


class Trial(NamedTuple):
    """A codec at one setting: its file's size in bytes, and the (rows, columns, bands) picture."""

    size: int
    picture: Array


def _decoded(files: Sequence[Any], decode: Callable[[bytes], Array]) -> list[Trial]:
    return [Trial(len(data), decode(data)) for data in files]


def _jpeg2000(cube: Array, rmse: float) -> Trial:
    """The bands in one code stream, at about this RMSE, with no transform across them."""
    scale = _JPEG2000_AMPLITUDE / np.abs(cube).max()
    integers = np.ascontiguousarray(np.rint(cube * scale).transpose(2, 0, 1), np.int16)
    psnr_db = 20 * np.log10(_JPEG2000_PEAK / (rmse * scale))
    data = imagecodecs.jpeg2k_encode(
        integers, level=psnr_db, reversible=False, mct=False, planar=True, codecformat="j2k"
    )
    decoded = imagecodecs.jpeg2k_decode(data, planar=True).reshape(integers.shape)
    return Trial(len(data), decoded.transpose(1, 2, 0) / scale)


def _klt_jpeg2000(cube: Array, rmse: float) -> Iterator[Trial]:
    """JPEG 2000 of the bands' principal components, for each count that can reach this RMSE."""
    bands = cube.shape[2]
    mean = cube.mean(axis=(0, 1))
    spectra = (cube - mean).reshape(-1, bands)
    variances, eigenvectors = np.linalg.eigh(spectra.T @ spectra / len(spectra))
    for count in sorted({min(bands, count) for count in _KLT_COMPONENTS}):
        # The squared error a pixel that is left for coding, after the dropped components' own.
        error_budget = rmse**2 * bands - variances[: bands - count].sum()
        if error_budget > 0:
            basis = eigenvectors[:, bands - count :]
            size, components = _jpeg2000((cube - mean) @ basis, np.sqrt(error_budget / count))
            basis_bytes = basis.size * _BITS_PER_BASIS_ENTRY // 8
            yield Trial(size + basis_bytes, components @ basis.T + mean)


def _sperr(planes: Array, rmses: Sequence[float]) -> list[Trial]:
    """SPERR on (bands, rows, columns) float32, at descending RMSEs and at two coarser ones."""
    # Its PSNR has the samples' range for its peak.
    span = float(np.ptp(planes))
    files = [
        imagecodecs.sperr_encode(planes.squeeze(), 20 * np.log10(span / rmse), "psnr")
        for rmse in (4 * rmses[0], 2 * rmses[0], *rmses)
    ]
    return _decoded(
        files, lambda data: imagecodecs.sperr_decode(data).reshape(planes.shape).transpose(1, 2, 0)
    )


def _sz3(planes: Array, rmses: Sequence[float]) -> list[Trial]:
    """SZ3 on (bands, rows, columns) float32, at about these RMSEs."""
    files = [
        imagecodecs.sz3_encode(planes, mode="abs", abs=_SZ3_BOUND_PER_RMSE * rmse) for rmse in rmses
    ]
    return _decoded(
        files, lambda data: imagecodecs.sz3_decode(data, planes.shape, "f4").transpose(1, 2, 0)
    )


def _photo_trials(image: Array) -> dict[str, list[Trial]]:
    """The codecs for 8-bit RGB alone, which take no PSNR and so run over their whole range."""
    photo = np.ascontiguousarray(image)
    avif_files = [
        imagecodecs.avif_encode(photo, quality, speed=2, pixelformat="yuv444")
        for quality in _AVIF_QUALITIES
    ]
    jpeg_xl_files = [
        imagecodecs.jpegxl_encode(photo, distance=distance, effort=9)
        for distance in _JPEG_XL_DISTANCES
    ]
    return {
        "AVIF": _decoded(avif_files, imagecodecs.avif_decode),
        "JPEG XL": _decoded(jpeg_xl_files, imagecodecs.jpegxl_decode),
    }


def _trials(image: Array, psnr_db: float, peak: float) -> dict[str, list[Trial]]:
    """Each codec's results at settings around a PSNR. Ours comes first."""
    targets = [psnr_db + offset for offset in _OFFSETS_DB]
    rmses = [peak / 10 ** (target / 20) for target in targets]
    cube = image.astype(np.float64)
    planes = np.ascontiguousarray(cube.transpose(2, 0, 1), np.float32)
    our_files = [compress(image, target_psnr=target, peak=peak) for target in targets]
    trials = {
        _OURS: _decoded(our_files, decompress),
        "KLT + JPEG 2000": [
            min(_klt_jpeg2000(cube, rmse), key=lambda trial: trial.size) for rmse in rmses
        ],
        "JPEG 2000": [_jpeg2000(cube, rmse) for rmse in rmses],
        "SPERR": _sperr(planes, rmses),
        "SZ3": _sz3(planes, rmses),
    }
    if image.dtype == np.uint8 and image.shape[2] == 3:
        trials |= _photo_trials(image)
    return trials


def _curve(trials: Sequence[Trial], image: Array, peak: float) -> tuple[Array, Array]:
    """A codec's rate-distortion curve: the ascending PSNRs in dB, and the sizes in bytes."""
    points = []
    for size, picture in trials:
        mean_squared_error = np.mean((picture - image.astype(float)) ** 2)
        points.append((10 * np.log10(peak**2 / mean_squared_error), size))
    psnrs, sizes = np.transpose(sorted(points))
    return psnrs, sizes


def beside_peers(image: Array, psnr_db: float, name: str, path: Path) -> None:
    """Print each codec's size at a PSNR, and draw the curves in `path` under the title `name`."""
    image = image.reshape(*image.shape[:2], -1)
    peak = 255.0 if image.dtype == np.uint8 else float(image.max())
    figure = Figure((7, 4.5), layout="constrained")
    axes = figure.subplots()
    size_of = {}
    for codec, trials in _trials(image, psnr_db, peak).items():
        psnrs, sizes = _curve(trials, image, peak)
        width = 2.5 if codec == _OURS else 1
        axes.semilogx(sizes / 1000, psnrs, ".-", label=codec, linewidth=width)
        # Interpolated on a logarithmic scale, and NaN if the curve does not reach the PSNR.
        log_size = np.interp(psnr_db, psnrs, np.log(sizes), left=np.nan, right=np.nan)
        size_of[codec] = float(np.exp(log_size))
        text = f"{size_of[codec]:,.0f} bytes; ours {size_of[_OURS] / size_of[codec]:.2f}"
        row(f"{codec} at {psnr_db:g} dB, peak {peak:g}", text)
    axes.set(xlabel="kB", ylabel=f"PSNR (dB), peak {peak:g}", title=name)
    axes.set_ylim(psnr_db + _OFFSETS_DB[0] - 1, psnr_db + _OFFSETS_DB[-1] + 1)
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
    print(f"the figure is {path}")


def whole_commands(source: Path, ranks: tuple[int, ...], psnr_db: float, rounds: int) -> None:
    """The time and memory of the compress and decompress commands, beside approximate's."""
    lines: dict[str, tuple[object, ...]] = {
        "approximate": (source, "--ranks", *ranks),
        "compress": (source, "--target-psnr", psnr_db, "--peak", "max", "-o", "a.thz"),
        "decompress": ("a.thz",),
    }
    usages: dict[str, list[Usage]] = {name: [] for name in lines}
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(rounds):
            for name, line in lines.items():
                usages[name].append(command(name, *line, folder=Path(scratch)))
    for name in lines:
        seconds, megabytes = min(usages[name])
        share = seconds / min(usages["approximate"]).seconds
        row(f"the {name} command", f"{seconds:.2f} s, {share:.2f}x THOSVD's; {megabytes:.0f} MB")
