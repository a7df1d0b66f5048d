"""The paper's objects as a library: t-scalars, t-matrices, g-tensors and their decompositions.

The paper is Liao et al., arXiv 2202.00450. Equation and section numbers in this package are its
own, but indices and modes count from 0 here. docs/python.md teaches the library by example.

The `thosvd` command does not run these decompositions. It runs `talgebra_cli.engine.thosvd`
instead, which never forms the lifted array. Here that array is formed in full, so an image with
3 x 3 neighbourhoods takes nine times the samples.

The modules, in the paper's order:

- `transforms`: the spectral transform that defines a t-algebra (equations 8 to 11).
- `tarray`: `TArray`, with its products, norms and ranks (Section III).
- `lifting`: the pixel neighbourhood strategy (Section IV).
- `gtensors`: unfolding and the mode product (Section V-A).
- `decompositions`: THOSVD (equation 37), THOOI (Algorithm 1) and TSVD (the appendix).
"""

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
