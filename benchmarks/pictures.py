"""python -m benchmarks.pictures FOLDER: the README's pictures and figures, from its commands."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import talgebra_cli
from benchmarks.measuring import command, row

_SAMPLES = ("img.tif", "noisy.tif --noise 3000", "gappy.tif --holes")
_JOBS = {
    "approximate": ("img.tif", "--ranks 180 180 25 -o out.tif"),
    "compress": ("img.tif", "--target-psnr 45 -o out.thz"),
    "denoise": ("noisy.tif", "-o out.tif"),
    "fill": ("gappy.tif", "-o out.tif"),
}
# A detail in true colour.
_SHOWN = np.s_[176:304, 192:320, [24, 15, 6]]


def draw(target: Path, folder: Path) -> None:
    for line in _SAMPLES:
        command("sample", *line.split(), folder=folder)
    clean = talgebra_cli.read(folder / "img.tif").array
    low, high = np.percentile(clean[_SHOWN], (0.5, 99.5))
    for name, (source, options) in _JOBS.items():
        command(name, source, *options.split(), folder=folder)
        output = folder / options.split()[-1]
        before, after = (talgebra_cli.read(path).array for path in (folder / source, output))
        first, second = (np.ma.filled(image, 0)[_SHOWN] for image in (before, after))
        pair = np.hstack([first, np.full((len(first), 4, 3), high), second])
        shown = np.clip((pair - low) / (high - low), 0, 1)
        Image.fromarray(np.uint8(255 * shown)).save(target / f"{name}.png", optimize=True)
        report = json.loads(Path(f"{output}.json").read_text())
        counted = np.ma.getmaskarray(before) if name == "fill" else np.ones(clean.shape, bool)
        levels = [
            -10 * np.log10(np.mean(((image[counted] * 1.0 - clean[counted]) / 65535) ** 2))
            for image in (np.ma.filled(before, 0), after)
            if not np.array_equal(image, clean)
        ]
        sizes = (
            f"; {report['input_bytes']:,} to {report['bytes']:,} bytes" if "bytes" in report else ""
        )
        row(name, " to ".join(f"{level:.1f}" for level in levels) + f" dB{sizes}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        draw(Path(sys.argv[1]), Path(scratch))
