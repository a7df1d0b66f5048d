"""The paper's identities, against facts that do not pass through the transform."""

import itertools

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from talgebra_cli import algebra, approximate
from talgebra_cli.algebra import TArray
from tests import literal, scenes


class Maker:
    def __init__(self, tscalar, kind, is_complex, seed):
        self.tscalar, self.is_complex = tscalar, is_complex
        self.generator = np.random.default_rng(seed)
        self.is_real = not is_complex and kind != "complex matrices"
        self.transform = kind
        if "matrices" in kind:
            turn = 1j if kind == "complex matrices" else 0
            self.transform = [3 * np.eye(n) + self.normal((n, n), turn) / n for n in tscalar]

    def normal(self, shape, turn):
        return self.generator.standard_normal(shape) + turn * self.generator.standard_normal(shape)

    def __call__(self, *shape):
        entries = self.normal((*self.tscalar, *shape), 1j if self.is_complex else 0)
        return TArray(entries, len(self.tscalar), self.transform)

    def identity(self, size=None):
        return algebra.identity(self.tscalar, size, self.transform)


makers = st.builds(
    Maker,
    st.sampled_from([(), (1,), (3,), (4,), (2, 3), (3, 2, 2)]),
    st.sampled_from(["fourier", "cosine", "real matrices", "complex matrices"]),
    st.booleans(),
    st.integers(0, 999),
)
quick = settings(max_examples=40)


def close(first, second):
    first, second = (x.entries if isinstance(x, TArray) else x for x in (first, second))
    np.testing.assert_allclose(first, second, atol=1e-9)


@quick
@given(st.sampled_from([(1, 1), (3, 3), (2, 5)]), st.integers(0, 99))
def test_the_fourier_product_is_circular_convolution(shape, seed):
    first, second = scenes.noise(shape, seed), scenes.noise(shape, seed + 1)
    expected = scipy.signal.convolve2d(first, second, boundary="wrap")[: shape[0], : shape[1]]
    close(TArray(first, 2) * TArray(second, 2), expected)
    close(algebra.identity(shape), np.eye(1, first.size).reshape(shape))
    close(TArray(first, 2).conj(), np.roll(first[::-1, ::-1], 1, (0, 1)))


@quick
@given(makers)
def test_t_scalars_form_a_commutative_algebra(make):
    x, y, z = make(), make(), make()
    close(x * y, y * x)
    close(x * (y + z), x * y + z * x)
    close(x * make.identity(), x)
    close(x * x.inverse(), make.identity())
    close(x - x, algebra.zeros(make.tscalar, (), make.transform))
    close(np.float64(2) * x, x + x)
    close(abs(x) * abs(x), x * x.conj())
    close(x.trace(), np.trace(x.matrix()))
    close((x * y).vector(), x.matrix() @ y.vector())


@quick
@given(makers)
def test_the_order_is_partial(make):
    x, y = make(), make()
    square = x * x.conj()
    assert square.is_nonnegative()
    assert not (-square).is_nonnegative()
    assert abs(x + y) <= abs(x) + abs(y)
    assert square + abs(y) >= square
    assert not (1j * square).is_nonnegative()
    first, *others = algebra.idempotents(make.tscalar, make.transform)
    assert not any(first <= other or other <= first for other in others)


@quick
@given(makers)
def test_idempotents_are_the_eigenvectors_and_sum_to_the_identity(make):
    x, idempotents = make(), algebra.idempotents(make.tscalar, make.transform)
    for value, idempotent in zip(x.eigenvalues().ravel(), idempotents, strict=True):
        close(x * idempotent, value * idempotent)
        close(idempotent * idempotent, idempotent)
        assert (idempotent.rank(), idempotent.norm()) == (1, pytest.approx(1))
    close(sum(idempotents[1:], idempotents[0]), make.identity())


@quick
@given(makers)
def test_the_matrix_representation_is_a_homomorphism(make):
    a, b, square, v = make(3, 5), make(5, 2), make(3, 3), make(5)
    close((a @ b).matrix(), a.matrix() @ b.matrix())
    close((a @ b)[2, 1], sum((a[2, k] * b[k, 1] for k in range(1, 5)), a[2, 0] * b[0, 1]))
    close((a @ v).vector(), a.matrix() @ v.vector())
    close(a.H.matrix(), a.matrix().conj().T)
    close(square.inverse().matrix(), np.linalg.inv(square.matrix()))
    close((b @ b.H).pinv().matrix(), np.linalg.pinv((b @ b.H).matrix(), 1e-10))
    close(a.norm(), np.linalg.norm(a.matrix()))
    close((a.t_norm() * a.t_norm()).trace(), a.norm() ** 2)
    assert (b @ b.H).rank() == np.linalg.matrix_rank((b @ b.H).matrix())
    close((b @ b.H).t_rank(), 2 * make.identity())


@quick
@given(makers, st.booleans(), st.sampled_from([(5, 3, 3), (3, 5, 3), (5, 4, 2)]))
def test_tsvd(make, full, sizes):
    rows, columns, rank = sizes
    matrix = make(rows, rank) @ make(rank, columns)
    u, s, v = algebra.tsvd(matrix, full_matrices=full)
    assert s.shape == ((rows, columns) if full else (min(rows, columns),) * 2)
    close(u @ s @ v.H, matrix)
    close(u.H @ u, make.identity(s.shape[0]))
    close(v.H @ v, make.identity(s.shape[1]))
    assert all(s[i, i] >= s[i + 1, i + 1] for i in range(min(s.shape) - 1))
    assert s.is_nonnegative()
    assert not (make.is_real and any(np.iscomplexobj(part.entries) for part in (u, s, v)))


@quick
@given(makers)
def test_the_canonical_svd_is_that_of_the_representation(make):
    matrix = make(3, 2)
    u, values, v = algebra.canonical_svd(matrix)
    close(values, np.linalg.svdvals(matrix.matrix()))
    terms = [u[:, [i]] @ v[:, [i]].H for i in range(len(values))]
    assert all((term.rank(), term.norm()) == (1, pytest.approx(1)) for term in terms)
    close(sum(value * term.entries for value, term in zip(values, terms, strict=True)), matrix)


def test_size_one_t_scalars_give_numpys_results():
    plain = scenes.noise((5, 3))
    matrix = TArray(plain[None])
    close((matrix.H @ matrix)[...], (plain.T @ plain)[None])
    close(matrix.pinv(), np.linalg.pinv(plain)[None])
    close(algebra.tsvd(matrix)[1], np.diag(np.linalg.svdvals(plain))[None])
    assert (matrix.rank(), matrix.norm()) == (3, pytest.approx(np.linalg.norm(plain)))


def test_unfolding_follows_the_papers_index_formula():
    tensor = TArray(scenes.noise((2, 3, 5, 7)))
    for i, j, k in itertools.product(range(3), range(5), range(7)):
        for mode, place in enumerate([(i, j + 5 * k), (j, i + 3 * k), (k, i + 3 * j)]):
            assert algebra.unfold(tensor, mode).entries[1][place] == tensor.entries[1, i, j, k]
    for mode in range(3):
        close(algebra.fold(algebra.unfold(tensor, mode), mode, tensor.shape), tensor)


def multiplied_out(core, factors):
    for mode, factor in enumerate(factors):
        core = algebra.mode_dot(core, factor, mode)
    return core


@quick
@given(makers, st.sampled_from([0, 2]))
def test_thosvd_and_thooi_equal_the_literal_ones(make, sweeps):
    tensor = make(5, 7, 3)
    core, factors = algebra.thooi(tensor, (3, 4, 2), iterations=sweeps, tolerance=0)
    expected, _ = literal.thosvd(tensor.entries, tensor.transform, (3, 4, 2), sweeps)
    close(multiplied_out(core, factors), expected)
    for factor in factors:
        close(factor.H @ factor, make.identity(factor.shape[1]))
    assert np.iscomplexobj(core.entries) != (make.is_real or not (make.tscalar or make.is_complex))
    close(multiplied_out(*algebra.thosvd(tensor)), tensor)


@pytest.mark.parametrize("nbhd", [(3, 3), (2, 9), (3, 2, 2, 3)])
@pytest.mark.parametrize("anchor", ["inception", "center"])
@pytest.mark.parametrize("readout", ["mean", "pixel"])
def test_lifting_by_hand_gives_the_engines_picture(nbhd, anchor, readout):
    image = scenes.noise((7, 5, 3))
    lifted = algebra.lift(image, nbhd, anchor=anchor)
    close(lifted, literal.lift(image, nbhd, anchor))
    close(algebra.unlift(lifted, anchor=anchor, readout=readout), image)
    picture = algebra.unlift(
        multiplied_out(*algebra.thosvd(lifted, (3, 2, 2))), anchor=anchor, readout=readout
    )
    close(picture, approximate(image, (3, 2, 2), nbhd=nbhd, anchor=anchor, readout=readout).image)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one algebra"):
        TArray([1, 2]) * TArray([1, 2], transform="cosine")
    with pytest.raises(ValueError, match="invertible"):
        TArray([1, 2], transform=[np.ones((2, 2))])
    with pytest.raises(ValueError, match="cannot multiply"):
        algebra.zeros((2,), (3, 5)) @ algebra.zeros((2,), (3, 5))
    with pytest.raises(np.linalg.LinAlgError, match="pinv"):
        TArray([1, 1, 1]).inverse()
