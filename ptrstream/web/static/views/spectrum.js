// The view of the last spectrum, with the baseline, the fit and the windows.
import { get, makeLoader } from "../shared/api.js";
import { saveCsv } from "../shared/csv.js";
import { byId, fillTable, isPressed, press, setText } from "../shared/dom.js";
import { explainFlags, splitFlags } from "../shared/flags.js";
import { dayAndClock, number } from "../shared/format.js";
import { axis, label, message, makePlotter } from "../shared/plot.js";
import { ionSearch } from "../shared/search.js";
import { ionNamed, state, unitText } from "../shared/state.js";
import { colour } from "../shared/theme.js";

const MAX_DRAWN = 40;
const MAX_NAMED = 10;

const target = byId("spectrum-plot");
const plot = makePlotter(target, show);
const [logButton, holdButton] = [byId("spectrum-log"), byId("spectrum-hold")];
let range = null;
let data = null;
let whyNoSpectrum = "";
let top = 0;
let marked = null;
let chemistry;

const load = makeLoader(async () => {
  try {
    data = await get("spectrum", { low: range?.[0], high: range?.[1], chemistry, points: Math.min(2 * Math.max(target.clientWidth, 300), 3000) });
  } catch (error) {
    if (error.status !== 404) throw error;
    [data, whyNoSpectrum] = [null, error.message];
  }
  await draw();
});

function show(wanted) {
  range = wanted && [Math.max(wanted[0], 0.1), Math.max(wanted[1], wanted[0] + 0.002, 0.2)];
  top = 0;
  press(logButton, !range);
  load();
}

function goTo(ion) {
  const halfWidth = state.list.counted ? Math.min(Math.max(ion.mz / 800, 0.05), 0.5) : ion.mz * 4e-5;
  chemistry = ion.name?.split("@")[1];
  show([ion.mz - halfWidth, ion.mz + halfWidth]);
}

function zoom(factor) {
  if (!data) return;
  const [middle, halfWidth] = [(data.low + data.high) / 2, factor * (data.high - data.low) / 2];
  if (range || factor < 1) show(halfWidth > 500 ? null : [middle - halfWidth, middle + halfWidth]);
}

function step(direction) {
  const middle = range ? (range[0] + range[1]) / 2 : -direction * Infinity;
  const beyond = state.list.ions.filter((ion) => direction * (ion.mz - middle) > 1e-6).sort((a, b) => direction * (a.mz - b.mz));
  if (beyond.length) goTo(beyond[0]);
}

function heightAxis() {
  const highest = Math.max(...data.signal, ...data.fit ?? [], ...data.threshold?.signal ?? [], 1e-3);
  // The scale stays while the peak fits it, or noise would make the whole plot jump.
  if (highest > top || highest < top / 3) top = highest * 1.3;
  if (!isPressed(logButton)) return { range: [-0.02 * top, top] };
  const lowest = Math.min(...data.signal.filter((value) => value > 0), top / 100);
  return { type: "log", dtick: 1, exponentformat: "power", range: [Math.floor(Math.log10(Math.max(lowest, top / 1e7))), Math.log10(top) + 0.4] };
}

/** Returns the line of the sticks. Each starts just above zero, because a log axis cannot show zero. */
const sticks = () => ({ x: data.mz.flatMap((mz) => [mz, mz, null]), y: data.signal.flatMap((height) => [top * 1e-9, height, null]) });

function peakLabels(peaks) {
  const letterMz = 7.5 * (data.high - data.low) / (target.clientWidth - 70);
  const halfWidth = (peak) => letterMz * (Math.min(peak.name.length, 20) + 1) / 2;
  const placed = [];
  for (const peak of peaks.filter(({ mz, cps }) => mz >= data.low && mz <= data.high && (range || cps > 0)).sort((a, b) => b.cps - a.cps)) {
    if (placed.length < MAX_NAMED && placed.every((other) => Math.abs(other.mz - peak.mz) > halfWidth(other) + halfWidth(peak))) placed.push(peak);
  }
  return placed.map((peak) => ({
    text: label(peak.name, 20), x: peak.mz, y: 1, yref: "paper", ax: 0, ay: -20, arrowhead: 2, arrowwidth: 1, arrowcolor: colour("soft"),
  }));
}

async function draw() {
  const close = data?.peaks.length <= MAX_DRAWN && range ? data.peaks : [];
  fillTable(byId("spectrum-peaks"), ["ion", "#m/z", "#window", state.list.counted ? "#cps" : "#intensity", "flags"], close.map((peak) => [
    peak.name, peak.mz.toFixed(4), peak.low == null ? "–" : [peak.low, peak.high].map((mz) => mz.toFixed(peak.high - peak.low < 0.005 ? 5 : 3)).join("–"),
    number(peak.cps), splitFlags(peak.flags).join(", "),
  ]));
  explainFlags(byId("spectrum-flags"), close.flatMap((peak) => splitFlags(peak.flags)));
  setText(byId("spectrum-note"), data ? `${dayAndClock(data.time_ms)} UTC${data.spectra > 1 ? `, mean of ${data.spectra} spectra` : ""}${isPressed(holdButton) ? ", held" : ""}` : whyNoSpectrum);
  if (!data) return plot([], message("No spectrum to show."));
  setText(byId("spectrum-level"), data.baseline ? "baseline" : "noise threshold");
  const line = (name, y, color, more) => ({ name, x: data.mz, y: y ?? [], mode: "lines", line: { color: colour(color), width: 1.5, ...more } });
  const curves = close.filter((peak) => peak.curve).map((peak) => ({
    x: peak.curve.mz, y: peak.curve.signal, mode: "lines",
    line: { color: colour("ion2"), width: 1 }, fill: "tozeroy", fillcolor: `${colour("ion2")}30`,
    text: label(peak.name), hoverinfo: "x+y+text",
  }));
  const path = data.peaks.filter((peak) => peak.low != null).map(({ low, high }) => `M${low},0L${high},0L${high},1L${low},1Z`).join("");
  await plot([
    ...curves,
    { ...line("measured", data.signal, "text", { shape: data.decimated || !data.baseline ? "linear" : "hvh", width: 1 }), ...(data.sticks && sticks()) },
    line("fit", data.fit, "ion1", { width: data.decimated ? 1 : 2 }),
    data.threshold
      ? { ...line("noise threshold", data.threshold.signal, "ion0", { dash: "dash" }), x: data.threshold.mz }
      : line("baseline", data.baseline, "ion0", { dash: "dash" }),
  ], {
    xaxis: axis({ range: [data.low, data.high], title: { text: "m/z", standoff: 4 }, hoverformat: ".4f" }),
    yaxis: axis({ ...heightAxis(), fixedrange: true, title: { text: state.list.counted ? "cps per sample" : `intensity, ${unitText("cps")}`, standoff: 4 } }),
    shapes: path ? [{ type: "path", path, yref: "paper", fillcolor: colour("zero"), line: { width: 0 }, layer: "below" }] : [],
    annotations: peakLabels(marked ? [{ name: marked.toFixed(4), mz: marked, cps: Infinity }, ...data.peaks] : data.peaks), margin: { l: 62, r: 14, t: 34, b: 46 },
  });
}

ionSearch(byId("spectrum-search"), goTo);
press(logButton, true);
logButton.onclick = () => { press(logButton); draw(); };
holdButton.onclick = () => { press(holdButton); draw(); };
byId("spectrum-all").onclick = () => show(null);
byId("spectrum-wider").onclick = () => zoom(3);
byId("spectrum-closer").onclick = () => zoom(1 / 3);
byId("spectrum-lighter").onclick = () => step(-1);
byId("spectrum-heavier").onclick = () => step(1);
byId("spectrum-csv").onclick = () => data && saveCsv(data.decimated ? "spectrum-extremes" : "spectrum",
  ["mz", "signal_cps", "baseline_cps", "fit_cps"], data.mz.map((mz, n) => [mz, data.signal[n], data.baseline?.[n], data.fit?.[n]]));

export default {
  load, draw,
  open(name) {
    const mz = Number(name?.split("@")[0]);
    marked = !ionNamed(name) && mz > 0 && mz < 1e5 ? mz : null;
    if (ionNamed(name) || marked) goTo(ionNamed(name) ?? { name, mz: marked });
    else load();
  },
  update(live) {
    if (!live.stale && !isPressed(holdButton) && !plot.isBeingRead()) load.ifOlderThan(range ? 500 : 2500);
  },
};
