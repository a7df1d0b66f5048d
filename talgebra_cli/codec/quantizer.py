"""The encoder's side of the lossy layer: the best layer for an image at any step."""

import functools
from collections.abc import Callable

import numpy as np

from talgebra_cli.arrays import Array, spans
from talgebra_cli.codec import bands, trellis, wavelet
from talgebra_cli.codec.contexts import PHASES, SIGN_CLASSES
from talgebra_cli.codec.entropy import CLASSES, ESCAPE, SHIFTS, SYMBOLS, UNIT_CLASS, Coder, Tables
from talgebra_cli.codec.integers import mean_code
from talgebra_cli.codec.lossy import LOW_STEP, Layer, code_layer, synthesize
from talgebra_cli.codec.planes import Predicted, fit_stride, fitted_weights, predicted
from talgebra_cli.codec.refinement import FEATURES, Refinement
from talgebra_cli.codec.subbands import USUAL_WEIGHTS, Level, context_of
from talgebra_cli.runtime import parallel

# Coefficients in steps stay whole in float32, and a picture's sums in float64.
_FINEST_STEP, _MOST_STEPS = 2.0**-18, 2.0**23
# The factor and the choice of planes hold while the step moves by less than this factor.
_DRIFT = 1.3
_PRICED_INDICES = 48
_VALUES_AT_ONCE, _LEAST_PATHS = 2**19, 512

Predictions = dict[tuple[int, int], Predicted]


def _rates(levels: list[Level], predictions: Predictions) -> trellis.Rates:
    """Prices from how often each magnitude came up in each class.

    The two quantisers are taken to share one law of coefficients, and to be in use as often as
    even and odd magnitudes are.
    """
    zeros, counts = np.zeros(CLASSES), np.zeros((2, CLASSES, SYMBOLS))
    for (index, k), prediction in predictions.items():
        planes = levels[index].values[k, levels[index].means[k] > 0]
        sizes = np.abs(np.stack([planes[:, r::2, c::2] for r, c in PHASES])).ravel()
        places = np.flatnonzero(sizes)
        classes, found = (
            prediction.classes.take(places).astype(np.intp),
            sizes.take(places).astype(np.intp),
        )
        zeros += np.bincount(prediction.classes.ravel(), minlength=CLASSES) - np.bincount(
            classes, minlength=CLASSES
        )
        symbols = np.minimum((found + 1) >> 1 >> SHIFTS[classes], ESCAPE)
        counts += np.bincount(
            ((found & 1) * CLASSES + classes) * SYMBOLS + symbols, minlength=counts.size
        ).reshape(counts.shape)
    prior = Tables.of_magnitudes().counts / 1024
    odd = np.interp(
        np.arange(CLASSES), (UNIT_CLASS - 21, UNIT_CLASS - 6, UNIT_CLASS + 3), (0.05, 0.25, 0.36)
    )
    counts[:, :, 0] += zeros * np.array([1 - odd, odd])
    counts += prior
    symbols = np.minimum(np.arange(_PRICED_INDICES) >> SHIFTS[:, None], ESCAPE)
    bits = SHIFTS[:, None] - np.log2(
        np.take_along_axis(counts / counts.sum(axis=2, keepdims=True), symbols[None], 2)
    )
    bits += (symbols == ESCAPE) * 8
    agreement = 1 / (1 + np.exp(-(np.r_[0 : SIGN_CLASSES + 1, -SIGN_CLASSES:0] ** 3) / 180.0))
    return trellis.Rates(
        *(
            np.float32(trellis.BIT_PRICE) * part.astype(np.float32)
            for part in (bits, -np.log2(agreement))
        )
    )


class Quantizer:
    """Quantises one image, and learns from each layer how to make the next."""

    def __init__(self, image: Array) -> None:
        """`image` is float32, from 0 to 1."""
        self._shape = image.shape
        self._principal = bands.principal_components(image)
        self.histogram = bands.Histogram.of(self._principal)
        largest = bands.BIN_SIZES[np.flatnonzero(self.histogram.counts.sum(axis=0)).max()]
        self.finest_step = max(_FINEST_STEP, largest * 1.2 * np.sqrt(image.shape[2]) / _MOST_STEPS)
        self._chosen_at, self._is_held, self._weights = 0.0, False, USUAL_WEIGHTS

    def _levels(self, planes: list[Array], coded: list[Array]) -> list[Level]:
        levels: list[Level] = []
        sizes = wavelet.level_sizes((self._shape[0], self._shape[1]))
        for size, values, is_coded in reversed(list(zip(sizes, planes, coded, strict=False))):
            level = Level(
                size, values, is_coded.astype(np.int64), levels[0] if levels else None, []
            )
            for k, o in np.argwhere(is_coded):
                level.means[k, o] = max(
                    mean_code(values[k, o], np.prod(wavelet.subband_sizes(size)[o])), 1
                )
            levels.insert(0, level)
        return levels

    def _predict(self, levels: list[Level], *, keeps_rows: bool) -> Predictions:
        places = [(index, k) for index, level in enumerate(levels) for k, _ in level.coded()]
        if not places:
            return {}
        count = sum(level.values[0, 0].size * np.count_nonzero(level.means) for level in levels)
        stride = fit_stride(int(count)) if keeps_rows else 0
        # The running means are made in order, before the threads want them.
        for level in levels:
            level.earlier_than(len(level.values) - 1)

        def predict(place: tuple[int, int]) -> Predicted:
            level, k = levels[place[0]], place[1]
            o = np.flatnonzero(level.means[k])
            return predicted(context_of(level, k, o), self._weights, level.values[k, o], stride)

        return dict(zip(places, parallel.run(predict, places), strict=True))

    def _learn(self, levels: list[Level]) -> None:
        """Take classes and prices from quantised levels, and fit the weights to them."""
        self._predictions = self._predict(levels, keeps_rows=True)
        self._rates = _rates(levels, self._predictions)
        self._weights = fitted_weights(list(self._predictions.values()), self._weights, 2)

    def _choose(self, step: float) -> None:
        """Choose the components and planes for steps near this one, starting from rounding."""
        self._chosen_at, self._weights = step, USUAL_WEIGHTS
        count = self.histogram.worthwhile(step)
        self._components, self._factor, self._fineness = bands.quantized(
            self._principal, count, step
        )
        planes, self._coded = [], []
        for level in self._components.details:
            sizes = np.abs(level) / np.float32(step)
            gains = np.maximum(sizes * sizes - bands.WORTHWHILE, 0).sum(axis=(2, 3))
            self._coded.append(gains > 8)
            sizes = (
                np.floor(sizes + np.float32(0.5)) * (sizes > 1.3) * self._coded[-1][..., None, None]
            )
            planes.append(np.copysign(sizes, level))
        self._learn(self._levels(planes, self._coded))

    def hold(self, step: float) -> None:
        """Keep this step's components and planes at all steps, so that nothing jumps."""
        self._choose(max(step, self.finest_step))
        self._is_held = True

    def _search(self, index: int, step: float) -> Array:
        """One level's coefficients in whole steps."""
        exact, is_coded = self._components.details[index], self._coded[index]
        found = np.zeros_like(exact)
        if not is_coded.any():
            return found
        sizes = wavelet.subband_sizes(wavelet.level_sizes((self._shape[0], self._shape[1]))[index])
        largest = functools.reduce(
            np.maximum, (np.abs(exact[k, o]) for k, o in np.argwhere(is_coded))
        )
        # A path with nothing above one step stays at zero.
        paths = np.flatnonzero(
            np.max([largest[r::2, c::2] for r, c in PHASES], axis=0) > 1.1 * step
        )
        components, columns = np.flatnonzero(is_coded.any(axis=1)).tolist(), exact.shape[3]
        stages = [
            (k, phase, o)
            for k in components
            for phase in range(len(PHASES))
            for o in np.flatnonzero(is_coded[k]).tolist()
        ]
        starts = np.array(
            [
                (3 * k + o) * exact[0, 0].size + PHASES[p][0] * columns + PHASES[p][1]
                for k, p, o in stages
            ]
        )

        def search(span: slice) -> None:
            rows, across = np.divmod(paths[span], columns // 2)
            places = starts[:, None] + 2 * (rows * columns + across)
            masks = [
                [(2 * rows + r < size[0]) & (2 * across + c < size[1]) for size in sizes]
                for r, c in PHASES
            ]
            insides = [[None if mask.all() else mask for mask in each] for each in masks]
            known = [self._predictions[index, k] for k in components]
            classes, signs = (
                np.concatenate([a.take(paths[span], axis=2).reshape(-1, len(rows)) for a in arrays])
                for arrays in ([each.classes for each in known], [each.signs for each in known])
            )
            values = exact.take(places) / np.float32(step)
            found.ravel()[places] = trellis.quantize(
                values, classes, signs, [insides[p][o] for _, p, o in stages], self._rates
            )

        parallel.run(search, spans(len(paths), max(_VALUES_AT_ONCE // len(stages), _LEAST_PATHS)))
        return found

    def layer(self, step: float, deliver: Callable[[slice, Array], None]) -> Layer:
        """Quantise at a step, and hand over the picture as `synthesize` does."""
        step = float(np.float32(max(step, self.finest_step, self._is_held * self._chosen_at / 16)))
        if not (self._is_held or self._chosen_at / _DRIFT < step < self._chosen_at * _DRIFT):
            self._choose(step)
        details = self._components.details
        planes = parallel.run(lambda index: self._search(index, step), range(len(details)))
        levels = self._levels(planes, self._coded)
        refinement = Refinement(levels)
        fineness = min(
            max(round(np.log2(self._shape[0] * self._shape[1] / LOW_STEP**2)), 0),
            bands.MOST_FINENESS,
        )
        means = np.rint(self._components.means / step * bands.divisor(np.array(fineness)))
        layer = Layer(
            self._shape,
            step,
            np.column_stack([means, self._factor]).astype(np.int64),
            np.append(fineness, self._fineness),
            np.rint(self._components.low / (LOW_STEP * step)).astype(np.int64),
            levels,
            self._weights,
            refinement.fit(details, step) if levels else np.zeros(FEATURES, np.float32),
        )
        synthesize(layer, deliver, refinement)
        return layer

    def write(self, coder: Coder, layer: Layer) -> None:
        self._weights = layer.weights
        code_layer(coder, self._shape, layer, self._predict(layer.levels, keeps_rows=False))
