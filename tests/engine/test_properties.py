import functools
import itertools

import numpy as np
import pytest
import pyttb
import tensorly
from tensorly.decomposition import tucker

from talgebra_cli import approximate
from tests import literal, scenes

IMAGE, RANKS = scenes.natural((23, 19, 7)), (7, 5, 3)
METHODS = ["hosvd", "thosvd", "thosvd-a", "tsvd", "hooi", "thooi", "thosvd-a-op", "tsvd-op"]


def test_hosvd_agrees_with_tensorly_and_its_pair_goes_straight_in():
    result = approximate(IMAGE, RANKS, method="hosvd")
    expected = tensorly.tucker_to_tensor(tucker(IMAGE, list(RANKS), n_iter_max=0))
    np.testing.assert_allclose(result.image, expected, atol=1e-12)
    np.testing.assert_allclose(tensorly.tucker_to_tensor((result.core, result.factors)), expected)


def test_hooi_agrees_with_pyttb():
    tensor = pyttb.tensor(IMAGE)
    start = pyttb.hosvd(tensor, 0, verbosity=0, sequential=False, ranks=list(RANKS))
    expected, *_ = pyttb.tucker_als(
        tensor, list(RANKS), stoptol=0, maxiters=3, init=start.factor_matrices, printitn=0
    )
    result = approximate(IMAGE, RANKS, method="HOOI", iterations=3, tolerance=0)
    np.testing.assert_allclose(result.image, expected.full().data, atol=1e-9)
    assert result.iterations == 3


@pytest.mark.parametrize("method", METHODS)
def test_full_ranks_give_back_the_input_exactly(method):
    result = approximate(IMAGE, ("full", "100%"), method=method)
    np.testing.assert_array_equal(result.image, IMAGE, strict=True)
    assert result.psnr_db == result.psnr_lifted_db == np.inf
    assert not np.shares_memory(result.image, IMAGE)


@pytest.mark.parametrize("method", ["hooi", "thooi", "thosvd-a-op"])
def test_sweeps_never_raise_the_lifted_error_nor_pass_the_bound(method):
    results = [
        approximate(IMAGE, RANKS, method=method, iterations=n, tolerance=0) for n in range(5)
    ]
    levels = [result.psnr_lifted_db for result in results]
    assert levels == sorted(levels)
    assert levels[0] < levels[-1] < results[-1].psnr_bound_db


def test_the_bound_is_the_largest_discarded_sum():
    unfoldings = (np.moveaxis(IMAGE, m, 0).reshape(IMAGE.shape[m], -1) for m in range(3))
    tail = max(
        np.sum(np.linalg.svdvals(u)[r:] ** 2) for u, r in zip(unfoldings, RANKS, strict=True)
    )
    bound = approximate(IMAGE, RANKS, method="hosvd").psnr_bound_db
    assert bound == pytest.approx(-10 * np.log10(tail / IMAGE.size), abs=1e-8)


def test_the_tolerance_ends_the_sweeps_and_their_count_repeats_the_run():
    early = approximate(IMAGE, RANKS, optimize=True, iterations=50, tolerance=1e-3)
    again = approximate(IMAGE, RANKS, optimize=True, iterations=early.iterations, tolerance=0)
    assert 1 < early.iterations < 50
    np.testing.assert_array_equal(early.image, again.image)


def test_neither_threads_nor_layout_change_a_bit_and_the_input_is_untouched():
    image = scenes.photo((131, 127, 11), np.uint16)
    image.flags.writeable = False
    first = approximate(image, (20, 30, 5), method="thooi", iterations=1, threads=1)
    second = approximate(
        np.asfortranarray(image), (20, 30, 5), method="thooi", iterations=1, threads=4
    )
    np.testing.assert_array_equal(first.image, second.image)


def test_tsvd_is_optimal_when_singular_values_tie():
    permutation = np.eye(11)[np.random.default_rng(0).permutation(11)][..., None] * [1, 0, 0]
    result = approximate(permutation, (4, 4), method="tsvd")
    assert np.sum((result.image - permutation) ** 2) == pytest.approx(7)


@pytest.mark.parametrize(
    ("options", "times"),
    [({"method": "hosvd"}, 1), ({}, 9), ({"transform": "cosine"}, 9), ({"method": "thosvd-a"}, 36)],
)
def test_storage_counts_the_distinct_slices(options, times):
    assert approximate(IMAGE, (7, 5), **options).stored_values == times * (
        7 * 5 * 7 + 23 * 7 + 19 * 5
    )


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        (IMAGE, {"ranks": (24, 5)}, "more than the 23 rows"),
        (IMAGE, {"ranks": (0, 5)}, "not a rank"),
        (IMAGE, {"ranks": (2.5, 5)}, "not a rank"),
        (IMAGE, {"ranks": (2, 2, 2, 2)}, "has 3 modes"),
        (IMAGE, {}, "exactly one"),
        (IMAGE, {"ranks": RANKS, "ratio": 3}, "exactly one"),
        (IMAGE, {"ranks": RANKS, "method": "tsvd"}, "keeps every band"),
        (IMAGE, {"ranks": RANKS, "method": "hosvd", "nbhd": (3, 3)}, "no neighbourhood"),
        (IMAGE, {"ranks": RANKS, "nbhd": (3, 3, 3)}, "not a window"),
        (IMAGE, {"ranks": RANKS, "nbhd": (65, 64)}, "limit of 4,096"),
        (IMAGE, {"ranks": RANKS, "transform": "learned"}, "for method tsvd"),
        (IMAGE, {"ranks": RANKS, "anchor": "centre"}, "did you mean 'center'"),
        (IMAGE, {"ranks": RANKS, "peak": -1}, "above zero"),
        (IMAGE * 1j, {"ranks": RANKS}, "real numbers"),
        (np.ones(5), {"ranks": (1,)}, "two or more"),
    ],
)
def test_bad_requests_are_value_errors_with_a_cause(array, options, words):
    with pytest.raises(ValueError, match=words):
        approximate(array, **options)


@pytest.mark.parametrize("method", ["hosvd", "thosvd", "tsvd"])
@pytest.mark.parametrize("kind", ["pixels", "samples", "block"])
@pytest.mark.parametrize(
    "image",
    [
        scenes.natural((61, 59, 7)),
        scenes.low_rank((61, 59, 7), 4) + 0.01 * scenes.noise((61, 59, 7), 9),
    ],
)
def test_a_few_holes_cost_the_valid_samples_under_a_decibel(method, kind, image):
    holes = np.zeros(image.shape, bool)
    if kind == "block":
        holes[20:32, 30:42] = True
    else:
        holes |= scenes.noise(image.shape if kind == "samples" else (61, 59, 1), 5) > 1.75
    whole = approximate(image, (9, 9), method=method, peak=1).image
    holed = approximate(
        np.ma.masked_array(np.where(holes, -9999, image), holes), (9, 9), method=method, peak=1
    )
    assert holed.psnr_db == pytest.approx(literal.psnr(image[~holes], holed.image[~holes], 1))
    assert holed.psnr_db > literal.psnr(image[~holes], whole[~holes], 1) - 1
    assert (holed.image[holes] == -9999).all()


def test_the_lifted_psnr_leaves_out_every_neighbourhood_with_a_hole():
    image = IMAGE.copy()
    image[5, 7, 2] = np.nan
    result = approximate(image, RANKS, peak=1)
    spectrum = [np.fft.fft2(part, axes=(0, 1)) for part in (result.core, *result.factors)]
    lifted = np.fft.ifft2(
        np.einsum("xyabc,xyia,xyjb,xykc->xyijk", *spectrum, optimize=True), axes=(0, 1)
    )
    errors = np.abs(literal.lift(image, (3, 3)) - lifted) ** 2
    assert result.psnr_lifted_db == pytest.approx(-10 * np.log10(np.nanmean(errors.mean((0, 1)))))
    assert result.psnr_bound_db is None


def every_hosvd(image):
    for ranks in itertools.product(*(range(1, size + 1) for size in image.shape)):
        stored = np.prod(ranks) + sum(
            r * n for r, n in zip(ranks, image.shape, strict=True) if r < n
        )
        yield stored, literal.rmse(image, literal.tucker(image, ranks, 0, []))


@pytest.mark.parametrize("shape", [(13, 11, 4), (17, 13), (29, 3, 3)])
def test_goals_find_the_optimum_that_brute_force_finds(shape):
    image = scenes.natural(shape)
    choices = list(every_hosvd(image))
    for target in (20, 28, 36):
        least = min(stored for stored, rmse in choices if rmse <= 10 ** (-target / 20))
        result = approximate(image, method="hosvd", target_psnr=target)
        assert result.psnr_db >= target
        assert result.stored_values <= 1.02 * least
    for ratio in (1.5, 3):
        best = min(rmse for stored, rmse in choices if stored <= image.size / ratio)
        result = approximate(image, method="hosvd", ratio=ratio)
        assert result.compression_ratio >= ratio
        assert result.psnr_db == pytest.approx(-20 * np.log10(best), abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("target", [25, 40, 300])
def test_every_method_reaches_a_target_that_no_lower_rank_does(method, target):
    run = functools.partial(approximate, scenes.natural((43, 37, 5)), method=method, iterations=2)
    result = run(target_psnr=target)
    assert result.psnr_db >= target
    for lower in np.array(result.ranks) - np.eye(3, dtype=int)[: 2 if "tsvd" in method else 3]:
        cheaper = run(lower)
        assert cheaper.psnr_db < target or cheaper.stored_values > 0.98 * result.stored_values


@pytest.mark.parametrize("transform", ["cosine", "learned", "fourier"])
def test_tsvd_under_a_goal_keeps_the_largest_singular_values_of_all_slices(transform):
    image = scenes.natural((23, 19, 5))
    result = approximate(image, method="tsvd", transform=transform, target_psnr=33)
    (matrix,) = result.transform
    slices = literal.mode_product(image, matrix / np.linalg.norm(matrix, axis=1)[:, None], 2)
    values = np.linalg.svdvals(slices.transpose(2, 0, 1))
    terms = sum(result.slice_ranks)
    threshold = np.sort(values, axis=None)[-terms] - 1e-12
    assert list(result.slice_ranks) == list((values >= threshold).sum(axis=1))
    assert result.psnr_db == pytest.approx(
        -10 * np.log10(np.sum(values[values < threshold] ** 2) / image.size)
    )
    if transform != "fourier":
        learned = 5 * np.count_nonzero(result.slice_ranks) * (transform == "learned")
        assert result.stored_values == terms * (23 + 19 + 1) + learned


@pytest.mark.parametrize("method", ["hosvd", "tsvd"])
def test_a_goal_on_a_large_image_grows_its_ranks_as_needed(method):
    image = scenes.natural((809, 797, 2), decay=1.3)
    auto, exact = (
        approximate(image, method=method, target_psnr=33, solver=s) for s in ("auto", "exact")
    )
    assert max(exact.ranks) > 64
    assert auto.psnr_db >= 33
    assert auto.stored_values <= 1.02 * exact.stored_values


@pytest.mark.parametrize("method", ["hosvd", "thosvd", "tsvd"])
@pytest.mark.parametrize("shape", [(13, 11, 3), (41, 3, 2)])
def test_a_target_below_rounding_ends_with_nothing_discarded(method, shape):
    image = scenes.low_rank(shape, 2)
    np.testing.assert_array_equal(approximate(image, method=method, target_psnr=400).image, image)


def test_an_impossible_ratio_says_what_is_possible():
    with pytest.raises(ValueError, match=r"a ratio of 62\.42"):
        approximate(IMAGE, method="hosvd", ratio=100)
    assert approximate(IMAGE, method="hosvd", ratio=62.42).stored_values == 23 + 19 + 7
