"""Large and awkward images, scenes in tiles, batches and large sets, all made on the spot."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
import tifffile

from benchmarks.measuring import command, in_turn, require_agreement, row
from talgebra_cli import approximate
from talgebra_cli.arrays import Array

_PHOTO_RANKS = (100, 100)
_TILE = 512


def photograph(rows: int, columns: int, bands: int = 3, seed: int = 0) -> Array:
    """Correlated bands whose spectrum falls as a photograph's does, with sensor noise."""
    generator = np.random.default_rng(seed)
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns)) + 1 / max(
        rows, columns
    )
    noises = (generator.standard_normal((rows, columns), np.float32) for _ in range(3))
    fields = [
        scipy.fft.irfft2(scipy.fft.rfft2(noise) / frequency**1.2, (rows, columns))
        for noise in noises
    ]
    image = np.dstack(fields).astype(np.float32) @ (
        generator.standard_normal((3, bands)) * [[0.2], [0.2], [0.1]] + [[1], [0], [0]]
    )
    image = 120 + 45 * (image - image.mean()) / image.std() + generator.normal(0, 1.5, image.shape)
    return np.asarray(np.clip(image, 0, 255), np.uint8)


def _psnr(image: Array, ranks: tuple[int, ...], **options: str) -> float:
    return approximate(image, ranks, **options).psnr_db  # type: ignore[arg-type]


def photos(rounds: int) -> None:
    small, large = photograph(949, 1265), photograph(3000, 4000)
    for method in ("hosvd", "thosvd"):
        works = {"small": small, "large": large}
        timed = in_turn(
            {n: partial(_psnr, x, _PHOTO_RANKS, method=method) for n, x in works.items()}, rounds
        )
        first, second = timed["small"].seconds, timed["large"].seconds
        text = f"{second / first:.1f}x the time ({first:.2f} s, {second:.2f} s)"
        row(f"{method}: 1.2 to 12 megapixels", text)
        exact = _psnr(small, _PHOTO_RANKS, method=method, solver="exact")
        require_agreement(f"{method}, auto and exact", [exact, timed["small"].outcome], 0.05)
        row(
            f"{method}: auto beside exact, 1.2 megapixels",
            f"{timed['small'].outcome - exact:+.4f} dB",
        )
    with tempfile.TemporaryDirectory() as scratch:
        usages = []
        for image in (small, large, photograph(4000, 6000)):
            np.save(Path(scratch, "photo.npy"), image)
            usages.append(
                command("approximate", "photo.npy", "--ranks", *_PHOTO_RANKS, folder=Path(scratch))
            )
    first, second, third = (usage.megabytes for usage in usages)
    text = f"{second / first:.1f}x ({first:.0f} MB, {second:.0f} MB)"
    row("thosvd: memory, 1.2 to 12 megapixels", text)
    row("thosvd: the command on 24 megapixels", f"{usages[2].seconds:.1f} s, {third:.0f} MB")


def shapes(rounds: int) -> None:
    for shape, ranks in (
        ((20000, 100, 1), (40, 40)),
        ((20000, 100, 3), (40, 40)),
        ((145, 145, 200), (50, 50, 20)),
        ((10, 10, 425), (5, 5, 10)),
    ):
        seconds = in_turn({"": partial(_psnr, photograph(*shape), ranks)}, rounds)[""].seconds
        row(f"thosvd: {' x '.join(map(str, shape))} at {ranks}", f"{seconds:.2f} s")


def corners(rounds: int) -> None:
    """Images and requests that could be slow, each beside an ordinary one."""
    photo, graphic = photograph(1080, 1920), np.full((1080, 1920, 3), 40, np.uint8)
    graphic[100:500, 200:900], graphic[400:800, 700:1500] = (255, 0, 9), (3, 200, 90)
    cube, large = photograph(512, 512, 31).astype(np.float32), photograph(2000, 3000)
    collar = np.abs(np.indices((512, 512, 1))[:2] - 256).sum(axis=0) > 313
    hosvd = partial(_psnr, ranks=(180, 180, 25), method="hosvd")
    pairs: dict[str, list[Callable[[], object]]] = {
        "a flat 1920 x 1080 graphic beside a photo": [
            partial(_psnr, x, (50, 50)) for x in (graphic, photo)
        ],
        "hosvd: a collar of 30% beside none": [
            partial(hosvd, x) for x in (np.where(collar, np.nan, cube), cube)
        ],
    }
    for method in ("hosvd", "thosvd"):
        goal = partial(approximate, large, target_psnr=24, method=method)
        pairs[f"{method}: a target on 6 megapixels beside its ranks"] = [
            goal,
            partial(_psnr, large, goal().ranks, method=method),
        ]
    for name, works in pairs.items():
        own, usual = (
            each.seconds for each in in_turn(dict(zip("ab", works, strict=True)), rounds).values()
        )
        row(name, f"{own / usual:.2f}x the time ({own:.2f} s, {usual:.2f} s)")


def tiles(rounds: int) -> None:
    patch = np.tile(photograph(2 * _TILE, 2 * _TILE, 10).astype(np.uint16) * 200, (1, 6, 1))
    usages = []
    with tempfile.TemporaryDirectory() as scratch:
        for side in (3072, 6144):
            scene = tifffile.memmap(
                Path(scratch, "scene.tif"),
                shape=(side, side, 10),
                dtype="u2",
                planarconfig="contig",
                rowsperstrip=8,
            )
            for start in range(0, side, len(patch)):
                scene[start : start + len(patch)] = patch[:, :side]
            del scene
            options = ("--tile", _TILE, "--ranks", 60, 60, 5, "-o", "out.tif")
            usages.append(command("approximate", "scene.tif", *options, folder=Path(scratch)))
            text = f"{usages[-1].megabytes:.0f} MB, {usages[-1].seconds:.0f} s"
            row(f"thosvd in tiles: {side} x {side} x 10", text)
    row("four times the area", f"{usages[1].seconds / usages[0].seconds:.1f}x the time")


def thz_tiles(rounds: int) -> None:
    patch = photograph(2 * _TILE, 2 * _TILE, 10).astype(np.uint16) * 200
    for repeats in (2, 4):
        with tempfile.TemporaryDirectory() as scratch:
            folder, side = Path(scratch), repeats * len(patch)
            np.save(folder / "scene.npy", np.tile(patch, (repeats, repeats, 1)))
            for line in ("compress scene.npy --target-psnr 44", "decompress scene.thz"):
                usage = command(*line.split(), folder=folder)
                text = f"{usage.megabytes:.0f} MB, {usage.seconds:.1f} s"
                row(f"{line.split()[0]}: {side} x {side} x 10", text)


def batches(rounds: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for seed in range(40):
            tifffile.imwrite(folder / f"{seed}.tif", photograph(512, 512, seed=seed))
        for method in ("thosvd", "hosvd"):
            seconds = []
            for place, options in enumerate((("--threads", 1), ("--jobs", 2))):
                job = f'inputs = ["*.tif"]\noutput_dir = "{method}{place}"\n'
                job += f'method = "{method}"\nranks = [40, 40]'
                (folder / "job.toml").write_text(job)
                seconds.append(command("batch", "job.toml", *options, folder=folder).seconds)
            gain = seconds[0] / seconds[1]
            text = f"{gain:.2f}x ({seconds[0]:.1f} s, {seconds[1]:.1f} s)"
            row(f"{method}: 40 images, two jobs beside one", text)


def sets(rounds: int) -> None:
    patches = photograph(6400, 8000).reshape(200, 32, 250, 32, 3).swapaxes(1, 2)
    with tempfile.TemporaryDirectory() as scratch:
        np.save(Path(scratch, "set.npy"), patches.reshape(-1, 32, 32, 3))
        for kind, ranks in (
            ("pca", "100"),
            ("2dpca", "11"),
            ("2d2pca", "11,11"),
            ("mpca", "11,11,2"),
        ):
            usage = command(
                "pca",
                "set.npy",
                "--kind",
                kind,
                "--ranks",
                ranks,
                "-o",
                "out.npy",
                folder=Path(scratch),
            )
            row(
                f"thosvd: {kind} of 50,000 images at {ranks}",
                f"{usage.seconds:.0f} s, {usage.megabytes:.0f} MB",
            )
