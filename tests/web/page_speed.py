"""How soon Chromium draws 7 days of an ion at 1 Hz, from the choice of the span to the painted frame.

python -m tests.web.page_speed
"""

import asyncio
import shutil
import sys
import tempfile
from pathlib import Path

from playwright.async_api import async_playwright

from ptrstream.config import Config
from ptrstream.status import StatusMonitor
from ptrstream.web.server import serve
from tests.benchmarks.history_speed import LIMIT_S, SPIKE_PPB, build
from tests.support.servers import free_port
from tests.web.test_page import QUIET

TIMED = """() => new Promise((done) => {
    const plot = document.getElementById("traces-plot");
    const spans = document.querySelector("#traces-period select");
    const began = performance.now();
    plot.on("plotly_afterplot", () => {
        const [first, last] = [plot.data[0].x[0], plot.data[0].x.at(-1)].map(Date.parse);
        const highest = Math.max(...plot.data[0].y);
        if (last - first > 3 * 86400e3) requestAnimationFrame(() =>
            setTimeout(() => done([(performance.now() - began) / 1000, highest])));
    });
    spans.value = 604800;
    spans.dispatchEvent(new Event("change"));
})"""


async def measure(folder):
    config = Config.model_validate({"store": {"path": folder}, "web": {"port": free_port()}})
    server = asyncio.create_task(serve(config, StatusMonitor(config)))
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = await browser.new_page()
        await page.goto(f"http://127.0.0.1:{config.web.port}/")
        await page.wait_for_selector("#traces-plot .scatterlayer path", state="attached")
        taken_s, highest = await page.evaluate(TIMED)
    server.cancel()
    await asyncio.wait([server])
    print(f"7 days drawn in {taken_s:.2f} s, spike {'kept' if highest == SPIKE_PPB else 'LOST'}")
    return taken_s < LIMIT_S and highest == SPIKE_PPB


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        build(Path(name), 1, 7 * 86_400)
        sys.exit(0 if asyncio.run(measure(Path(name))) else 1)
