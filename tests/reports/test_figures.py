from pathlib import Path

import numpy as np
import pytest
from matplotlib import font_manager, get_data_path

from talgebra_cli.images.header import Band, Header
from talgebra_cli.reports import drawing
from talgebra_cli.reports.preview import shown_bands
from tests import scenes


@pytest.mark.parametrize(
    ("wavelengths", "expected"),
    [
        (range(400, 710, 10), [24, 15, 6]),
        ([0.443, 0.482, 0.561, 0.655, 0.865, None], [3, 2, 0]),
        ([490, 560, 665], [2, 1, 0]),
        ([450, 900, 1600, 2200, 2300], [3, 2, 1]),
        ([None] * 3, [0, 1, 2]),
    ],
)
def test_true_colour_where_the_wavelengths_have_it(wavelengths, expected):
    bands = tuple(Band(wavelength=wavelength) for wavelength in wavelengths)
    assert shown_bands(Header("npy", 5, 5, "uint16", bands)) == expected


@pytest.mark.parametrize(
    "line", ["approximate --ranks 9 9", "compress --ratio 4", "denoise", "fill", "compare a.npy"]
)
@pytest.mark.parametrize("bands", [(5, 1, 2), (4,)])
def test_the_chosen_bands_are_drawn(line, bands, thosvd, drawn):
    cube = np.dstack([scenes.natural((31, 29), seed=seed) for seed in range(5)])
    np.save("a.npy", cube)
    thosvd(f"{line} a.npy --preview p.png --preview-bands {','.join(map(str, bands))}")
    shown = drawn[0].axes[0].images[0].get_array()
    for channel, band in enumerate(bands):
        assert np.corrcoef(shown[..., channel].ravel(), cube[..., band - 1].ravel())[0, 1] > 0.99


@pytest.mark.parametrize("options", ["", "--kind 2d2pca"])
def test_the_storage_curves_are_what_ratio_gives(options, thosvd, drawn):
    np.save("a.npy", scenes.photo((61, 53, 7, 3) if options else (61, 53, 7)))
    thosvd(f"sweep a.npy --methods hosvd,{'thosvd' if options else 'tsvd'} --plot s.png {options}")
    (panel,) = [axes for axes in drawn[0].axes if "equal storage" in axes.get_title()]
    *curves, _ = panel.lines
    assert len(panel.get_legend().get_texts()) == len(panel.lines)
    for curve, method in zip(curves, ["hosvd", "thosvd" if options else "tsvd"], strict=True):
        points = dict(zip(*curve.get_data(), strict=True))
        assert (np.diff(curve.get_ydata()) >= 0).all()
        for ratio in (5, 20):
            line = f"{'pca' if options else 'approximate'} a.npy {options} --method {method}"
            report = thosvd(f"{line} --ratio {ratio} --json").json
            assert points[report["stored_values"]] == pytest.approx(report["psnr_db"], abs=1e-3)


def test_a_name_takes_the_installed_font_that_has_its_letters(monkeypatch):
    # matplotlib carries this font for mathematics. Its usual one lacks the letter.
    installed = str(Path(get_data_path(), "fonts/ttf/STIXGeneral.ttf"))
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [__file__, installed])
    assert drawing._families_for("a\N{HIRAGANA LETTER NO}.tif") == ["STIXGeneral"]
    assert drawing._families_for("снимок.tif") == []
