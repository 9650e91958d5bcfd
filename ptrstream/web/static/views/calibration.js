// The view of past zeros and calibrations, and of the sensitivities in use.
import { get, makeLoader } from "../shared/api.js";
import { saveCsv } from "../shared/csv.js";
import { byId, fillTable } from "../shared/dom.js";
import { dayAndClock, iso, number } from "../shared/format.js";
import { axis, label, message, makePlotter, toAxis } from "../shared/plot.js";
import { state } from "../shared/state.js";
import { colour } from "../shared/theme.js";

const TYPES = ["zero", "calibration", "calibration_rejected"];
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "triangle-down"];

const perPpb = () => (state.list.counted ? "ncps/ppb" : "norm. intensity/ppb");
const plot = makePlotter(byId("calibration-plot"));
let measured = [];

const load = makeLoader(async () => {
  // These are fetched separately, because frequent zeros would push the calibrations past the limit.
  const [zeros, calibrations, list] = await Promise.all([
    get("events", { type: "zero", limit: 30, ion: "" }), get("events", { type: TYPES.slice(1), limit: 300 }), get("ions"),
  ]);
  measured = calibrations.events.filter(({ type }) => type === "calibration").reverse()
    .flatMap(({ time_ms, data }) => data.compounds.map((compound) => ({ ...compound, time_ms })));
  fillTable(byId("calibration-now"), ["ion", `#${perPpb()}`, "from", "#LOD, ppb"], list.ions
    .filter(({ name }) => state.chosen.includes(name)).map((ion) => [ion.name, number(ion.sensitivity), ion.origin, number(ion.lod_ppb, 2)]));
  fillTable(byId("calibration-history"), ["UTC", "result"], [...zeros.events, ...calibrations.events]
    .sort((a, b) => b.time_ms - a.time_ms).map((event) => [dayAndClock(event.time_ms), event.message]));
  await draw();
});

async function draw() {
  if (!measured.length) return plot([], message("No calibration yet."));
  const traces = [...new Set(measured.map(({ name }) => name))].map((name, n) => {
    const points = measured.filter((point) => point.name === name);
    const color = colour(`ion${n % 8}`);
    return {
      name: label(name, 18), mode: "lines+markers", line: { color, width: 1 }, hoverinfo: "x+y+text",
      x: points.map((point) => toAxis(point.time_ms)), y: points.map((point) => point.sensitivity),
      error_y: { array: points.map((point) => point.error), color, thickness: 1, width: 0 },
      text: points.map(({ problem }) => label(problem ? `${name}, not applied: ${problem}` : name, 120)),
      marker: { color, size: 9, symbol: points.map(({ problem }) => (problem ? "x-open" : SYMBOLS[n % SYMBOLS.length])) },
    };
  });
  const [first, last] = [measured[0].time_ms, measured.at(-1).time_ms];
  const margin = Math.max((last - first) / 20, 60000);
  await plot(traces, {
    xaxis: axis({ type: "date", range: [toAxis(first - margin), toAxis(last + margin)], tickangle: 0, nticks: innerWidth < 700 ? 3 : 8 }),
    yaxis: axis({ title: { text: perPpb(), standoff: 4 }, rangemode: "tozero" }),
    showlegend: true, legend: { font: { size: 11 } },
  });
}

byId("calibration-csv").onclick = () => saveCsv("calibrations", ["time", "compound", "sensitivity_ncps_ppb", "error", "problem"],
  measured.map((point) => [iso(point.time_ms), point.name, point.sensitivity, point.error, point.problem]));

export default {
  load, draw,
  update: (live) => (live.reset || live.events.some(({ type }) => TYPES.includes(type)) ? load() : load.ifOlderThan(Infinity)),
};
