"""Low-rank approximation of images by HOSVD, THOSVD and THOOI (arXiv 2202.00450)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from talgebra_cli.version import __version__

if TYPE_CHECKING:
    from talgebra_cli.api import (
        Denoised,
        Filled,
        Result,
        approximate,
        compress,
        decompress,
        denoise,
        fill,
    )

__all__ = [
    "Denoised",
    "Filled",
    "Result",
    "__version__",
    "approximate",
    "compress",
    "decompress",
    "denoise",
    "fill",
]


def __getattr__(name: str) -> Any:
    # On demand, so that `thosvd --help` imports no numpy.
    if name in __all__:
        return getattr(import_module("talgebra_cli.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
