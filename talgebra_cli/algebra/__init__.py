"""The paper's t-algebra over numpy arrays. docs/python.md teaches it by example."""

from talgebra_cli.algebra.decompositions import canonical_svd, thooi, thosvd, tsvd
from talgebra_cli.algebra.gtensors import fold, mode_dot, unfold
from talgebra_cli.algebra.lifting import lift, unlift
from talgebra_cli.algebra.tarray import TArray, idempotents, identity, zeros

__all__ = [
    "TArray",
    "canonical_svd",
    "fold",
    "idempotents",
    "identity",
    "lift",
    "mode_dot",
    "thooi",
    "thosvd",
    "tsvd",
    "unfold",
    "unlift",
    "zeros",
]
