import numpy as np
import pytest

from talgebra_cli.tucker import grams as grams_module
from talgebra_cli.tucker import lags
from talgebra_cli.tucker.filters import Filter
from talgebra_cli.tucker.grams import Grams


@pytest.mark.parametrize("seed", range(60))
def test_a_gram_matrix_is_that_of_the_filtered_array(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    # Many small blocks, so that filters and lags reach across their ends.
    monkeypatch.setattr(lags, "_BLOCK_VALUES", 16)
    monkeypatch.setattr(grams_module, "_BORDER_VALUES", 8)
    monkeypatch.setattr(lags, "_BLOCK_POSITIONS", 2)
    shape = (*generator.choice([1, 2, 5, 23, 37], 2), *generator.integers(1, 5, seed % 3))
    order = generator.permutation(len(shape))
    data = generator.standard_normal([shape[axis] for axis in order]).transpose(np.argsort(order))
    grams, lengths = Grams(data), generator.integers(1, 5, 2)
    for _ in range(4):
        filters, filtered = {}, data
        for mode, length in enumerate(lengths):
            taps = generator.standard_normal(length)
            if generator.random() < 0.5:
                taps = taps + 1j * generator.standard_normal(length)
            filters[mode] = Filter(taps, generator.integers(length))
            filtered = filters[mode].apply(filtered, mode)
        for kept in [(), *((mode,) for mode in range(len(shape))), tuple(range(1, len(shape)))]:
            size = int(np.prod([shape[mode] for mode in kept]))
            rows = np.moveaxis(filtered, kept, range(len(kept))).reshape(size, -1)
            expected, vectors = rows @ rows.conj().T, generator.standard_normal((size, 2))
            np.testing.assert_allclose(grams.of(kept, filters), expected, atol=1e-9)
            conjugates = {mode: filters[mode].conjugate() for mode in filters}
            apply, trace = grams.operator(kept, conjugates)
            np.testing.assert_allclose(apply(vectors), expected.conj() @ vectors, atol=1e-9)
            assert trace == pytest.approx(np.trace(expected).real, abs=1e-9)
