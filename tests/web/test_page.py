"""The live page in Chromium, against a real daemon that measures the demo's scene."""

import asyncio
import contextlib
import csv
import dataclasses
import functools
import re
import shutil
import socket
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from ptrstream.cli.demo.scene import demo_config, demo_scenario, van_channels
from ptrstream.config import Config
from ptrstream.daemon.settings import DaemonSettings
from ptrstream.model import Flag
from ptrstream.web import page as page_files
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario
from tests.daemon.station import FakeSource, Station
from tests.support.servers import wait_for

HOSTILE = '=<img src=//x.invalid onerror=alert(1)><a href="//x.invalid">&amp;%{y}</a>'
SIZES = {
    "desktop": {"viewport": {"width": 1280, "height": 800}, "timezone_id": "Asia/Tokyo"},
    "phone": {
        "viewport": {"width": 360, "height": 740},
        "is_mobile": True,
        "has_touch": True,
        "color_scheme": "dark",
    },
}
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
HISTORY = 170
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("needs Chromium on PATH (Debian package chromium)")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


class Van:
    """A daemon whose source goes on once a second while `running`."""

    def __init__(self, folder, web=(), **sections):
        text = demo_scenario().model_dump_json().replace('"toluene"', '"' + HOSTILE.replace('"', '\\"') + '"')
        self.instrument = Instrument(Scenario.model_validate_json(text))
        self._measure = functools.cache(self.instrument.measure)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.address = f"http://127.0.0.1:{self.port}/"
        settings = demo_config(self.instrument.scenario, folder, self.port).model_dump(exclude_unset=True)
        settings["web"] |= dict(web)
        self.settings = DaemonSettings(Config.model_validate(settings | sections))
        self.tape, self.running = FakeSource(replayable=False), True
        self.station = Station(self.settings, self.tape)

    def add(self, moment, time_s):
        """Plays the scene's second `moment` as if it were `time_s`."""
        spectrum, _ = self._measure(moment)
        channels = {**spectrum.channels, **van_channels(moment)}
        stamps = {"seq": len(self.tape.items), "time_ns": int(time_s) * 10**9, "channels": channels}
        self.tape.items.append(dataclasses.replace(spectrum, **stamps))
        self.last_s = int(time_s)

    def keep_up(self):
        """Plain air up to the present."""
        while self.running and self.last_s + 2 <= time.time():
            self.add(62 + len(self.tape.items) % 20, self.last_s + 1)

    @contextlib.contextmanager
    def serving(self):
        playing = self.tape.stream

        async def stream(position=None):
            ticking = asyncio.create_task(tick())
            try:
                async for item in playing(position):
                    yield item
            finally:
                ticking.cancel()

        async def tick():
            while True:
                self.keep_up()
                await asyncio.sleep(0.05)

        self.tape.stream = stream
        with self.station:
            wait_for(lambda: len(self.station.results) >= len(self.tape.items), "the history")
            wait_for(self._listens, "the port")
            yield self

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@pytest.fixture(scope="module")
def van(tmp_path_factory):
    level = {"ion": HOSTILE, "above_ppb": 0.05, "severity": "critical"}
    van = Van(tmp_path_factory.mktemp("store"), alarms={"level": [level]})
    now_s = time.time()
    # Six days ago, one second from the middle of the exhaust plume, among more spectra than get drawn.
    air = [*range(62, 82)]
    for n, moment in enumerate([*air, 142, *air * 26]):
        van.add(moment, now_s - 6 * 86_400 + n)
    for moment in range(HISTORY):
        van.add(moment, now_s - HISTORY + moment)
    with van.serving():
        yield van


@contextlib.contextmanager
def visit(browser, van, size, expected=None):
    """Fails on any console error but the `expected`, and on any request to another place."""
    faults = []
    with browser.new_context(**SIZES[size]) as context:
        page = context.new_page()
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("request", lambda request: van.address in request.url or faults.append(request.url))
        page.goto(van.address)
        yield page
        assert [fault for fault in faults if not (expected and expected in fault)] == []


def go(page, view):
    page.locator(f"nav a[href='#{view}']").click()
    expect(page.locator(f"#{view}")).to_be_visible()


def pick(page, view, query):
    page.locator(f"#{view}-search input").fill(query)
    page.locator(f"#{view}-search button").first.click()


def saved(page, view):
    with page.expect_download() as download:
        page.locator(f"#{view}-csv").click()
    return list(csv.DictReader(download.value.path().read_text(encoding="utf-8-sig").splitlines()))


def assert_sound_layout(page):
    assert page.locator("img, a[href^='//'], svg a").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    sides = "all => all.flatMap(one => one.offsetWidth ? [one.offsetWidth, one.offsetHeight] : [])"
    assert min(page.locator("button, select, nav a").evaluate_all(sides)) >= 44


@pytest.mark.parametrize("size", SIZES)
def test_every_view_shows_the_scene_and_names_stay_text(browser, van, size):
    with visit(browser, van, size) as page:
        expect(page.locator("#state")).to_have_text("Live · ambient")
        page.locator("#traces-period select").select_option(label="15 min")
        acetone = page.locator("#tiles .tile", has_text="acetone").locator(".number")
        expect(acetone).to_have_text(re.compile(r"^(2\.[6-9]|3\.[0-3])\d$"))  # The scene has 3 ppb.
        expect(page.locator("#traces-plot")).to_contain_text(HOSTILE[:39])
        expect(page.locator("#traces-flags")).to_contain_text("Just after a valve")
        # A zero, a calibration, plumes and the gap before them.
        expect(page.locator("#traces-plot .shapelayer path")).to_have_count(4)
        assert_sound_layout(page)

        pick(page, "traces", "137")
        expect(page.locator("#traces-plot")).to_contain_text("monoterpenes")
        rows = saved(page, "traces")
        assert len(rows) >= HISTORY and "monoterpenes_ppb" in rows[0]
        assert sum(row["mode"] == "zero" for row in rows) == 25

        page.locator("#tiles a", has_text="onerror").click()
        expect(page.locator("#spectrum-peaks")).to_contain_text(HOSTILE + "93.0699")
        expect(page.locator("#spectrum-plot")).to_contain_text(HOSTILE[:19])
        # The ion alone, the measurement, the fit and the baseline.
        expect(page.locator("#spectrum-plot .scatterlayer .trace")).to_have_count(4)
        assert_sound_layout(page)

        go(page, "plumes")
        expect(page.locator("#plumes-list")).to_contain_text("biomass burning")
        page.locator("#plumes-list button", has_text="traffic").first.click()
        expect(page.locator("#plume-plot")).to_contain_text(HOSTILE[:17])
        assert "'" + HOSTILE in [row["ion"] for row in saved(page, "plumes")]
        assert_sound_layout(page)

        for view, place, text in (
            ("alarms", "#alarms-history", HOSTILE),
            ("track", "#track-plot", "km north"),
            ("health", "#health-values", "Udrift[V]600"),
            ("calibration", "#calibration-plot", "acetonitrile"),
        ):
            go(page, view)
            expect(page.locator(place)).to_contain_text(text)
            assert_sound_layout(page)


def test_a_week_keeps_a_one_second_spike_and_dragging_zooms_in_on_it(browser, van):
    spike_ms = van.tape.items[20].time_ns // 10**6
    with visit(browser, van, "desktop") as page:
        page.set_viewport_size({"width": 720, "height": 1000})
        pick(page, "traces", "xylenes")
        page.locator("#traces-period select").select_option(label="7 days")
        expect(page.locator("#traces-note")).to_contain_text("greatest")
        expect(page.locator("#traces-plot")).to_contain_text("xylenes")
        highest = """(plot, ms) => Math.max(...plot.data.filter(trace => trace.yaxis === "y5").flatMap(
            trace => trace.y.filter((y, n) => Math.abs(Date.parse(trace.x[n] + "Z") - ms) < 3600e3)))"""
        plot = page.locator("#traces-plot")
        # 6 ppb on 0.3, by kinetics, as nothing had been calibrated yet.
        assert plot.evaluate(highest, spike_ms) == pytest.approx(6.3, rel=0.15)
        assert plot.evaluate("plot => plot.layout.yaxis5.range[1]") > 6.3

        box = page.locator("#traces-plot .nsewdrag").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] * 0.1, box["y"] + 30)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.2, box["y"] + 30, steps=3)
        page.mouse.up()
        expect(page.locator("#traces-period").get_by_label("Now")).to_have_attribute("aria-pressed", "false")
        assert len(saved(page, "traces")) == 541


def test_login_acknowledge_and_lost_data(browser, tmp_path, monkeypatch):
    monkeypatch.setenv("PAGE_TOKEN", "a-token-of-some-length")
    level = {"ion": "acetone", "above_ppb": 1, "severity": "critical"}
    van = Van(tmp_path, web={"token_env": "PAGE_TOKEN"}, alarms={"level": [level]})
    for ago_s in (4, 3, 2):
        van.add(62 + ago_s, time.time() - ago_s)
    with contextlib.ExitStack() as daemon:
        daemon.enter_context(van.serving())
        with visit(browser, van, "phone", expected="Failed to load resource") as page:
            page.locator("input[type=password]").fill("a-token-of-some-length")
            page.keyboard.press("Enter")
            expect(page.locator("#strip")).to_contain_text("Critical")
            page.evaluate("() => { window.beeps = 0; OscillatorNode.prototype.start = () => beeps++; }")
            page.evaluate("() => { OscillatorNode.prototype.stop = () => {}; }")
            page.locator("#sound").click()
            assert page.evaluate("beeps") > 0

            go(page, "alarms")
            page.locator(".alarm", has_text="acetone").get_by_role("button").click()
            expect(page.locator("#alarms-history")).to_contain_text("critical acknowledged")
            go(page, "traces")
            place = page.locator("#tiles").bounding_box()

            van.running = False
            expect(page.locator("#state")).to_have_text("NO DATA")
            expect(page.locator("#tiles .number").first).to_have_css("text-decoration-line", "line-through")
            assert page.locator("#tiles").bounding_box() == place
            van.last_s, van.running = int(time.time()) - 1, True
            expect(page.locator("#state")).to_contain_text("Live")
            # The line is in two pieces, one on each side of the silence.
            line = page.locator("#traces-plot .subplot.xy .scatterlayer .trace").first
            expect(line.locator(".js-line").nth(1)).to_be_attached()
            daemon.close()
            expect(page).to_have_title(re.compile("^NO CONNECTION"))


def test_every_flag_is_explained():
    script = (Path(page_files.__file__).with_name("static") / "shared/flags.js").read_text(encoding="utf-8")
    assert set(re.findall(r'^  (\w+): "', script, re.MULTILINE)) == {flag.text for flag in Flag}


def test_an_unlisted_ion_is_shown_until_it_is_added(browser, tmp_path):
    peaks = tmp_path / "peaks.csv"
    listed = [ion.ion for ion in demo_scenario().ions if ion.ion != "C3H7O+"]
    peaks.write_text("name,ion,mz\n" + "".join(f"{ion},{ion},\n" for ion in listed), encoding="utf-8")
    van = Van(tmp_path / "store", peaks={"list": peaks})
    for moment in range(20):
        van.add(62 + moment, time.time() - 20 + moment)
    with van.serving(), visit(browser, van, "phone") as page:
        go(page, "unlisted")
        card = page.locator("#unlisted-list .card", has_text="C3H7O+")
        card.get_by_text("Copy the row").click()
        row = page.evaluate("getSelection().toString()")
        assert row == "C3H7O+,C3H7O+,59.0491"
        assert_sound_layout(page)
        card.get_by_text("Spectrum").click()
        expect(page.locator("#spectrum-plot .annotation")).to_contain_text(["59.04"])
    peaks.write_text(peaks.read_text(encoding="utf-8") + row, encoding="utf-8")
    van = Van(tmp_path / "store", peaks={"list": peaks})
    van.add(62, time.time() + 1)
    van.tape.items[0] = dataclasses.replace(van.tape.items[0], run="later")
    with van.serving(), visit(browser, van, "desktop") as page:
        go(page, "unlisted")
        expect(page.locator("#unlisted-note")).to_contain_text("No ion")


def test_signals_are_shown_where_there_is_no_ppb_until_a_unit_is_chosen(browser, tmp_path):
    van = Van(tmp_path, instrument={"preset": "vocus"})
    for moment in range(3):
        van.add(62 + moment, time.time() - 3 + moment)
    with van.serving(), visit(browser, van, "desktop") as page:
        expect(page.locator("#unit")).to_have_value("cps")
        expect(page.locator(".reading").first).to_have_text(re.compile(r"[0-9].*cps"))
        page.locator("#unit").select_option("ppb")
        page.reload()
        expect(page.locator(".reading .unit").first).to_have_text("ppb")
