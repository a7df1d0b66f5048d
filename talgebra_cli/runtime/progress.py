"""The callback through which long computations report their progress."""

from collections.abc import Callable

# Takes the stage's name, the steps done and the steps in all.
Progress = Callable[[str, int, int], None]


def silent(stage: str, steps_done: int, total: int) -> None:
    """The progress callback that tells nobody."""
