import itertools

import numpy as np
import pytest

from talgebra_cli import approximate
from talgebra_cli.engine import svd
from talgebra_cli.tucker import planes
from talgebra_cli.tucker.products import zeros_in_order
from tests import literal, scenes


def _complex(generator, shape):
    return generator.standard_normal(shape) + 1j * generator.standard_normal(shape)


@pytest.fixture
def used(monkeypatch):
    """Planes take every size. Lists how many real planes each use had."""
    monkeypatch.setattr(planes, "_LEAST_PLANES", 1)
    monkeypatch.setattr(planes, "_LEAST_WORK", 0)
    monkeypatch.setattr(planes, "_SUMS", -100)
    counts, core = [], planes.Planes.core

    def counted(self):
        counts.append(self._real)
        return core(self)

    monkeypatch.setattr(planes.Planes, "core", counted)
    return counts


@pytest.mark.parametrize("real", [0, 2, 4])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_planes_give_the_mode_products(order, real):
    generator, shape = np.random.default_rng(0), (9, 7, 6)
    cube = zeros_in_order(shape, np.dtype(float), order)
    cube[...] = before = generator.standard_normal(shape)
    factors = {mode: _complex(generator, (size, 4)) for mode, size in enumerate(shape)}
    factors[order[1]].imag[:, :real] = 0
    expected = np.einsum("abc,ai,bj,ck->ijk", cube, *(f.conj() for f in factors.values()))
    np.testing.assert_allclose(planes.Planes(cube, factors).core(), expected, atol=1e-11)

    core = _complex(generator, (4, 4, 4))
    planes.Planes(cube, factors).add(core)
    expected = before + np.einsum("ijk,ai,bj,ck->abc", core, *factors.values()).real
    np.testing.assert_allclose(cube, expected, atol=1e-11)


@pytest.mark.usefixtures("used")
@pytest.mark.parametrize("imaginary", [0, 1e-9, 1])
@pytest.mark.parametrize("count", [5, 6, 8])
def test_real_vectors_keep_the_span(count, imaginary):
    generator = np.random.default_rng(0)
    values = _complex(generator, (9, count))
    factor = np.linalg.qr(values.real + 1j * imaginary * values.imag).Q
    found = planes.with_real_vectors(np.zeros((9, 9, 9)), dict.fromkeys(range(3), factor), ())[1]
    assert not found.imag[:, : 2 * count - 9].any()
    np.testing.assert_allclose(found @ found.conj().T, factor @ factor.conj().T, atol=1e-12)


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize(("bands", "real"), [(3, 0), (6, 4)])
@pytest.mark.parametrize("readout", ["mean", "pixel"])
def test_thosvd_by_planes_is_the_papers(readout, bands, real, is_single, used, monkeypatch):
    if is_single:
        monkeypatch.setattr(svd, "_LEAST_SINGLE_SAMPLES", 0)
    image, ranks = scenes.cube((30, 26, 8)).astype(float), (9, 8, bands)
    result = approximate(image, ranks, readout=readout, peak=1)
    assert used == [real] * 4
    assert result.solver == ("dense" if is_single else "exact")
    expected = literal.vertical(image, ranks, (3, 3), "inception", "fourier", readout)
    np.testing.assert_allclose(result.image, expected.picture, atol=1e-4 if is_single else 1e-9)
    assert result.psnr_lifted_db == pytest.approx(-20 * np.log10(expected.lifted_rmse), abs=1e-3)
