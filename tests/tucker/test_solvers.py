import numpy as np
import pytest

from talgebra_cli import approximate
from talgebra_cli.engine import precision as precisions
from talgebra_cli.engine.ranks import limits
from talgebra_cli.runtime import parallel
from talgebra_cli.tucker import routes
from tests import scenes


@pytest.fixture
def iterating_early(monkeypatch):
    monkeypatch.setattr(routes, "LEAST_ITERATIVE_SIZE", 256)


@pytest.mark.parametrize("method", ["hosvd", "thosvd", "tsvd", "hooi"])
@pytest.mark.parametrize("matrix_free", [True, False])
@pytest.mark.parametrize("decay", [0, 1.5])
def test_the_iterative_solver_is_within_its_promise(
    method, matrix_free, decay, iterating_early, monkeypatch
):
    monkeypatch.setattr(routes, "_PASS_COST", 0 if matrix_free else np.inf)
    image = scenes.natural((307, 263, 2), decay=decay)
    auto, exact = (approximate(image, (9, 11), method=method, solver=s) for s in ("auto", "exact"))
    assert (auto.solver, auto.psnr_bound_db, exact.solver) == ("iterative", None, "exact")
    assert auto.psnr_db == pytest.approx(exact.psnr_db, abs=0.05)
    assert auto.psnr_lifted_db == pytest.approx(exact.psnr_lifted_db, abs=0.05)


@pytest.mark.parametrize("method", ["hosvd", "thosvd", "thosvd-a"])
@pytest.mark.parametrize("kind", ["photo", "unrelated bands", "noise", "flat"])
def test_passes_in_single_precision_are_within_the_promise(
    method, kind, iterating_early, monkeypatch
):
    monkeypatch.setattr(routes, "_PASS_COST", 0)
    monkeypatch.setattr(precisions, "_LEAST_SINGLE_SAMPLES", 0)
    shape = (263, 283, 3)
    image = {
        "photo": scenes.photo(shape[:2]),
        "unrelated bands": np.dstack([scenes.natural(shape[:2], seed=s) for s in range(3)]),
        "noise": scenes.noise(shape),
        "flat": np.pad(scenes.noise((20, 30, 3)), ((0, 243), (0, 253), (0, 0))),
    }[kind]
    auto, exact = (approximate(image, (12, 12), method=method, solver=s) for s in ("auto", "exact"))
    assert auto.solver == "iterative"
    assert auto.psnr_db == pytest.approx(exact.psnr_db, abs=0.05)
    assert auto.psnr_lifted_db == pytest.approx(exact.psnr_lifted_db, abs=0.05)


@pytest.mark.parametrize("ranks", [(2, 14), (14, 2)])
def test_passes_at_lopsided_ranks_are_within_the_promise(ranks, iterating_early, monkeypatch):
    monkeypatch.setattr(routes, "_PASS_COST", 0)
    monkeypatch.setattr(precisions, "_LEAST_SINGLE_SAMPLES", 0)
    image = scenes.photo((263, 283, 3))
    auto, exact = (approximate(image, ranks, solver=s) for s in ("auto", "exact"))
    assert auto.solver == "iterative"
    assert auto.psnr_db == pytest.approx(exact.psnr_db, abs=0.05)


def test_a_camera_sized_image_iterates_and_repeats_itself():
    image = scenes.photo((809, 797))
    first, second = (approximate(image, (9, 9), threads=count) for count in (1, 3))
    assert first.solver == "iterative"
    np.testing.assert_array_equal(first.image, second.image)


@pytest.mark.parametrize("image", [np.zeros((307, 293)), scenes.low_rank((307, 293), 3)])
def test_the_iterative_solver_survives_an_exhausted_range(image, iterating_early):
    result = approximate(image, (9, 9), method="hosvd")
    np.testing.assert_allclose(result.image, image, atol=1e-11)


def test_the_iterative_solver_sees_under_a_large_offset(iterating_early):
    image = 1e9 + scenes.natural((307, 293))
    tail = np.linalg.svdvals(image)[9:]
    expected = -10 * np.log10(np.sum(tail**2) / image.size)
    assert approximate(image, (9, 9), method="hosvd", peak=1).psnr_db == pytest.approx(
        expected, abs=0.1
    )


_, COLUMNS, BANDS = np.indices((120, 173, 37))
BACKGROUNDS = {"flat": 0.9, "gradient": 0.5 + COLUMNS / 400, "one spectrum": 0.3 + BANDS / 60}


def assert_as_exact(image, ranks, method, precision):
    auto, exact = (approximate(image, ranks, method=method, solver=s) for s in ("auto", "exact"))
    assert auto.solver == precision
    for figure in ("psnr_db", "psnr_lifted_db", "psnr_bound_db"):
        assert getattr(auto, figure) == pytest.approx(getattr(exact, figure), abs=0.005)


@pytest.mark.parametrize(
    ("background", "noise", "precision"),
    [
        (None, 0.01, "dense"),
        (None, 1e-5, "exact"),
        ("flat", 0.007, "exact"),
        ("gradient", 0.007, "exact"),
        ("one spectrum", 0.007, "exact"),
        ("flat", 0.07, "dense"),
    ],
)
@pytest.mark.parametrize("method", ["hosvd", "thosvd"])
def test_single_precision_is_used_only_where_it_does_not_show(background, noise, precision, method):
    image = scenes.low_rank((181, 173, 37), 6)
    image = image / np.abs(image).max() + noise * scenes.noise(image.shape)
    if background:
        image[:120] = BACKGROUNDS[background]
    assert_as_exact(image, (40, 40, 9), method, precision)


@pytest.mark.parametrize(("noise", "precision"), [(0.0035, "exact"), (0.007, "dense")])
def test_faint_noise_on_a_large_offset_needs_double_precision(noise, precision):
    image = scenes.low_rank((700, 600, 3), 6)
    image = 0.6 + 0.2 * image / np.abs(image).max() + noise * scenes.noise(image.shape)
    assert_as_exact(image, (100, 100), "hosvd", precision)


def test_nested_loops_keep_their_order_and_pass_on_failures():
    def row(first):
        return parallel.run(lambda second: 6 // (first + second), range(3))

    with parallel.threads(3):
        assert parallel.run(row, [1, 2]) == [[6, 3, 2], [3, 2, 1]]
        with pytest.raises(ZeroDivisionError):
            parallel.run(row, [1, -2])


@pytest.mark.parametrize("method", ["hosvd", "thosvd"])
@pytest.mark.parametrize("forecast", [0.1, limits._FORECAST_MARGIN])
def test_a_goal_on_a_large_image_finds_the_ranks_of_the_dense_solver(
    method, forecast, iterating_early, monkeypatch
):
    # A forecast that is far too low must be made good, and not end in no truncation at all.
    monkeypatch.setattr(limits, "_FORECAST_MARGIN", forecast)
    monkeypatch.setattr(limits, "_FIRST_LIMIT", 8)
    image = scenes.natural((331, 347, 2), decay=0.8)
    target = approximate(image, (30, 30), method=method).psnr_db
    auto, dense = (
        approximate(image, target_psnr=target, method=method, solver=s) for s in ("auto", "dense")
    )
    assert auto.psnr_db >= target
    assert auto.stored_values <= 1.04 * dense.stored_values < image.size
