"""python -m benchmarks [IMAGE] [--parts speed,goals,...]"""

import argparse
import compileall
import platform
import tempfile
from pathlib import Path

import numpy as np
import threadpoolctl

import talgebra_cli
from benchmarks import growth, restoring, sizes, speed
from benchmarks.measuring import command
from talgebra_cli.images.reading import open_image
from talgebra_cli.runtime.machine import usable_cores

_GENERATED = {
    part.__name__: part
    for part in (
        growth.photos,
        growth.shapes,
        growth.corners,
        growth.tiles,
        growth.thz_tiles,
        growth.batches,
        growth.sets,
    )
}
_PARTS = ("speed", "tensorly", "command", "goals", "sizes", "codec", "denoise", "fill", *_GENERATED)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("image", nargs="?", type=Path, help="default: the synthetic scene")
    parser.add_argument(
        "--parts", default="speed,tensorly,command", help=f"all, or some of {','.join(_PARTS)}"
    )
    parser.add_argument(
        "--ranks",
        type=int,
        nargs="+",
        help="default: the shares that 180 180 25 are of 512 x 512 x 31",
    )
    parser.add_argument("--figure", type=Path, default=Path("sizes.png"), help="of the sizes part")
    parser.add_argument("--psnr", type=float, default=44, help="where sizes and codec compare")
    parser.add_argument("--sigma", type=float, default=30, help="the denoise part's noise, of 255")
    parser.add_argument("--rounds", type=int, default=3, help="the best of this many counts")
    arguments = parser.parse_args()
    parts = _PARTS if arguments.parts == "all" else arguments.parts.split(",")
    if unknown := set(parts) - set(_PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    # An installed package has its byte code, so the timed commands should have theirs.
    compileall.compile_dir(Path(talgebra_cli.__file__).parent, quiet=1)
    blas = threadpoolctl.threadpool_info()[0]
    print(
        f"{usable_cores()} cores, {platform.machine()}, numpy {np.__version__}, "
        f"{blas['internal_api']} {blas['version']} ({blas.get('architecture')})"
    )
    with tempfile.TemporaryDirectory() as scratch:
        source = (arguments.image or Path(scratch, "sample.tif")).resolve()
        if not arguments.image:
            command("sample", source)
        raster = open_image(source)
        image = raster.read_all().samples.reshape(raster.header.shape)
        given = tuple(arguments.ranks or speed.default_ranks(image.shape))
        ranks = given + image.shape[len(given) :]
        print(f"{source.name}: {image.shape} {image.dtype}, ranks {ranks}\n")
        if "speed" in parts:
            speed.beside_peers(image, ranks, arguments.rounds, "tensorly" in parts)
        if "command" in parts:
            speed.whole_command(source, image, ranks, arguments.rounds)
        if "goals" in parts:
            speed.goals_and_sweeps(source, image, arguments.rounds)
        if "sizes" in parts:
            sizes.beside_peers(image, arguments.psnr, source.name, arguments.figure)
        if "codec" in parts:
            sizes.whole_commands(source, ranks, arguments.psnr, arguments.rounds)
        if "denoise" in parts:
            restoring.denoising(source, image, ranks, arguments.sigma, arguments.rounds)
        if "fill" in parts:
            restoring.filling(source, image, ranks, arguments.rounds)
    for name, part in _GENERATED.items():
        if name in parts:
            part(arguments.rounds)


if __name__ == "__main__":
    main()
