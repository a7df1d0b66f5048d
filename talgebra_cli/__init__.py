"""Low-rank approximation of images by HOSVD, THOSVD and THOOI (arXiv 2202.00450)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from talgebra_cli.version import __version__

if TYPE_CHECKING:
    from talgebra_cli.api.approximation import Result, approximate
    from talgebra_cli.api.compression import compress, decompress
    from talgebra_cli.api.files import Image, read, write
    from talgebra_cli.api.restoring import Denoised, Filled, denoise, fill
    from talgebra_cli.api.sets import PcaResult, pca

__all__ = [
    "Denoised",
    "Filled",
    "Image",
    "PcaResult",
    "Result",
    "__version__",
    "approximate",
    "compress",
    "decompress",
    "denoise",
    "fill",
    "pca",
    "read",
    "write",
]


def __getattr__(name: str) -> Any:
    # On demand, so that `thosvd --help` imports no numpy.
    if name in __all__:
        for module_name in ("approximation", "files", "sets", "compression", "restoring"):
            module = import_module(f"talgebra_cli.api.{module_name}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
