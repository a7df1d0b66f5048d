"""Code a plane of whole numbers under its contexts, and fit the contexts' weights to a block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.contexts import PHASES, SIGN_CLASSES, UNIT, Context, Predictor, Weights
from talgebra_cli.codec.entropy import (
    CLASSES,
    SHIFTS,
    UNIT_CLASS,
    Coder,
    Tables,
    code_fields,
    code_magnitudes,
    code_small,
    code_symbols,
)
from talgebra_cli.codec.trellis import NEXT_STATE

_FIT_ROWS, _FIT_ROUNDS = 12_000, 4
# Fewer values than this that are not zero do not pay for weights of their own.
_LEAST_TO_FIT = 600
LARGEST_WEIGHT = 127


class Predicted(NamedTuple):
    """Known planes' classes and expected signs by phase, with some features to fit weights to."""

    classes: Array
    signs: Array
    size_rows: list[Array]
    sign_rows: list[Array]


def predicted(context: Context, weights: Weights, planes: Array, stride: int = 0) -> Predicted:
    """Predict known planes. With a `stride`, keep some features, with their values below them."""
    predictor, found = Predictor(context, weights), []
    size_rows, sign_rows = [], []
    for row, column in PHASES:
        prediction, values = predictor.predict(), planes[:, row::2, column::2]
        found.append(prediction[2:])
        if stride:
            flat = values.ravel().astype(np.float32)
            some, signed = (
                np.arange(stride // 2, len(flat), stride),
                np.flatnonzero(flat)[:: -(-stride // 8)],
            )
            constants = context.constants[:, some // values[0].size]
            size_rows.append(np.vstack([prediction.size_features[:, some], constants, flat[some]]))
            sign_rows.append(
                np.vstack(
                    [
                        prediction.sign_features[:, signed],
                        prediction.classes.take(signed),
                        flat[signed],
                    ]
                )
            )
        predictor.learn(values)
    classes, signs = map(np.stack, zip(*found, strict=True))
    return Predicted(classes, signs, size_rows, sign_rows)


def fit_stride(values: int) -> int:
    """How sparsely to keep features of this many values. It is odd, so that columns alternate."""
    return values // (4 * _FIT_ROWS) | 1


def _whole(weights: Array, curvature: Array) -> Array:
    """Round weights one by one, each time letting the later ones make up for it."""
    weights, inverse = weights.copy(), np.linalg.inv(curvature)
    for index in range(len(weights)):
        rounded = np.clip(np.rint(weights[index]), -LARGEST_WEIGHT, LARGEST_WEIGHT)
        weights -= inverse[index] / inverse[index, index] * (weights[index] - rounded)
        weights[index] = rounded
        inverse = inverse - np.outer(inverse[index], inverse[index]) / inverse[index, index]
        inverse[index, index] = 1
    return np.rint(weights)


def _fit_sizes(rows: Array, start: Array, unit: float) -> Array:
    """A geometric regression with a log link, drawn towards the weights at the start."""
    features, sizes = rows[:-1] * np.float32(np.log(2) / UNIT**2), np.abs(rows[-1]) / unit
    weights, pull = start.astype(np.float64), np.eye(len(start)) * 0.02
    for _ in range(_FIT_ROUNDS):
        means = np.exp((weights.astype(np.float32) @ features).clip(-12, 16))
        shares = means / (1 + means)
        curvature = (features * shares) @ features.T + pull
        gradient = features @ (shares * np.minimum(sizes / means - 1, 6 + 2 / means)) - pull @ (
            weights - start
        )
        move = np.linalg.solve(curvature, gradient)
        # A full step from a poor start can overshoot.
        weights += move / max(1, np.sqrt(np.average((move @ features) ** 2, weights=shares)))
    return _whole(weights, curvature)


def _fit_signs(rows: Array, unit: float) -> Array:
    scales = unit * (0.5 + 2 ** ((rows[-2].astype(np.float64) - UNIT_CLASS) / 3))
    features, values = rows[:-2] / scales, np.clip(rows[-1] / scales, -2, 2)
    curvature = features @ features.T + 20 * np.eye(len(features))
    return _whole(2 * UNIT / unit * np.linalg.solve(curvature, features @ values), curvature)


def fitted_weights(planes: Sequence[Predicted], start: Weights, unit: float) -> Weights:
    """Weights that suit these planes, whose values are `unit` times their coded magnitudes."""
    if sum(rows.shape[1] for plane in planes for rows in plane.sign_rows) < _LEAST_TO_FIT:
        return start
    sizes, signs = [], []
    for phase in range(len(PHASES)):
        rows = np.hstack([plane.size_rows[phase] for plane in planes])
        sizes.append(
            _fit_sizes(rows, start.sizes[phase], unit) if rows.size else start.sizes[phase]
        )
        signs.append(_fit_signs(np.hstack([plane.sign_rows[phase] for plane in planes]), unit))
    return Weights(np.array(sizes, np.float32), np.array(signs, np.float32))


def code_weights(coder: Coder, usual: Weights, weights: Weights | None) -> Weights:
    """Code weights as changes from the usual ones."""
    flat = np.hstack(usual).astype(np.int64)
    changes = None if weights is None else (np.hstack(weights) - flat).astype(np.int64).ravel()
    if code_fields(coder, 1, 1, None if changes is None else int(changes.any()))[0]:
        flat += code_small(coder, Tables.of_magnitudes(), flat.size, changes).reshape(flat.shape)
    if np.abs(flat).max() > LARGEST_WEIGHT:
        raise ValueError("a weight is out of range")
    return Weights(*np.hsplit(flat.astype(np.float32), [usual.sizes.shape[1]]))


class PlaneCoder:
    """Codes planes one after another, with tables that adapt over all of them."""

    def __init__(self, coder: Coder) -> None:
        self._coder = coder
        # One set of tables for each of the trellis's two quantisers.
        self._magnitudes = Tables.of_magnitudes(2)
        self._signs = Tables.of_bits(2 * SIGN_CLASSES)

    def _code_sizes(self, classes: Array, states: Array | None, values: Array | None) -> Array:
        sizes = None if values is None else np.abs(values).astype(np.int64)
        if states is None:
            return code_magnitudes(
                self._coder,
                self._magnitudes,
                classes.ravel(),
                None if sizes is None else sizes.ravel(),
            ).reshape(classes.shape)
        odd = states & 1
        given = None if sizes is None else (sizes.ravel() + 1) >> 1
        indices = code_magnitudes(
            self._coder, self._magnitudes, (classes + odd * np.uint8(CLASSES)).ravel(), given
        ).reshape(classes.shape)
        states[...] = NEXT_STATE.take(2 * states + (indices.astype(np.uint8) & 1))
        return np.asarray(np.maximum(2 * indices - odd, 0))

    def code(
        self,
        source: Predictor | Predicted,
        planes: Array,
        sizes: Sequence[tuple[int, int]],
        states: Array | None = None,
    ) -> None:
        """Write planes that were predicted, or read them with a predictor. Each has its own size.

        `states` has the trellis's state in each 2 x 2 block, and is advanced.
        """
        is_known = isinstance(source, Predicted)
        for index, (row, column) in enumerate(PHASES):
            phase = planes[:, row::2, column::2]
            classes, signs = (
                source.predict()[2:]
                if isinstance(source, Predictor)
                else (source.classes[index], source.signs[index])
            )
            found = np.zeros(phase.shape, np.int64)
            for plane, (rows, columns) in enumerate(sizes):
                inside = np.s_[: (rows + 1 - row) // 2, : (columns + 1 - column) // 2]
                found[plane][inside] = self._code_sizes(
                    classes.reshape(phase.shape)[plane][inside],
                    None if states is None else states[inside],
                    phase[plane][inside] if is_known else None,
                )
            places = np.flatnonzero(found)
            magnitudes, expected = found.take(places), signs.take(places)
            is_large = magnitudes >> SHIFTS.take(classes.take(places)) > (
                1 if states is None else 2
            )
            flipped = (phase.ravel().take(places) < 0) != (expected < 0) if is_known else None
            flipped = code_symbols(
                self._coder,
                self._signs,
                (2 * np.abs(expected) - 2 + is_large).view(np.uint8),
                flipped,
            )
            if isinstance(source, Predictor):
                found.ravel()[places] = np.where(
                    (flipped != 0) != (expected < 0), -magnitudes, magnitudes
                )
                phase[...] = found
                source.learn(phase)
