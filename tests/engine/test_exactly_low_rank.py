"""An image within its ranks comes back as it is, and one just beyond them does not."""

import numpy as np
import pytest

from talgebra_cli import approximate
from talgebra_cli.engine.settings import Settings
from talgebra_cli.engine.solve import solve
from talgebra_cli.tucker import exact_rank
from tests import scenes

DRAWING = np.full((61, 53, 3), 40, np.uint8)
DRAWING[9:30, 5:40], DRAWING[20:50, 30:47] = (255, 0, 9), (3, 200, 90)


@pytest.mark.parametrize("method", ["hosvd", "thosvd", "thooi", "tsvd"])
@pytest.mark.parametrize("image", [DRAWING, 0 * DRAWING, scenes.low_rank((61, 53, 3), 4)])
def test_it_is_exact(image, method):
    result = approximate(image, (5, 5), method=method)
    assert (result.psnr_db, result.psnr_lifted_db) == (np.inf, np.inf)
    assert (result.image == image).all()
    assert (
        result.stored_values
        == approximate(scenes.photo(image.shape), (5, 5), method=method).stored_values
    )


def test_its_factors_still_make_it():
    result = approximate(DRAWING, (5, 5), method="hosvd")
    again = np.einsum("abc,ia,jb,kc->ijk", result.core, *result.factors)
    assert np.abs(again - DRAWING).max() < 1e-9


@pytest.mark.parametrize("speck", [1, 1e-8])
def test_one_speck_beyond_the_ranks_counts(speck):
    image = np.full((61, 53), 60000.0)
    image[7, 9] += speck
    errors = approximate(image, (1, 1), method="hosvd").image - image
    assert np.abs(errors).max() == pytest.approx(speck, rel=0.1)


def test_long_work_shows_its_progress_from_the_start():
    told = []
    solve(
        scenes.photo(),
        Settings.of(nbhd=(8, 8)),
        (5, 5, 2),
        progress=lambda *step: told.append(step),
    )
    assert told[0] == ("singular vectors", 0, 3)
    assert told[-1] == ("singular vectors", 99, 99)


def test_a_small_sample_shows_that_an_image_exceeds_high_ranks(monkeypatch):
    monkeypatch.setattr(exact_rank, "_is_spanned", lambda *_: pytest.fail("a full pass"))
    assert not exact_rank.is_within(np.random.default_rng(0).random((200, 200, 3)), {0: 150})
