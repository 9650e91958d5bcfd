"""The numbers behind the plots against the simulator's truth, the command, and the file in Chromium."""

import dataclasses
import json
import re
import shutil
from datetime import datetime

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from ptrstream.campaign.report.blocks import Plot, label
from ptrstream.campaign.report.page import page, sections
from ptrstream.cli import main
from ptrstream.model import Flag
from tests.campaign.report.reporting import (
    DRIFT_PPM_PER_MIN,
    HOSTILE,
    STEP_S,
    TRANSMISSION,
    campaign,
    copies,
    fill,
    tables,
    trace,
    words,
)
from tests.support.calibrated_day import IN_STANDARD, LEFT_OUT

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def played():
    return campaign(toluene=HOSTILE)


@pytest.fixture(scope="module")
def content(played):
    return sections(played[0], (event for result in played[0] for event in result.events))


@pytest.fixture(scope="module")
def store(played, tmp_path_factory):
    fill(folder := tmp_path_factory.mktemp("store"), played[0])
    return folder


@pytest.fixture(scope="module")
def air(played):
    return dataclasses.replace(played[0][60], flags=Flag(0), duration_s=1.0)


def minutes(trace):
    start = datetime.fromisoformat("2024-06-01T12:00")
    return np.array([(datetime.fromisoformat(x) - start).total_seconds() / 60 for x in trace["x"]])


def test_coverage_and_gaps(content):
    modes, gaps = tables(content["Coverage and gaps"])
    assert gaps == [
        ("2024-06-01 13:20:00", "2024-06-01 13:30:00", "10 min"),
        ("2024-06-01 15:20:00", "2024-06-01 15:22:00", "2 min"),
    ]
    assert {("zero", "20 min", "8.3%"), ("calibration", "20 min", "8.3%"), ("(gaps)", "12 min", "5.0%")} < {
        *modes
    }
    ambient = trace(content["Coverage and gaps"], "Time in each mode", "ambient")
    assert np.diff(minutes(ambient)) @ ambient["y"][:-1] / 100 == pytest.approx(240 - 52)


def test_resting_and_jitter_are_no_gaps_but_a_missed_spectrum_is(air):
    def coverage(times_s):
        return dict(tables(sections(copies(air, times_s), ())["Summary"])[0])["Coverage"]

    assert coverage([0, 1.3, 2, 2.9, 4]) == coverage(range(0, 500, 10)) == "100.0%; gaps: 0"
    assert coverage([0, 1, 2, 4]) == "80.0%; gaps: 1"
    assert coverage([0, 7, 8, 9]) == "40.0%; gaps: 1"


def test_drift_and_resolution(content):
    blocks = content["Mass accuracy and resolution"]
    drift, resolution = trace(blocks, "Drift"), trace(blocks, "Resolution")
    assert np.polyfit(minutes(drift), drift["y"], 1)[0] == pytest.approx(DRIFT_PPM_PER_MIN, rel=0.02)
    true = 3000 / np.sqrt(1.2) * (1 - 0.1 * minutes(resolution) / 240)
    assert resolution["y"] == pytest.approx(true, rel=0.05)


def test_peak_shape_has_the_simulated_tail_and_resolution(content):
    shape, curve = (trace(content["Peak shape"], title) for title in ("Shape", "Resolution"))
    left, right = np.interp([-1, 1], shape["x"], shape["y"])
    assert right > 1.5 * left
    assert np.interp([-0.5, 0.5], shape["x"], shape["y"]) == pytest.approx(0.5, abs=0.07)
    assert np.interp(60, curve["x"], curve["y"]) == pytest.approx(3000 / np.sqrt(1 + 20 / 60), rel=0.05)


def test_the_empty_cylinder_is_marked_and_not_used(content):
    blocks = content["Sensitivities"]
    accepted, rejected, used = (trace(blocks, "acetone", name) for name in ("accepted", "rejected", "in use"))
    assert minutes(accepted) == pytest.approx([10, 70, 190], abs=1)
    assert minutes(rejected) == pytest.approx([130], abs=1)
    relative = np.array([*accepted["y"], *rejected["y"]]) / accepted["y"][0]
    assert relative == pytest.approx([1, 0.975, 0.925, 0.2 * 0.95], rel=0.02)
    assert min(used["y"]) == pytest.approx(accepted["y"][-1], rel=0.01)
    assert dict(tables(content["Summary"])[0])["Calibrations"] == "3 accepted, 1 rejected"


def test_zeros_over_sensitivity_are_the_simulated_background(content):
    zeros, sensitivity = (
        trace(content["Zeros"], "acetone"),
        trace(content["Sensitivities"], "acetone", "accepted"),
    )
    assert minutes(zeros) == pytest.approx([5, 65, 125, 185], abs=1)
    assert zeros["y"][0] / sensitivity["y"][0] == pytest.approx(0.4, rel=0.05)


def test_standards_lie_on_the_true_transmission(content):
    standards = trace(content["Transmission"], "Transmission", "standards")
    assert len(standards["x"]) == len(IN_STANDARD)
    assert standards["y"] == pytest.approx(np.interp(standards["x"], *np.transpose(TRANSMISSION)), rel=0.04)


def test_detection_limits_are_those_of_counting_the_background(content, played):
    limits = trace(content["Detection limits"], "Detection limits", "from scatter")
    found, truth = dict(zip(limits["text"], limits["y"], strict=True)), played[1][3]
    ratios = [
        found[name] / (2 * background / np.sqrt(truth.cps[name] * STEP_S))
        for name, *_, background in IN_STANDARD + LEFT_OUT
        if name in found
    ]
    assert np.median(ratios) == pytest.approx(1, abs=0.3)


def test_plumes(content):
    [rows] = tables(content["Plumes"])
    assert [(row[0], row[2]) for row in rows] == [
        ("2024-06-01 14:45:00", HOSTILE),
        ("2024-06-01 12:45:00", HOSTILE),
    ]
    assert [float(row[3].removesuffix(" ppb")) for row in rows] == pytest.approx([12, 6], rel=0.08)


def test_composition_is_of_sampled_air_alone(content):
    found = {row[0]: float(row[3]) for row in tables(content["Most abundant ions"])[0] if row[3]}
    assert [found["methanol"], found["acetone"]] == pytest.approx([5, 3], rel=0.04)
    assert not found.keys() & {"H3[18O]+", "H5O[18O]+"}
    blocks = content["Van Krevelen and oxidation state"]
    oxygenated = trace(blocks, "Van Krevelen", "CHO")
    assert (oxygenated["x"][0], oxygenated["y"][0], oxygenated["text"][0][:8]) == (1, 4, "methanol")
    assert oxygenated["marker"]["size"] == sorted(oxygenated["marker"]["size"], reverse=True)
    unknown = trace(content["Mass defect"], "Mass defect", "no formula")
    assert unknown["y"] == pytest.approx([-0.08])


def test_it_says_which_values_and_leaves_out_excluded_ones(air):
    def report(*flags):
        results = [
            dataclasses.replace(result, flags=flag, ppb=np.full_like(air.ppb, 10.0**result.seq))
            for result, flag in zip(copies(air, range(3)), flags, strict=True)
        ]
        content = sections(results, ())
        return dict(tables(content["Summary"])[0])["Values"], tables(content["Most abundant ions"])[0][0][3]

    assert report(Flag(0), Flag(0), Flag.SETTLING) == (
        "Live values: nothing in this range has been finalized.",
        "5.5",
    )
    assert report(Flag.FINAL, Flag.FINAL | Flag.EXCLUDED, Flag.FINAL) == ("Final values throughout.", "50.5")
    assert report(Flag.FINAL, Flag.FINAL, Flag(0))[0].startswith("Final values for 2 of 3 spectra")


def test_flags_are_counted(air):
    ion_flags = np.zeros_like(air.ion_flags)
    ion_flags[2] = Flag.OVERLAPPED
    held = copies(air, [3], flags=Flag.AXIS_HELD, ion_flags=ion_flags)
    blocks = sections([*copies(air, range(3), ion_flags=0 * ion_flags), *held], ())["Flags"]
    assert trace(blocks, "Flags")["y"] == ["axis_held 25.0%"]
    assert trace(blocks, "Flags")["z"] == [[None, None, None, 100]]
    assert tables(blocks) == [[("overlapped", f"{25 / ion_flags.size:.1f}%", "1", air.method.ions[2].name)]]


def test_without_ppb_sections_say_why_and_composition_goes_by_cps(air):
    bare = {"ppb": air.ppb * np.nan, "quality": None, "axis": None, "residual_ppm": np.nan, "instrument": {}}
    content = sections(copies(air, [0], **bare), ())
    for heading in list(content)[3:10]:
        assert all(isinstance(block, str) for block in content[heading])
        assert words(content[heading]).startswith("No ")
    assert trace(content["Mass defect"], "Mass defect", "CHO")["x"]
    assert "mean cps" in words(content["Van Krevelen and oxidation state"])


def test_changed_settings_are_shown_as_differences(air):
    settings = json.loads(air.method.settings)
    settings["reactor"]["length_cm"] = 9.2
    method = dataclasses.replace(air.method, settings=json.dumps(settings))
    first, second = tables(sections([*copies(air, [0]), *copies(air, [1], method=method)], ())["Settings"])
    assert '"acetone": 20.0' in dict(first)["standard.ppb"]
    assert second == [("reactor.length_cm", "9.2")]


def test_the_file_does_not_grow_with_the_range(air):
    def size(spectra):
        times_s = (time_s for time_s in range(spectra) if time_s % 40)
        return len(page("", sections(copies(air, times_s), ())))

    assert size(12_800) < size(800) + 5000


def test_the_command_refuses_in_one_line(store, tmp_path, capsys):
    out = ["--out", str(tmp_path / "r.html")]
    for arguments, status, cause in (
        ([store, *out, "--start", "2030-01-01"], 1, "no results in this range"),
        ([store, *out, "--start", "noon"], 2, "not a time"),
        ([store, "--out", store / "ptrstream.sqlite"], 2, "must end in .html"),
        ([tmp_path, *out], 1, "holds no ptrstream store"),
    ):
        assert main(["report", *map(str, arguments)]) == status
        [line] = capsys.readouterr().err.splitlines()
        assert cause in line
    assert not list(tmp_path.iterdir())


def test_in_chromium_every_plot_is_drawn_and_names_stay_text(store, content, tmp_path):
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("needs Chromium on PATH (Debian package chromium)")
    config, out = tmp_path / "c.toml", tmp_path / "report.html"
    config.write_text(f"[instrument]\nname = '<b>hut</b>'\n[store]\npath = '{store}'\n", encoding="utf-8")
    assert main(["report", str(config), "--out", str(out)]) == 0
    errors, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        tab = browser.new_page(offline=True, timezone_id="Asia/Tokyo")
        tab.on("console", lambda message: message.type == "error" and errors.append(message.text))
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(out.as_uri())
        tab.wait_for_selector("body[data-drawn]")
        plots = sum(isinstance(block, Plot) for blocks in content.values() for block in blocks)
        assert tab.locator(".plot .cartesianlayer").count() == plots
        assert tab.inner_text("h1") == "Campaign report: <b>hut</b>"
        assert tab.locator("figcaption", has_text=HOSTILE).count() >= 1
        assert tab.locator(".xtick").first.text_content().startswith("12:00")
        plot = tab.locator("figure", has_text="strongest ion").locator(".plot")
        plot.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 0, pointNumber: 0}])")
        assert HOSTILE[:43] in plot.locator(".hovertext").text_content()
        assert tab.locator("img, svg a").count() == 0
    assert "<" not in label(HOSTILE)
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [out.as_uri()]


def test_nominal_masses_have_no_defect(air):
    ions = tuple(dataclasses.replace(ion, ion=None, mz=float(round(ion.mz))) for ion in air.method.ions)
    [why] = sections(copies(air, [0], method=dataclasses.replace(air.method, ions=ions)), ())["Mass defect"]
    assert "nominal mass" in why


def test_after_finalize_the_report_has_the_final_values(store, tmp_path):
    folder, out = shutil.copytree(store, tmp_path / "store"), tmp_path / "r.html"
    assert main(["finalize", str(folder)]) == main(["report", str(folder), "--out", str(out)]) == 0
    text = out.read_text(encoding="utf-8")
    assert "Final values throughout." in text
    ppb = re.search(r"<td>methanol</td><td>CH5O\+</td><td>[\d.]+</td><td>([\d.]+)", text)[1]
    # The live value lags the falling sensitivity by 2%.
    assert float(ppb) == pytest.approx(5, rel=0.01)
