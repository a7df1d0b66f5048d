"""One image: ours beside the peers, and beside itself."""

import math
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.measuring import (
    Usage,
    command,
    dgemm_rate,
    in_turn,
    python_process,
    require_agreement,
    row,
)
from talgebra_cli import approximate
from talgebra_cli.arrays import Array

SWEEPS = 5
_AGREEMENT_DB = 0.005
_PAPER_SHAPE, _PAPER_RANKS, _NEAR_FULL = (512, 512, 31), (180, 180, 25), (500, 500, 31)


def scaled_ranks(ranks: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """The same shares of this image as `ranks` are of a CAVE scene."""
    shares = zip(ranks, _PAPER_SHAPE, shape, strict=False)
    return tuple(max(round(rank * size / whole), 1) for rank, whole, size in shares)


def _thosvd_operations(shape: Sequence[int], ranks: Sequence[int]) -> float:
    """In matrix products alone: the Gram matrices, then five slices there and back."""
    samples = math.prod(shape)
    grams = sum((3 if mode < 2 else 16) * size * samples for mode, size in enumerate(shape))
    total, size = 0.0, float(samples)
    for step, mode in enumerate([1, *range(2, len(shape)), 0]):
        total += size * ranks[mode] * (2 + 4 * (8 if step else 4))
        size *= ranks[mode] / shape[mode]
    return grams + 2 * total


def beside_peers(image: Array, ranks: tuple[int, ...], rounds: int, with_tensorly: bool) -> None:
    peak, near_full = float(image.max()), scaled_ranks(_NEAR_FULL, image.shape)

    def ours(method: str, at: Sequence[int] = ranks) -> float:
        return approximate(
            image, at, method=method, iterations=SWEEPS, tolerance=0, peak=peak
        ).psnr_db

    def psnr(picture: Array) -> float:
        return 20 * math.log10(peak / math.sqrt(np.mean((picture - image) ** 2)))

    timed = in_turn(
        {
            "thosvd": lambda: ours("thosvd"),
            "numpy": lambda: peers.plain_numpy(image, ranks),
            "near full": lambda: ours("thosvd", near_full),
            "hosvd": lambda: ours("hosvd"),
            "pyttb.hosvd": lambda: peers.pyttb_hosvd(image, ranks),
            "hooi": lambda: ours("hooi"),
            "pyttb.tucker_als": lambda: peers.pyttb_hooi(image, ranks, SWEEPS),
            "thooi": lambda: ours("thooi"),
            "thosvd-a": lambda: ours("thosvd-a"),
        },
        rounds,
    )
    if with_tensorly:
        timed |= in_turn({"tensorly": lambda: peers.tensorly_slices(image, ranks)}, 1)
    for own, peer, work in (
        ("thosvd", "numpy", "THOSVD 3x3 beside plain NumPy"),
        ("thosvd", "tensorly", "THOSVD 3x3 beside TensorLy on each slice"),
        ("hosvd", "pyttb.hosvd", "HOSVD beside pyttb.hosvd"),
        ("hooi", "pyttb.tucker_als", f"HOOI, {SWEEPS} sweeps, beside pyttb.tucker_als"),
    ):
        if peer in timed:
            require_agreement(work, [timed[own].outcome, psnr(timed[peer].outcome)], _AGREEMENT_DB)
            mine, theirs = timed[own].seconds, timed[peer].seconds
            text = f"{theirs / mine:.1f}x faster ({mine:.2f} s, {theirs:.2f} s)"
            row(work, text)
    base = timed["thosvd"].seconds
    for own, work in (
        ("thooi", f"THOOI, {SWEEPS} sweeps"),
        ("thosvd-a", "THOSVD-A"),
        ("near full", f"ranks {near_full}"),
    ):
        seconds = timed[own].seconds
        text = f"{seconds / base:.2f}x its time ({seconds:.2f} s)"
        row(f"{work} beside our THOSVD", text)
    rate, achieved = dgemm_rate(), _thosvd_operations(image.shape, ranks) / base
    row("THOSVD 3x3: share of the dgemm rate", f"{achieved / rate:.0%} of {rate / 1e9:.0f} GFLOP/s")


def whole_command(source: Path, image: Array, ranks: tuple[int, ...], rounds: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def run(path: Path, *options: object) -> Usage:
            return command("approximate", path, "--ranks", *ranks, *options, folder=folder)

        command("approximate", source, "--ranks", "full", "-o", "copy.tif", folder=folder)
        sources = {"as given": source, "as one TIFF": folder / "copy.tif"}
        engine = []
        usages: dict[str, list[Usage]] = {name: [] for name in sources}
        for _ in range(2 * rounds):
            engine.append(in_turn({"": lambda: approximate(image, ranks).psnr_db}, 1)[""].seconds)
            for name, path in sources.items():
                usages[name].append(run(path))
        for name in sources:
            extra = min(usages[name]).seconds - min(engine)
            row(f"the command beside the engine, {name}", f"{extra:.2f} s more")
        nested = run(source, "--method", "thosvd-a")
        for name, usage in (("THOSVD 3x3", usages["as given"][0]), ("THOSVD-A", nested)):
            text = f"{usage.megabytes:.0f} MB"
            row(f"peak memory of the command, {name}", text)
        np.save(folder / "image.npy", image)
        script = (
            "import numpy, sys; from benchmarks.peers import plain_numpy; "
            f"plain_numpy(numpy.load(sys.argv[1]), {ranks})"
        )
        usage = python_process("-c", script, folder / "image.npy")
        row("peak memory of plain NumPy", f"{usage.megabytes:.0f} MB")


def goals_and_sweeps(source: Path, image: Array, rounds: int) -> None:
    def term(size: int, count: int) -> str:
        return ",".join(
            str(max(round(size * 0.98 * step / count), 1)) for step in range(1, count + 1)
        )

    def psnr(method: str, **request: Any) -> float:
        return approximate(image, method=method, **request).psnr_db

    for method in ("hosvd", "thosvd", "tsvd"):
        ranks = approximate(image, method=method, target_psnr=45).ranks
        works = {
            "plain": partial(psnr, method, ranks=ranks),
            "target": partial(psnr, method, target_psnr=45),
            "ratio": partial(psnr, method, ratio=10),
        }
        timed = in_turn(works, rounds)
        target, ratio = (
            timed[goal].seconds / timed["plain"].seconds for goal in ("target", "ratio")
        )
        text = f"{target:.1f}x and {ratio:.1f}x a plain run"
        row(f"{method}: 45 dB, and ratio 10", text)
    grid = [term(size, count) for size, count in zip(image.shape, (20, 20, 5), strict=False)]
    ranks = scaled_ranks(_PAPER_RANKS, image.shape)
    with tempfile.TemporaryDirectory() as scratch:
        timed = in_turn(
            {
                "single": lambda: command(
                    "approximate", source, "--ranks", *ranks, folder=Path(scratch)
                ),
                "sweep": lambda: command("sweep", source, "--methods", "thosvd", "--grid", *grid),
            },
            rounds,
        )
    runs = timed["sweep"].seconds / timed["single"].seconds
    row("thosvd sweep of 20 x 20 x 5", f"{runs:.1f} single runs")


def default_ranks(shape: Sequence[int]) -> tuple[int, ...]:
    return (*scaled_ranks(_PAPER_RANKS, shape), *shape[3:])
