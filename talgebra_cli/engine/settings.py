"""What to compute. The method names are rows of a table. Nothing here imports numpy."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from talgebra_cli.checks import one_of, positive_number, whole_number
from talgebra_cli.errors import UsageError

# The most entries of a t-scalar. Each may be a slice to decompose, so this bounds the time.
MAX_TSCALAR_SIZE = 4096
# The most axes of a t-scalar, which leaves room for the image's among numpy's 64.
_MAX_TSCALAR_AXES = 24
# THOOI's sweeps, unless the tolerance ends them sooner.
DEFAULT_ITERATIONS = 10
# THOOI stops when a sweep removes less than this share of the squared error: 0.0004 dB.
DEFAULT_TOLERANCE = 1e-4

ANCHORS = ("inception", "center")
TRANSFORMS = ("fourier", "cosine", "learned")
READOUTS = ("mean", "pixel")
SOLVERS = ("auto", "exact", "dense", "iterative")


class Method(NamedTuple):
    """What a method's name stands for: its default neighbourhood, its t-scalars, and THOOI."""

    nbhd: tuple[int, ...] = ()
    is_horizontal: bool = False
    optimizes: bool = False


# The methods by the names that `--method` takes.
METHODS = {
    "hosvd": Method(),
    "thosvd": Method((3, 3)),
    "thosvd-a": Method((3, 3, 3, 3)),
    "tsvd": Method(is_horizontal=True),
    "hooi": Method(optimizes=True),
    "thooi": Method((3, 3), optimizes=True),
    "hosvd-op": Method(optimizes=True),
    "thosvd-op": Method((3, 3), optimizes=True),
    "thosvd-a-op": Method((3, 3, 3, 3), optimizes=True),
    "tsvd-op": Method(is_horizontal=True, optimizes=True),
}


def parse_nbhd(value: Any) -> tuple[int, ...]:
    """A neighbourhood's sizes, from text such as 3x3 or from a list of numbers."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    text = "x".join(map(str, value)) if is_list else str(value)
    words = re.split(r"\s*[x,\N{MULTIPLICATION SIGN}]\s*", text.strip().lower())
    if len(words) % 2 or not all(re.fullmatch(r"0*[1-9][0-9]{0,8}", word) for word in words):
        raise UsageError(
            f"nbhd '{text}' is not a window; give rows and columns, each at least 1, "
            "as in 3x3, 2x4 or the nested 3x3x3x3"
        )
    sizes = tuple(map(int, words))
    if math.prod(sizes) > MAX_TSCALAR_SIZE or len(sizes) > _MAX_TSCALAR_AXES:
        raise UsageError(
            f"nbhd {text} makes t-scalars of {math.prod(sizes):,} entries in {len(sizes)} axes, "
            f"over the limit of {MAX_TSCALAR_SIZE:,} in {_MAX_TSCALAR_AXES}; use a smaller window"
        )
    return sizes


@dataclass(frozen=True)
class Settings:
    """A method with every choice made. `iterations` is 0 unless it optimises."""

    # The t-scalar's sizes, which take turns at rows and columns. Empty for no lifting.
    nbhd: tuple[int, ...] = ()
    # Whether a pixel's spectrum is its t-scalar, as in tsvd.
    is_horizontal: bool = False
    anchor: str = "inception"
    transform: str = "fourier"
    readout: str = "mean"
    iterations: int = 0
    tolerance: float = DEFAULT_TOLERANCE
    solver: str = "auto"

    @classmethod
    def of(
        cls,
        method: str = "thosvd",
        *,
        nbhd: Any = None,
        anchor: str | None = None,
        transform: str | None = None,
        readout: str | None = None,
        optimize: bool = False,
        iterations: int | None = None,
        tolerance: float | None = None,
        solver: str | None = None,
    ) -> "Settings":
        """Check a user's choices, and complete them with the method's defaults."""
        row = METHODS[one_of("method", method, METHODS)]
        if nbhd is not None and not row.nbhd:
            raise UsageError(f"{method} uses no neighbourhood; drop nbhd, or use method thosvd")
        window = row.nbhd if nbhd is None else parse_nbhd(nbhd)
        transform = one_of("transform", transform or cls.transform, TRANSFORMS)
        if transform == "learned" and not row.is_horizontal:
            raise UsageError("the learned transform is for method tsvd; use fourier or cosine")
        sweeps = DEFAULT_ITERATIONS if iterations is None else iterations
        sweeps = whole_number("iterations", sweeps, 0)
        gain = cls.tolerance if tolerance is None else tolerance
        return cls(
            nbhd=window if math.prod(window) > 1 else (),
            is_horizontal=row.is_horizontal,
            anchor=one_of("anchor", anchor or cls.anchor, ANCHORS),
            transform=transform,
            readout=one_of("readout", readout or cls.readout, READOUTS),
            iterations=sweeps if optimize or row.optimizes else 0,
            tolerance=positive_number("tolerance", gain, or_zero=True),
            solver=one_of("solver", solver or cls.solver, SOLVERS),
        )

    @property
    def name(self) -> str:
        """The first row of the table that describes these settings."""
        window = (3,) * min(len(self.nbhd), 4)
        row = Method(window, self.is_horizontal, self.iterations > 0)
        return next(name for name, candidate in METHODS.items() if candidate == row)

    @property
    def may_iterate(self) -> bool:
        return self.solver in ("auto", "iterative")

    @property
    def homes(self) -> tuple[int, ...]:
        """A pixel's own place in each axis of its t-scalar."""
        return tuple(size // 2 if self.anchor == "center" else 0 for size in self.nbhd)

    def reach(self, axis: int) -> int:
        """The width of a neighbourhood along rows (0) or columns (1), less one."""
        return sum(size - 1 for size in self.nbhd[axis::2])
