from typing import Any

from talgebra_cli.cli.commands import Command
from talgebra_cli.cli.terminal import Terminal
from talgebra_cli.errors import UsageError
from talgebra_cli.options import definitions as groups
from talgebra_cli.options.definitions import Options


def run(name: str, given: dict[str, Any]) -> None:
    """Approximate one image; write the reconstruction and a report."""
    from talgebra_cli.cli.summaries import show_approximation
    from talgebra_cli.jobs.pipeline.run import approximate_file

    options = Options(**given)
    if not options.tile and (options.scheduler or (options.jobs or 1) > 1):
        raise UsageError("--jobs and --scheduler share out tiles; add --tile, or use --threads")
    terminal = Terminal(options)
    report = terminal.run(approximate_file, name)
    terminal.show([report], lambda: show_approximation(terminal, report))


COMMAND = Command(
    "approximate",
    run,
    {"INPUT": "An image file, a folder with one file a band, or - for standard input."},
    (
        *groups.RANKS,
        "method",
        *groups.TUNING,
        *groups.READING,
        *groups.WRITING,
        *groups.REPORTING,
        *("save_factors", "preview", "tile"),
        *groups.RESOURCES,
        *groups.WORKERS,
    ),
    (
        "img.tif --ranks 180 180 25 --nbhd 3x3",
        "img.tif --method hosvd --target-psnr 45 -o out.tif",
        "scene.tif --tile 512 --ranks 60 60 --jobs 2",
    ),
)
