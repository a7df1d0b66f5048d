"""The PCA family as rows of a table. A set has the modes rows, columns, bands and samples."""

from collections.abc import Sequence
from typing import NamedTuple

from talgebra_cli.axes import BAND_AXIS, SAMPLE_AXIS
from talgebra_cli.engine.ranks.request import Ranks, resolve_rank
from talgebra_cli.engine.settings import Settings
from talgebra_cli.errors import UsageError

# The modes of a set, as messages name them.
MODE_NAMES = ("rows", "columns", "bands", "samples")


class Kind(NamedTuple):
    """The modes that a member of the family truncates, and its names without and with t-scalars."""

    modes: tuple[int, ...]
    name: str
    generalized_name: str

    def paper_name(self, settings: Settings) -> str:
        """The name as the paper spells it, such as T-(2D)^2PCA-A-OP."""
        name = self.generalized_name if settings.nbhd or settings.is_horizontal else self.name
        if len(settings.nbhd) > 2:
            name += "-A"
        if settings.iterations:
            name += "-OP"
        return name

    def free_modes(self, shape: Sequence[int], settings: Settings) -> list[int]:
        """The modes that this kind truncates, less one band or bands that are the t-scalar."""
        has_bands = shape[BAND_AXIS] > 1 and not settings.is_horizontal
        return [mode for mode in self.modes if mode != BAND_AXIS or has_bands]

    def ranks(self, words: Sequence[str], shape: Sequence[int], settings: Settings) -> Ranks:
        """The ranks of all four modes, from one word for each mode that this kind truncates."""
        modes = self.free_modes(shape, settings)
        if len(words) not in (len(modes), len(self.modes)):
            raise UsageError(
                f"{self.name} takes one rank for each of: "
                f"{', '.join(MODE_NAMES[mode] for mode in modes)}; {len(words)} were given"
            )
        ranks = list(shape)
        for mode, word in zip(self.modes, words, strict=False):
            ranks[mode] = resolve_rank(word, shape[mode], MODE_NAMES[mode])
            if mode not in modes and ranks[mode] < shape[mode]:
                raise UsageError("tsvd keeps every band in its t-scalars; give two ranks")
        return tuple(ranks)


# By the name that --kind takes.
KINDS = {
    "pca": Kind((SAMPLE_AXIS,), "PCA", "TPCA"),
    "2dpca": Kind((1,), "2DPCA", "T-2DPCA"),
    "2d2pca": Kind((0, 1), "(2D)^2PCA", "T-(2D)^2PCA"),
    "mpca": Kind((0, 1, BAND_AXIS), "MPCA", "TMPCA"),
}
