"""Planes of whole numbers, coded exactly: residuals, the band factor, the low-pass part."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array, Shape
from talgebra_cli.codec.contexts import (
    CAP,
    UNIT,
    Context,
    Predictor,
    Weights,
    fitted,
    pooled,
    smoothed,
)
from talgebra_cli.codec.entropy import Coder, Tables, code_fields, code_small
from talgebra_cli.codec.planes import (
    PlaneCoder,
    code_weights,
    fit_stride,
    fitted_weights,
    predicted,
)

# The planes of a picture that the numbers belong to, as whole numbers within 2**20.
Guide = Callable[[int], Array]

# Until weights are fitted, a plane's own mean is all that predicts it.
USUAL_WEIGHTS = Weights(
    np.array([[0] * 15 + [UNIT, 0, 0]] * 4, np.float32), np.zeros((4, 8), np.float32)
)
# A plane's low bits go uncoded until its mean is at most this.
_LARGEST_MEAN = 41
_FIT_PLANES = 12


def mean_code(plane: Array, count: int) -> int:
    """A plane's mean magnitude in half-octaves from 2**-12 at 1; 0 if it is all zeros."""
    total = float(np.abs(plane, dtype=np.float64).sum())
    return int(np.clip(np.rint(2 * np.log2(total / count)) + 25, 1, 151)) if total else 0


def code_means(coder: Coder, count: int, means: Array | None, lag: int = 1) -> Array:
    """Code means as changes from the one `lag` places earlier."""
    changes = None if means is None else np.diff(means.reshape(-1, lag), axis=0, prepend=0).ravel()
    found = (
        code_small(coder, Tables.of_magnitudes(), count, changes).reshape(-1, lag).cumsum(axis=0)
    )
    if found.size and not 0 <= found.min() <= found.max() <= 151:
        raise ValueError("a plane's mean is out of range")
    return found.ravel()


def _shift(mean: int) -> int:
    return max(mean - _LARGEST_MEAN + 1, 0) // 2


class _History(NamedTuple):
    """The last two planes that were coded, and a running mean of all their magnitudes."""

    last: Array
    before: Array
    sizes: Array
    mean: int

    def then(self, plane: Array, mean: int) -> "_History":
        values = plane.clip(-CAP, CAP).astype(np.float32)
        return _History(
            values, self.last, np.floor(self.sizes * np.float32(0.75)) + 2 * np.abs(values), mean
        )


def _context(history: _History, mean: int, guide: Array | None) -> Context:
    last, before, sizes, last_mean = history
    picture = across = down = np.zeros_like(last)
    if guide is not None:
        padded = np.pad(guide.astype(np.float32), 1, "edge")
        picture = fitted(padded[1:-1, 1:-1], last.shape)
        across, down = (
            fitted((one + other - 2 * padded[1:-1, 1:-1]).clip(-CAP, CAP), last.shape)
            for one, other in (
                (padded[1:-1, :-2], padded[1:-1, 2:]),
                (padded[:-2, 1:-1], padded[2:, 1:-1]),
            )
        )
    curvature, near = np.abs(across) + np.abs(down), smoothed(sizes)
    means = [UNIT // 2 * (min(each, _LARGEST_MEAN) - 25) for each in (mean, last_mean)]
    return Context(
        np.array([*means, 8 * UNIT], np.float32)[:, None],
        smoothed(pooled(np.stack([sizes, curvature])))[:, None],
        np.stack([sizes, near, picture, smoothed(curvature), 16 * np.minimum(picture, 1)])[:, None],
        np.stack([last, before, across, down])[:, None],
        np.floor(near * np.float32(1 / 16))[None],
        last[None, None],
        np.zeros((2, 1, last.shape[0] // 2, last.shape[1] // 2), np.float32),
    )


def _tops(plane: Array, mean: int) -> Array:
    """A plane without its uncoded bits, rounded, and padded to even sides."""
    shift = _shift(mean)
    tops = (plane + (1 << shift >> 1)) >> shift if shift else plane
    return np.pad(tops, [(0, size % 2) for size in plane.shape])


def _start(shape: Shape) -> _History:
    zeros = np.zeros([size + size % 2 for size in shape[1:]], np.float32)
    return _History(zeros, zeros, zeros, 0)


def _fit(planes: Array, means: Array, guide: Guide | None) -> Weights:
    history, found = _start(planes.shape), []
    coded = np.flatnonzero(means).tolist()
    chosen = coded[len(coded) // _FIT_PLANES // 2 :: -(-len(coded) // _FIT_PLANES) or 1]
    stride = fit_stride(len(chosen) * planes.shape[1] * planes.shape[2])
    for index in coded:
        mean = int(means[index])
        tops = _tops(planes[index].astype(np.int64), mean)
        if index in chosen:
            found.append(
                predicted(
                    _context(history, mean, guide and guide(index)),
                    USUAL_WEIGHTS,
                    tops[None],
                    stride,
                )
            )
        history = history.then(tops, mean)
    return fitted_weights(found, USUAL_WEIGHTS, 1)


def code_planes(
    coder: Coder, shape: Shape, planes: Array | None, guide: Guide | None = None
) -> Iterator[Array]:
    """Write planes of signed numbers or, given None, read them. Yields each as int64."""
    size, means = (shape[1], shape[2]), None
    if planes is not None:
        means = np.array([mean_code(plane, plane.size) for plane in planes], np.int64)
    means = code_means(coder, shape[0], means)
    weights = code_weights(
        coder, USUAL_WEIGHTS, None if planes is None else _fit(planes, means, guide)
    )
    history, plane_coder = _start(shape), PlaneCoder(coder)
    for index, mean in enumerate(means.tolist()):
        plane = np.zeros(size, np.int64) if planes is None else planes[index].astype(np.int64)
        if mean:
            context, tops, shift = (
                _context(history, mean, guide and guide(index)),
                _tops(plane, mean),
                _shift(mean),
            )
            source = (
                Predictor(context, weights)
                if planes is None
                else predicted(context, weights, tops[None])
            )
            plane_coder.code(source, tops[None], [size])
            history = history.then(tops, mean)
            half = 1 << shift >> 1
            lows = (
                code_fields(coder, shift, plane.size, None if planes is None else plane + half)
                if shift
                else 0
            )
            plane = (
                (tops[: size[0], : size[1]] << shift)
                + np.reshape(lows, size if shift else ())
                - half
            )
        yield plane


def code_array(coder: Coder, shape: Shape, planes: Array | None) -> Array:
    """Code a small stack of planes as differences: along each row, and down the first column."""
    if planes is not None:
        planes = planes.astype(np.int64)
        planes = np.dstack([np.diff(planes[..., :1], axis=1, prepend=0), np.diff(planes, axis=2)])
    found = np.array(list(code_planes(coder, shape, planes)), np.int64).reshape(shape)
    found[..., 0] = found[..., 0].cumsum(axis=1)
    return found.cumsum(axis=2)
