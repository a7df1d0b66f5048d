import operator

import numpy as np
import pytest

from talgebra_cli import algebra
from talgebra_cli.algebra import TArray
from tests import scenes

A = TArray(scenes.noise((3, 2, 5, 4)), 2)
X = TArray(scenes.noise((3, 2), seed=1), 2)
PLAIN = np.ones((5, 4))


def assert_same(one, other):
    assert one.shape == other.shape
    np.testing.assert_allclose(one.entries, other.entries, atol=1e-9)


def test_division_undoes_the_product():
    assert_same(A * X / X, A)
    assert_same(A / 4, 0.25 * A)
    assert_same(2 / X, 2 * X.inverse())
    assert_same((A / A)[3, 1], algebra.identity((3, 2)))
    with pytest.raises(np.linalg.LinAlgError):
        X / TArray(np.ones((3, 2)), 2)
    with pytest.raises(ZeroDivisionError):
        X / 0


def test_powers_are_of_each_tscalar():
    assert_same(A**3, A * A * A)
    assert_same(X**-2, (X * X).inverse())
    assert_same(X**0, algebra.identity((3, 2)))
    root = (A * A.conj()) ** 0.5
    assert_same(root, abs(A))
    assert root.entries.dtype == np.float64
    assert_same(((-abs(X)) ** 0.5) ** 2, -abs(X))


def test_the_transpose_conjugates_nothing():
    assert_same(A.T[1, 3], A[3, 1])
    assert_same(A.T, A.H.conj())
    assert (A[:, 0].T.shape, X.T.shape) == ((1, 5), ())


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "matmul", "le", "ge"])
def test_a_plain_array_beside_an_operator_gets_a_clear_error(name):
    for operands in ((A, PLAIN), (PLAIN, A)):
        with pytest.raises(TypeError, match="expected a TArray, not ndarray"):
            getattr(operator, name)(*operands)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (algebra.tsvd, (PLAIN,)),
        (algebra.canonical_svd, (PLAIN,)),
        (algebra.thosvd, (PLAIN, (2, 2))),
        (algebra.thooi, (PLAIN, (2, 2))),
        (algebra.unfold, (PLAIN, 0)),
        (algebra.fold, (PLAIN, 0, (5, 2, 2))),
        (algebra.mode_dot, (A, PLAIN, 1)),
        (algebra.mode_dot, (PLAIN, A, 1)),
        (algebra.unlift, (PLAIN,)),
    ],
)
def test_a_plain_array_in_a_function_gets_a_clear_error(function, arguments):
    with pytest.raises(TypeError, match=r"algebra\.lift"):
        function(*arguments)
