"""python -m benchmarks.reproduce DATA OUT: the paper's experiments, and its figures beside ours."""

import csv
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

# One sweep's config for each experiment.
CONFIGS = Path(__file__).parent.parent / "sample_configs" / "paper"


class Dataset(NamedTuple):
    """A public data set that the paper uses."""

    # The names that it may have, at any depth of the data folder.
    names: tuple[str, ...]
    # Where to download it.
    source: str
    # The stems of the configs to run on it.
    experiments: tuple[str, ...]

    def path_in(self, data: Path) -> Path | None:
        """Where it lies in a data folder. CAVE's archives hold a folder in one of the same name."""
        for name in self.names:
            if paths := sorted(data.rglob(name)):
                return next(path for path in paths if not (path / name).exists())
        return None


# Where the CAVE multispectral scenes are published.
_CAVE = "https://www1.cs.columbia.edu/CAVE/databases/multispectral/"
# Where the USC-SIPI photographs are published.
_SIPI = "https://sipi.usc.edu/database/ (Miscellaneous)"
# The experiments for a set of small images.
_SMALL_SET = ("horizontal_2d2pca", "pca_tpca")
DATASETS = {
    "food": Dataset(("fake_and_real_food_ms",), _CAVE, ("vertical", "optimised")),
    "superballs": Dataset(("superballs_ms",), _CAVE, ("vertical", "optimised")),
    "house": Dataset(("4.1.05.tiff", "house.tiff"), _SIPI, ("horizontal",)),
    "airplane": Dataset(("4.2.05.tiff", "airplane.tiff"), _SIPI, ("horizontal",)),
    # The paper runs the last two on SVHN alone; here they run on CIFAR-10 too.
    "cifar10": Dataset(
        ("data_batch_1.bin", "cifar10_first1000.npy"),
        "https://www.cs.toronto.edu/~kriz/cifar.html (the binary version)",
        ("table", *_SMALL_SET),
    ),
    "svhn": Dataset(("train_32x32.mat",), "http://ufldl.stanford.edu/housenumbers/", _SMALL_SET),
}

# The ranks of the columns in the paper's table for CIFAR-10.
_CIFAR_RANKS = range(3, 32, 4)
# That table's PSNRs in dB, by method.
_CIFAR_TABLE = {
    "(2D)^2PCA": (16.59, 20.25, 23.21, 26.06, 29.21, 32.84, 37.30, 45.78),
    "(2D)^2PCA-OP": (16.61, 20.26, 23.21, 26.06, 29.22, 32.84, 37.31, 45.78),
    "T-(2D)^2PCA": (17.08, 21.45, 25.35, 29.43, 33.90, 38.77, 44.93, 64.81),
    "T-(2D)^2PCA-OP": (19.73, 24.47, 28.54, 32.63, 37.04, 41.78, 48.03, 67.91),
    "T-(2D)^2PCA-A": (17.65, 23.03, 28.89, 34.59, 38.98, 44.12, 53.03, 72.69),
    "T-(2D)^2PCA-A-OP": (20.42, 26.19, 32.18, 37.78, 42.08, 47.27, 56.25, 77.12),
}
# Every PSNR in the paper's text and tables, by table, method and ranks.
PUBLISHED = {
    ("vertical_food", "hosvd", "500 500 31"): 75.65,
    ("vertical_food", "thosvd", "500 500 31"): 98.55,
    ("vertical_food", "thosvd-a", "500 500 31"): 113.71,
    ("optimised_food", "hooi", "180 180 25"): 49.82,
    ("optimised_food", "thooi", "180 180 25"): 67.02,
    ("optimised_food", "thosvd-a-op", "180 180 25"): 67.61,
    ("horizontal_house", "hosvd", "210 210 3"): 49.01,
    ("horizontal_house", "tsvd", "210 210 3"): 62.30,
} | {
    ("table_cifar10", method, f"{rank} {rank}"): level
    for method, levels in _CIFAR_TABLE.items()
    for rank, level in zip(_CIFAR_RANKS, levels, strict=True)
}


def _comparison(folder: Path, tables: list[str]) -> str:
    """A Markdown table of each published PSNR beside ours, from the sweeps' CSV files."""
    lines = ["| experiment | method | ranks | paper | ours | bound |", "|---|---|---|---|---|---|"]
    for table in tables:
        with (folder / f"{table}.csv").open(newline="") as file:
            for row in csv.DictReader(file):
                if level := PUBLISHED.get((table, row["method"], row["ranks"])):
                    ours = (
                        f"{float(row[key] or 'nan'):.2f}"
                        for key in ("psnr_lifted_db", "psnr_bound_db")
                    )
                    cells = (table, row["method"], row["ranks"], f"{level:.2f}", *ours)
                    lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def _sweep(path: Path, experiment: str, stem: Path) -> int:
    """Run an experiment on a data set, into `stem`.csv and .png. Returns the exit status."""
    print(f"{stem}.csv and .png", flush=True)
    command = [sys.executable, "-m", "talgebra_cli", "sweep", str(path)]
    command += ["--config", str(CONFIGS / f"{experiment}.toml"), "--quiet", "--overwrite"]
    command += ["--report", f"{stem}.csv", "--plot", f"{stem}.png"]
    return subprocess.run(command, check=False).returncode


def reproduce(data: Path, folder: Path) -> int:
    """Run the experiments whose data sets are in `data`, into `folder`.

    Returns the exit status: that of a failed sweep, or 1 if there was no data set.
    """
    tables = []
    missing = []
    for name, dataset in DATASETS.items():
        path = dataset.path_in(data)
        if path is None:
            missing.append(
                f"not run: {name}. Put {dataset.names[0]} in {data}, from {dataset.source}"
            )
            continue
        folder.mkdir(parents=True, exist_ok=True)
        for experiment in dataset.experiments:
            table = f"{experiment}_{name}"
            if status := _sweep(path, experiment, folder / table):
                return status
            tables.append(table)
    if tables:
        comparison = _comparison(folder, tables)
        (folder / "published.md").write_text(comparison)
        print(f"\n{folder / 'published.md'}, in lifted dB:\n{comparison}")
    print("\n".join(missing))
    return 0 if tables else 1


if __name__ == "__main__":
    sys.exit(reproduce(*map(Path, sys.argv[1:3])))
