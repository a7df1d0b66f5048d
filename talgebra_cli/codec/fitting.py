"""Fit the weights of the context models in `contexts.py` to a block's own values.

Each of the four phases has a *size model*, which predicts magnitudes, and a *sign model*. An
*example* is one value with its features, as `planes.predict_known` samples them. An *index* is the
number that is coded for a value: about half its magnitude under the trellis, else all of it.

The weights are stored in the block, so every constant here is the encoder's choice: any value
gives a valid file.
"""

from collections.abc import Sequence

import numpy as np

from talgebra_cli.arrays import Array
from talgebra_cli.codec.contexts import MAX_WEIGHT, PHASES, UNIT, Weights
from talgebra_cli.codec.entropy import CLASSES_PER_OCTAVE, UNIT_CLASS
from talgebra_cli.codec.planes import Predicted

# About how many examples each phase's size model is fitted to. Empirical.
_EXAMPLES_PER_PHASE = 12_000
# With fewer sign examples (values that are not zero) in all phases together, neither model is
# fitted: storing the weights would cost more than they save. Empirical.
_MIN_SIGN_EXAMPLES = 600

# The size model's rounds of iteratively reweighted least squares. Empirical.
_IRLS_ROUNDS = 4
# The ridge penalty that draws its weights towards those that it starts from. Empirical.
_SIZE_RIDGE = 0.02
# The least natural logarithm of an expected magnitude, which keeps ratios finite. Empirical.
_MIN_LOG_MEAN = -12
# The greatest, which keeps the exponential finite. Empirical.
_MAX_LOG_MEAN = 16
# So that outliers do not pull the fit, a magnitude's excess over its expectation is clipped at this
# multiple of the expectation...
_OUTLIER_FACTOR = 6
# ...plus this many indices. Both are empirical.
_OUTLIER_OFFSET = 2

# The ridge penalty that draws the sign model's weights towards zero. Empirical.
_SIGN_RIDGE = 20
# A sign example is divided by its expected magnitude plus this many indices. Empirical.
_SIGN_SCALE_FLOOR = 0.5
# After that division, a value counts as at most this large. Empirical.
_MAX_SCALED_VALUE = 2
# The sign model's output for an expected index of 1. It sets the strengths' scale. Empirical.
_SIGN_OUTPUT_UNIT = 2 * UNIT


def example_stride(value_count: int) -> int:
    """The stride at which to sample so many values: odd, so it takes even and odd columns alike."""
    return (value_count // (len(PHASES) * _EXAMPLES_PER_PHASE)) | 1


def _rounded(weights: Array, hessian: Array) -> Array:
    """Round weights to integers with error feedback.

    After each is rounded, the later ones move to the optimum of the quadratic loss with this
    Hessian, given those that are fixed. Correlated features make that better than plain rounding.
    """
    weights = weights.copy()
    inverse = np.linalg.inv(hessian)
    for index in range(len(weights)):
        integer = np.clip(np.rint(weights[index]), -MAX_WEIGHT, MAX_WEIGHT)
        weights -= inverse[index] / inverse[index, index] * (weights[index] - integer)
        weights[index] = integer
        # The Schur complement is the inverse Hessian of the weights that are still free.
        inverse = inverse - np.outer(inverse[index], inverse[index]) / inverse[index, index]
        inverse[index, index] = 1
    return np.rint(weights)


def _fit_size_weights(examples: Array, start: Array, index_size: int) -> Array:
    """Geometric regression with a log link, by iteratively reweighted least squares (IRLS).

    `examples` is one phase's `Predicted.size_examples`, as (features + 1, examples). Each index is
    taken to follow a geometric law of mean m = exp(weights @ features). The log-likelihood's slope
    in log m is then (index - m) / (1 + m). The ridge penalty draws the weights towards `start`.
    """
    # Scaled so that weights @ features is the natural logarithm of the expected magnitude.
    features = examples[:-1] * np.float32(np.log(2) / UNIT**2)
    magnitudes = np.abs(examples[-1]) / index_size
    weights = start.astype(np.float64)
    ridge = np.eye(len(start)) * _SIZE_RIDGE
    for _ in range(_IRLS_ROUNDS):
        log_means = weights.astype(np.float32) @ features
        means = np.exp(log_means.clip(_MIN_LOG_MEAN, _MAX_LOG_MEAN))
        # The geometric law's Fisher information on the logarithm of its mean.
        information = means / (1 + means)
        residuals = np.minimum(magnitudes / means - 1, _OUTLIER_FACTOR + _OUTLIER_OFFSET / means)
        hessian = (features * information) @ features.T + ridge
        gradient = features @ (information * residuals) - ridge @ (weights - start)
        update = np.linalg.solve(hessian, gradient)
        # A full update from a poor start can overshoot, so the log means move by at most 1 (RMS).
        rms_change = np.sqrt(np.average((update @ features) ** 2, weights=information))
        weights += update / max(1, rms_change)
    return _rounded(weights, hessian)


def _fit_sign_weights(examples: Array, index_size: int) -> Array:
    """Ridge regression of values on their sign features, each relative to its expected size.

    `examples` is one phase's `Predicted.sign_examples`, as (features + 2, examples).
    """
    classes = examples[-2].astype(np.float64)
    expected_indices = 2 ** ((classes - UNIT_CLASS) / CLASSES_PER_OCTAVE)
    scales = index_size * (_SIGN_SCALE_FLOOR + expected_indices)
    features = examples[:-2] / scales
    values = np.clip(examples[-1] / scales, -_MAX_SCALED_VALUE, _MAX_SCALED_VALUE)
    hessian = features @ features.T + _SIGN_RIDGE * np.eye(len(features))
    coefficients = np.linalg.solve(hessian, features @ values)
    return _rounded(_SIGN_OUTPUT_UNIT / index_size * coefficients, hessian)


def fitted_weights(predictions: Sequence[Predicted], start: Weights, *, index_size: int) -> Weights:
    """The weights that suit the examples in these predictions; `start` if those are too few.

    A value is about `index_size` times the index that codes it: 2 under the trellis, else 1.
    """
    sign_example_count = sum(
        examples.shape[1] for predicted in predictions for examples in predicted.sign_examples
    )
    if sign_example_count < _MIN_SIGN_EXAMPLES:
        return start
    size_weights = []
    sign_weights = []
    for phase, phase_start in enumerate(start.sizes):
        size_examples = np.hstack([predicted.size_examples[phase] for predicted in predictions])
        if size_examples.size:
            size_weights.append(_fit_size_weights(size_examples, phase_start, index_size))
        else:
            size_weights.append(phase_start)
        sign_examples = np.hstack([predicted.sign_examples[phase] for predicted in predictions])
        sign_weights.append(_fit_sign_weights(sign_examples, index_size))
    return Weights(np.array(size_weights, np.float32), np.array(sign_weights, np.float32))
