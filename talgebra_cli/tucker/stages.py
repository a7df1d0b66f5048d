"""Work on each slice, a few at a time, with a report of its progress."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

from talgebra_cli.runtime import parallel
from talgebra_cli.runtime.progress import Progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Slices that are worked on side by side, however many cores there are. It bounds the memory.
# `hosvd` also lets this many share a pass over the data, so a change can alter its results.
SLICES_AT_ONCE = 4


def run_stage(
    stage: str,
    work: Callable[[Item], Outcome],
    items: Sequence[Item],
    progress: Progress,
    at_once: int = SLICES_AT_ONCE,
) -> list[Outcome]:
    """Map `work` over `items` on several threads, and report each one's end under `stage`."""
    finished = itertools.count(1)

    def work_and_report(item: Item) -> Outcome:
        outcome = work(item)
        progress(stage, next(finished), len(items))
        return outcome

    progress(stage, 0, len(items))
    return parallel.run(work_and_report, items, at_once)
