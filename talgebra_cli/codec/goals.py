"""What a block is to achieve.

Limits, errors, sizes and steps span many orders of magnitude, so goals, forecasts and searches
hold their base-2 logarithms, under names that start with `log_`. A `log_step` is that of a step in
the samples' own units, so that blocks with different ranges can share it.
"""

import enum
from typing import NamedTuple


class Measure(enum.Enum):
    """What a search holds to a limit."""

    # The sum of the squared errors, in the samples' units squared. It rises with the step.
    ERROR = enum.auto()
    # The bytes. They fall as the step rises.
    SIZE = enum.auto()


class ErrorBound(NamedTuple):
    """No sample may move by more than this, in the samples' units. 0 is lossless."""

    max_error: float


class Budget(NamedTuple):
    """A limit on the squared error or on the bytes, which a block should just keep."""

    measure: Measure
    log_limit: float


class SharedStep(NamedTuple):
    """One quality for many blocks: each one's budget is what it has at a step, times a factor.

    For `Measure.ERROR` that is its forecast error, and for `Measure.SIZE` its real size.
    """

    measure: Measure
    log_step: float
    log_factor: float


Goal = ErrorBound | Budget | SharedStep

# Every bit of every sample comes back.
LOSSLESS = ErrorBound(max_error=0)
