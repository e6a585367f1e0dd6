"""What a result shows: its plots, its face in a notebook, and its table."""

import base64
import io
import re
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import small_survey
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

import qmle
from qmle.inference.smoothing import smooth_power
from qmle.report.difference_plots import budget_plot, comparison_plot, splits_plot
from qmle.report.fonts import make_legible
from qmle.report.page import page_style
from qmle.report.power_plots import correlation_plot, diagnostics_plot, power_plot
from qmle.report.style import ordered_colours
from qmle.report.summary import summary

# Chinese, Hindi, Arabic, an emoji, a tab, a byte that is not UTF-8, and what matplotlib takes for markup.
AWKWARD_NAME = "_星 तारा نجم 🔭\t\udce9 $x^$"


@pytest.fixture(scope="module")
def result():
    return small_survey.estimate(splits=["random"], systematics={"noise_scale": 0.02})


@pytest.fixture(autouse=True)
def _style():
    with page_style():
        yield


def precise(result, **fields):
    """The result with a power 10% above the fiducial, and errors of 2%."""
    return replace(result, theta=0.1 * result.p_fid, covariance=np.diag((0.02 * result.p_fid) ** 2), **fields)


def test_the_lower_panel_shows_the_ratio_to_the_fiducial(result):
    ratios = power_plot(precise(result)).figure.axes[1]
    points = [line.get_ydata().reshape(-1, 4)[:, :3] for line in ratios.lines if line.get_markevery()]
    np.testing.assert_allclose(np.concatenate(points), np.tile([1.08, 1.1, 1.12], (result.bins.size, 1)))
    low, high = ratios.get_ylim()
    assert low < 1 < 1.12 < high


def test_without_a_fiducial_there_is_no_ratio():
    assert len(power_plot(small_survey.estimate(fiducial="none")).figure.axes) == 1


def test_bands_below_desis_lowest_k_and_above_half_of_nyquist_are_shaded():
    result = small_survey.estimate(k_bins=[0.0002, 0.0008, 0.004, 0.01, 0.02])
    widths = np.array([200.0, 160.0, 125.0])
    for axes in power_plot(precise(result, pixel_widths=widths)).figure.axes:
        left, right = axes.get_xlim()
        spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in axes.patches]
        np.testing.assert_allclose(spans, [(left, 0.001), (np.pi / 400, right), (np.pi / 250, right)])


def test_every_colour_shows_on_white():
    """The Web Content Accessibility Guidelines ask graphics for a contrast of 3 to 1."""
    rgb = ordered_colours(100)[:, :3]
    luminance = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4) @ [
        0.2126,
        0.7152,
        0.0722,
    ]
    assert (1.05 / (luminance + 0.05)).min() >= 3


@pytest.mark.filterwarnings("error")
def test_labels_in_any_script_give_no_warning_and_stay_on_the_page(result, caplog):
    (split,) = result.splits
    groups = tuple(replace(group, label=AWKWARD_NAME) for group in split.groups)
    named = replace(result, splits=(replace(split, name=AWKWARD_NAME, groups=groups),))
    comparison = qmle.compare(result, small_survey.estimate(seed=1))
    comparison = replace(comparison, names=(AWKWARD_NAME, "a/long/path/" * 20))
    smooth = smooth_power(result)
    pages = [splits_plot(named, smooth), comparison_plot(comparison)]
    for page in pages:
        assert page.figure.legends[0].get_texts()[0].get_text().startswith("_")
    pages += [power_plot(result), correlation_plot(result), diagnostics_plot(result, smooth, 2 * smooth)]
    for page in [*pages, budget_plot(result, result.systematics, smooth)]:
        page.save(io.BytesIO())
        drawn = page.figure.get_tightbbox()
        assert page.figure.bbox_inches.contains(*drawn.p0) and page.figure.bbox_inches.contains(*drawn.p1)
    assert caplog.text == ""


def test_a_character_comes_from_any_font_that_has_it_and_is_else_written_as_its_code():
    # Of matplotlib's own fonts, STIX has this script A and DejaVu Sans has not. No font has U+0378.
    text = Text(text="a\U0001d49c\u0378", figure=Figure())
    make_legible(text)
    assert text.get_text() == "a\U0001d49c\\u0378"
    assert len(text.get_fontfamily()) == 2


def test_a_notebook_shows_the_summary_and_the_plot(result):
    result = replace(result, warnings=("<b> is no markup",))
    shown = result._repr_mimebundle_(include=None, exclude=None)
    assert shown["text/plain"] == summary(result)
    assert "Forests used: 24" in shown["text/html"]
    assert "&lt;b&gt; is no markup" in shown["text/html"]
    picture = base64.b64decode(re.search(r'base64,([^"]*)', shown["text/html"])[1])
    assert imread(io.BytesIO(picture)).std() > 0


def test_the_table_has_units(result):
    table = result.to_table()
    np.testing.assert_array_equal(table["P"].quantity.to_value(u.m / u.s), 1000 * result.power)
    np.testing.assert_array_equal(table["K"].quantity.to_value(u.s / u.km), result.k)
    assert table["Z"].unit is None
    assert table.meta["forests"] == 24
