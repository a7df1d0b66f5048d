"""Where an image lies in a file of variables."""

from collections.abc import Sequence
from typing import NamedTuple

from talgebra_cli.images.header import Header


class Layout(NamedTuple):
    """The variables that make up an image, and how to turn them into its bands."""

    # The variables' paths, in the order of their bands.
    names: Sequence[str]
    # The permutation of each one's axes to rows, columns, and then the bands' axes.
    order: Sequence[int]
    header: Header
    notes: Sequence[str] = ()
    # Whether the rows, and each variable's bands, are stored last first.
    flips_rows: bool = False
    flips_bands: bool = False
