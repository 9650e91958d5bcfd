"""The plots of the methods pages can be drawn, and show what their descriptions say."""

import functools
import re

import numpy as np
import pytest
from PIL import Image

from docs.make_plots import FOLDER, PLOTS, save

LARGEST_BYTES = 50_000


@functools.cache
def drawn(name):
    return PLOTS[name]()


def curves(name):
    """Return the x and y values of each curve of a plot, by its label."""
    lines = (line for axes in drawn(name).axes for line in axes.lines)
    return {line.get_label(): np.array(line.get_data(), np.float64) for line in lines}


def beside_truth(name, label, truth="truth"):
    """Return a curve's x and y, and the truth at the same x."""
    (x, y), true = curves(name)[label], curves(name)[truth]
    return x, y, np.interp(x, *true[:, np.argsort(true[0], kind="stable")])


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_is_small_and_has_units(tmp_path, name):
    save(drawn(name), tmp_path / "new.png")
    for axes in drawn(name).axes:
        for text in (axes.get_xlabel(), axes.get_ylabel()):
            assert text == "m/z" or text.endswith(")")
    with Image.open(tmp_path / "new.png") as new, Image.open(FOLDER / f"{name}.png") as kept:
        assert new.size == kept.size
    assert (FOLDER / f"{name}.png").stat().st_size < LARGEST_BYTES


def test_the_pages_show_and_describe_every_plot():
    text = "".join(page.read_text("utf-8") for page in FOLDER.parent.glob("*.md"))
    shown = set(re.findall(r"!\[[^\]]{40,}\]\(plots/(.*?)\.png\)", text))
    assert shown == set(PLOTS) == {path.stem for path in FOLDER.glob("*.png")}


def test_dead_time_is_corrected_until_saturation():
    _, corrected, true = beside_truth("dead-time", "corrected")
    assert corrected[true > 10] == pytest.approx(true[true > 10], rel=0.04)
    assert curves("dead-time")["as recorded"][1].max() < 0.4 * true.max()
    assert curves("dead-time")["flagged saturated"][0].min() > true.max()


def test_the_mass_axis_follows_the_drift():
    _, fitted_ppm, true_ppm = beside_truth("mass-axis", "fitted")
    assert np.ptp(true_ppm) > 100
    assert np.abs(fitted_ppm - true_ppm).max() < 10


def test_the_peak_shape_has_the_true_tail():
    u, measured, true = beside_truth("peak-shape", "measured")
    shown = (u > -0.5) & (u < 3)
    assert measured[shown] == pytest.approx(true[shown], rel=0.15)


def test_the_baseline_is_raised_behind_the_peak():
    mz, estimated, true = beside_truth("baseline", "estimated baseline", "true baseline")
    assert true.max() > 2 * true.min()
    assert estimated[mz > 59.5] == pytest.approx(true[mz > 59.5], rel=0.15)


@pytest.mark.parametrize("label", ["isoprene listed", "isoprene not listed"])
def test_a_neighbour_is_corrected_for_whether_it_is_listed_or_not(label):
    time_s, corrected, true = beside_truth("overlap", label)
    late = time_s > 240
    assert corrected[late].mean() == pytest.approx(true[late].mean(), rel=0.05)


def test_values_are_right_after_the_calibration():
    time_s, ppb, true = beside_truth("calibration", "live values")
    assert ppb[time_s < 60].mean() > 1.3 * true[0]
    assert ppb[time_s > 200].mean() == pytest.approx(true[-1], rel=0.03)


def test_the_curve_finds_the_sensitivities_that_kinetics_misses():
    _, estimated, true = beside_truth("sensitivity-curve", "from the curve")
    assert estimated == pytest.approx(true, rel=0.05)
    _, kinetics, true = beside_truth("sensitivity-curve", "from kinetics")
    assert (kinetics < 0.8 * true).all()


def test_both_plumes_are_reported():
    strong, weak = drawn("plumes").axes[0].patches
    assert strong.get_x() < 85 < strong.get_x() + strong.get_width()
    assert weak.get_x() < 180 < weak.get_x() + weak.get_width()


def test_final_values_do_not_drift_between_calibrations():
    hours, final, true = beside_truth("reprocessing", "final values")
    assert final[hours < 6] == pytest.approx(true[hours < 6], rel=0.02)
    assert curves("reprocessing")["live values"][1].min() < 0.9 * true[0]
