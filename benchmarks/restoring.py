"""denoise and fill beside the free peers, on an image's central 256 x 256 pixels scaled to 255."""

import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import rasterio.fill
from skimage import restoration

from benchmarks.measuring import Usage, command, in_turn, row
from talgebra_cli import approximate, denoise, fill
from talgebra_cli.arrays import Array

_SIDE, _PEAK = 256, 255


def _crop(image: Array) -> Array:
    top, left = (max((size - _SIDE) // 2, 0) for size in image.shape[:2])
    scale = 1 if image.dtype == np.uint8 else _PEAK / float(image.max())
    return np.asarray(np.atleast_3d(image)[top : top + _SIDE, left : left + _SIDE] * float(scale))


def _psnr(errors: Array) -> float:
    return float(10 * np.log10(_PEAK**2 / np.mean(errors**2)))


def _table(
    case: str, works: Mapping[str, Callable[[], Array]], measure: Callable[[Array], float]
) -> None:
    for name, (seconds, picture) in in_turn(works, 1).items():
        row(f"{case}: {name}", f"{measure(picture):.2f} dB, {seconds:.1f} s")


def _best_ranks(noisy: Array, clean: Array, method: str, sides: tuple[int, ...]) -> Array:
    """With the clean image's help, which no user has."""
    counts = sorted({min(count, clean.shape[2]) for count in (1, 2, 3, 4, 5, 6, 8, 12)})
    pictures = (
        approximate(
            noisy, (*np.minimum(side, clean.shape[:2]).tolist(), count), method=method
        ).image
        for side in sides
        for count in counts
    )
    return max(pictures, key=lambda picture: _psnr(picture - clean))


def _commands(source: Path, ranks: tuple[int, ...], name: str, spoilt: Array, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, usages = Path(scratch), list[tuple[Usage, Usage]]()
        np.save(folder / "spoilt.npy", spoilt.astype(np.float32))
        for _ in range(rounds):
            plain = command("approximate", source, "--ranks", *ranks, folder=folder)
            usages.append((plain, command(name, "spoilt.npy", folder=folder)))
    plain, own = map(min, zip(*usages, strict=True))
    text = (
        f"{own.seconds:.2f} s, {own.seconds / plain.seconds:.2f}x THOSVD's; {own.megabytes:.0f} MB"
    )
    row(f"the {name} command, on the whole image", text)


def denoising(
    source: Path, image: Array, ranks: tuple[int, ...], sigma: float, rounds: int
) -> None:
    clean = _crop(image)
    noisy, mean = clean + np.random.default_rng(0).normal(0, sigma, clean.shape), clean.mean((0, 1))
    works: dict[str, Callable[[], Array]] = {
        "ours, told sigma": lambda: denoise(noisy, sigma).image,
        "ours": lambda: denoise(noisy).image,
        "band PCA, best rank": lambda: (
            mean + _best_ranks(noisy - mean, clean - mean, "hosvd", (_SIDE,))
        ),
        "THOSVD, best ranks": partial(
            _best_ranks, noisy, clean, "thosvd", (20, 30, 40, 50, 65, 80, 110, 150)
        ),
        "scikit-image's TV": partial(restoration.denoise_tv_chambolle, noisy, sigma),
        "scikit-image's NL-means": partial(
            restoration.denoise_nl_means, noisy, 5, 6, 0.6 * sigma, sigma=sigma, channel_axis=2
        ),
    }
    _table(f"sigma {sigma:g}", works, lambda picture: _psnr(picture.reshape(clean.shape) - clean))
    noise = np.random.default_rng(0).normal(0, sigma * float(image.max()) / _PEAK, image.shape)
    _commands(source, ranks, "denoise", image + noise, rounds)


def _by_band(work: Callable[[Array, Array], Array], image: Array, holes: Array) -> Array:
    planes = zip(
        np.where(holes, 0, image).transpose(2, 0, 1), holes.transpose(2, 0, 1), strict=True
    )
    return np.dstack(
        [work(plane.copy(), own.copy()) if own.any() else plane for plane, own in planes]
    )


def filling(source: Path, image: Array, ranks: tuple[int, ...], rounds: int) -> None:
    clean = _crop(image)
    rows, columns, bands = np.indices(clean.shape)
    patterns = {
        "80% scattered": np.random.default_rng(0).random(clean.shape) >= 0.2,
        "dead columns": (bands % 3 == 0) & ((columns + 7 * bands) % 40 < 3),
        "stripes": (rows + columns // 7) % 32 < 4,
    }

    def compare(name: str, holes: Array) -> None:
        works: dict[str, Callable[[], Array]] = {
            "ours": lambda: fill(np.where(holes, np.nan, clean)).image,
            "GDAL": partial(
                _by_band, lambda a, own: rasterio.fill.fillnodata(a, ~own), clean, holes
            ),
        }
        if holes.mean() < 0.5:
            works["biharmonic"] = partial(_by_band, restoration.inpaint_biharmonic, clean, holes)
        _table(name, works, lambda picture: _psnr((picture - clean)[holes]))

    for name, holes in patterns.items():
        compare(name, holes)
    few = np.random.default_rng(0).random(image.shape) < 0.03
    _commands(source, ranks, "fill", np.where(few, np.nan, image), rounds)
