"""Learning a PCA model from a set of images, for `thosvd pca` and `talgebra_cli.pca` alike."""

from collections.abc import Callable
from typing import NamedTuple

from talgebra_cli.arrays import Array
from talgebra_cli.engine.approximation import Approximation
from talgebra_cli.engine.centred import Centred, Samples, mean_image
from talgebra_cli.engine.kinds import Kind
from talgebra_cli.engine.pca import Model, learn, set_criterion
from talgebra_cli.engine.ranks.goals import Target
from talgebra_cli.engine.ranks.request import RankRequest
from talgebra_cli.engine.settings import Settings
from talgebra_cli.runtime.progress import Progress, silent


class Learned(NamedTuple):
    """A model, with the centred set that it is to project and the mean that was subtracted."""

    model: Model
    # (rows, columns, bands, images), with its holes filled.
    centred: Samples
    # (rows, columns, bands, 1), in float64.
    mean: Array


def learn_from_set(
    samples: Array,
    valid: Array | None,
    kind: Kind,
    settings: Settings,
    request: RankRequest,
    *,
    peak: float,
    measure_rmse: Callable[[Learned], float],
    is_rounded: bool = False,
    progress: Progress = silent,
) -> Learned:
    """Subtract a set's mean image, and learn bases at the ranks, ratio or PSNR of `request`.

    `samples` and `valid` are (rows, columns, bands, images); `valid` is None if all samples are.
    `peak`, `measure_rmse` and `is_rounded` serve a target PSNR alone. `measure_rmse` gives a trial
    model's error on the set as the caller will deliver it, in the samples' units, and
    `is_rounded` says whether that is in integers.
    """
    mean = mean_image(samples, valid)

    def measure_trial(trial: Approximation) -> float:
        return measure_rmse(Learned(Model.of(kind, trial), trial.lifted.array, mean))

    criterion = set_criterion(kind, request, samples.shape, settings)
    if criterion is None:
        criterion = Target(request.target_psnr or 0, peak, measure_trial, is_rounded=is_rounded)
    model, centred = learn(kind, Centred(samples, mean), valid, settings, criterion, progress)
    return Learned(model, centred, mean)
