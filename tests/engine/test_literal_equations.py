import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from talgebra_cli import approximate
from tests import literal, scenes

WINDOWS = [(1, 1), (3, 3), (2, 2), (2, 4), (1, 3), (4, 1), (9, 2), (3, 3, 3, 3), (2, 3, 3, 2)]
SHAPES = [(7, 5, 3), (5, 7), (1, 7, 3), (5, 1), (13, 2, 3), (2, 3, 11), (5, 7, 2, 3), (7, 5, 1)]
IMAGES = {
    "noise": scenes.noise,
    "natural": scenes.natural,
    "rank-deficient": lambda shape, seed: scenes.low_rank(shape, 2, seed),
    "constant": lambda shape, seed: np.full(shape, 3.0),
    "zero": lambda shape, seed: np.zeros(shape),
}
# Below this gap, rounding in either implementation moves the result by more than 1e-9.
LEAST_GAP = 1e-4


@st.composite
def images_and_ranks(draw, shapes=SHAPES):
    shape = draw(st.sampled_from(shapes))
    image = IMAGES[draw(st.sampled_from(list(IMAGES)))](shape, draw(st.integers(0, 99)))
    return image, tuple(draw(st.integers(1, size)) for size in shape)


def assert_equal(result, expected):
    np.testing.assert_allclose(result.image, expected.picture, rtol=0, atol=1e-9)
    assert 10 ** (-result.psnr_lifted_db / 20) == pytest.approx(expected.lifted_rmse, abs=1e-9)


@settings(max_examples=200)
@given(
    images_and_ranks(),
    st.sampled_from(WINDOWS),
    st.sampled_from(["inception", "center"]),
    st.sampled_from(["fourier", "cosine"]),
    st.sampled_from(["mean", "pixel"]),
    st.sampled_from([0, 0, 2]),
)
def test_lifted_methods_equal_the_paper(case, nbhd, anchor, transform, readout, sweeps):
    image, ranks = case
    expected = literal.vertical(image, ranks, nbhd, anchor, transform, readout, sweeps)
    assume(expected.gap > LEAST_GAP)
    result = approximate(
        image,
        ranks,
        method="thooi",
        nbhd=nbhd,
        anchor=anchor,
        transform=transform,
        readout=readout,
        iterations=sweeps,
        tolerance=0,
        peak=1,
    )
    assert_equal(result, expected)


@settings(max_examples=100)
@given(
    images_and_ranks([(7, 5, 3), (5, 7, 4), (1, 7, 2), (5, 7, 1), (5, 3, 4, 7)]),
    st.sampled_from(["fourier", "cosine", "learned"]),
    st.sampled_from([0, 2]),
)
def test_tsvd_equals_the_paper(case, transform, sweeps):
    image, ranks = case
    ranks = (*ranks[:2], image.shape[2], *ranks[3:])
    expected = literal.horizontal(image, ranks, transform, sweeps)
    assume(expected.gap > LEAST_GAP)
    result = approximate(
        image, ranks, method="tsvd-op", transform=transform, iterations=sweeps, tolerance=0, peak=1
    )
    assert_equal(result, expected)


@pytest.mark.parametrize("ranks", [(9, 11, 4), (64, 58, 37), (9, 61, 37), (67, 61, 5)])
def test_an_image_of_many_blocks_equals_the_paper(ranks):
    image = scenes.natural((67, 61, 37))
    expected = literal.vertical(image, ranks, (3, 2), "center")
    assert_equal(approximate(image, ranks, nbhd=(3, 2), anchor="center", peak=1), expected)


@settings(max_examples=50)
@given(images_and_ranks(), st.sampled_from(["hosvd", "thosvd", "thosvd-a", "thooi"]))
def test_the_core_and_factors_multiply_out_to_the_lifted_approximation(case, method):
    image, ranks = case
    result = approximate(image, ranks, method=method, readout="pixel")
    axes = len(result.transform)
    tscalar = tuple(range(axes))
    assert result.core.shape[axes:] == ranks
    core = np.fft.fftn(result.core, axes=tscalar)
    factors = [np.fft.fftn(factor, axes=tscalar) for factor in result.factors]
    spectrum = np.zeros(core.shape[:axes] + image.shape, complex)
    for entry in np.ndindex(core.shape[:axes]):
        piece = core[entry]
        for mode, factor in enumerate(factors):
            piece = literal.mode_product(piece, factor[entry], mode)
            gram = factor[entry].conj().T @ factor[entry]
            np.testing.assert_allclose(gram, np.eye(ranks[mode]), atol=1e-12)
        spectrum[entry] = piece
    np.testing.assert_allclose(spectrum.mean(tscalar), result.image, atol=1e-9)
