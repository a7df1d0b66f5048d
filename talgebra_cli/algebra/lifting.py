"""The pixel neighbourhood strategy: Section IV of Liao et al., arXiv 2202.00450.

These functions form the lifted array in full. The command's engine gets by without forming it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from talgebra_cli.algebra.tarray import TArray, require_tarrays
from talgebra_cli.algebra.transforms import TransformSpec
from talgebra_cli.arrays import Array, Shape
from talgebra_cli.errors import UsageError

Index = tuple[int | slice, ...]


def _anchor_entry(nbhd: Sequence[int], anchor: str, image_shape: Shape) -> tuple[int, ...]:
    """The index, within a t-scalar, of the entry that holds the pixel itself. Checks all three."""
    if anchor not in ("inception", "center"):
        raise UsageError(f"unknown anchor '{anchor}'; choose inception or center")
    if len(nbhd) % 2 or min(nbhd, default=1) < 1 or len(image_shape) < 2:
        raise UsageError(
            "lifting needs two or more modes, and a window such as (3, 3) or (3, 3, 3, 3)"
        )
    return tuple(size // 2 if anchor == "center" else 0 for size in nbhd)


def _shifted_copies(
    nbhd: Sequence[int], anchor_entry: Sequence[int], image_shape: Shape
) -> Iterator[tuple[Index, Index]]:
    """For each t-scalar entry, the indices for ``lifted[lifted_index] = image[image_index]``.

    One entry of all the t-scalars is a copy of the image, shifted by that entry's offset from the
    anchor. The indices leave out what is shifted beyond the border.
    """
    for entry in np.ndindex(*nbhd):
        lifted_spans = []
        image_spans = []
        for axis in (0, 1):
            # The t-scalar's axes alternate between rows and columns, and nested shifts add up.
            shift = sum(entry[axis::2]) - sum(anchor_entry[axis::2])
            size = image_shape[axis]
            lifted_spans.append(slice(max(-shift, 0), max(size - shift, 0)))
            image_spans.append(slice(max(shift, 0), max(size + shift, 0)))
        yield (*entry, *lifted_spans), tuple(image_spans)


def lift(
    image: ArrayLike,
    nbhd: Sequence[int] = (3, 3),
    *,
    anchor: str = "inception",
    transform: TransformSpec = "fourier",
) -> TArray:
    """Replace each sample by its neighbourhood in the first two modes, with zeros outside.

    This is the neighbourhood strategy of Liao et al., arXiv 2202.00450, Section IV.

    Parameters
    ----------
    image : array_like
        Rows x columns, with any further modes.
    nbhd : sequence of int
        The neighbourhood's rows and columns. Each further pair lifts again, so (3, 3, 3, 3) takes
        neighbourhoods of neighbourhoods.
    anchor : {"inception", "center"}
        Where a pixel lies in its neighbourhood: at the top left, as in the paper's experiments, or
        in the middle.
    transform : {"fourier", "cosine"} or sequence of matrices
        The spectral transform, as for `TArray`.

    Returns
    -------
    TArray
        An array of the image's shape, over t-scalars of shape `nbhd`.

    Examples
    --------
    >>> lifted = lift([[1, 2, 3], [4, 5, 6]], (2, 2))
    >>> lifted
    <TArray of shape (2, 3) over t-scalars of shape (2, 2)>
    >>> lifted[0, 2].entries
    array([[3., 0.],
           [6., 0.]])
    """
    if isinstance(image, TArray):
        raise UsageError("lift takes a plain image, and this one is a TArray already")
    samples = np.asarray(image)
    anchor_entry = _anchor_entry(nbhd, anchor, samples.shape)
    lifted = np.zeros((*nbhd, *samples.shape), samples.dtype)
    for lifted_index, image_index in _shifted_copies(nbhd, anchor_entry, samples.shape):
        lifted[lifted_index] = samples[image_index]
    return TArray(lifted, len(nbhd), transform)


def unlift(lifted: TArray, *, anchor: str = "inception", readout: str = "mean") -> Array:
    """Read an image out of a lifted array: the inverse of `lift`.

    Lifting (Liao et al., arXiv 2202.00450, Section IV) copies each sample into several t-scalars.
    In an approximation those copies differ, and `readout` says how to make one sample of them.

    Parameters
    ----------
    lifted : TArray
        A lifted image, or an approximation of one.
    anchor : {"inception", "center"}
        The anchor that it was lifted with.
    readout : {"mean", "pixel"}
        The mean of all of a sample's copies, or the anchor entry of the sample's own t-scalar.

    Returns
    -------
    ndarray
        The image, of shape ``lifted.shape``.

    Examples
    --------
    >>> unlift(lift([[1, 2, 3], [4, 5, 6]]))
    array([[1., 2., 3.],
           [4., 5., 6.]])
    """
    require_tarrays(lifted)
    anchor_entry = _anchor_entry(lifted.tscalar_shape, anchor, lifted.shape)
    if readout == "pixel":
        return np.array(lifted.entries[anchor_entry])
    if readout != "mean":
        raise UsageError(f"unknown readout '{readout}'; choose mean or pixel")
    totals = np.zeros(lifted.shape, lifted.entries.dtype)
    counts = np.zeros(lifted.shape)
    for lifted_index, image_index in _shifted_copies(
        lifted.tscalar_shape, anchor_entry, lifted.shape
    ):
        totals[image_index] += lifted.entries[lifted_index]
        counts[image_index] += 1
    return totals / counts
