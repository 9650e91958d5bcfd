// The view of the plumes: a list of all, and the ions of the chosen one.
import { get, makeLoader } from "../shared/api.js";
import { saveCsv } from "../shared/csv.js";
import { byId, element, fill, fillTable, press, setText } from "../shared/dom.js";
import { explainFlags, isDoubt, splitFlags } from "../shared/flags.js";
import { clock, dayAndClock, duration, number, withError } from "../shared/format.js";
import { showPeriod } from "../shared/period.js";
import { axis, label, makePlotter } from "../shared/plot.js";
import { choose } from "../shared/state.js";
import { colour } from "../shared/theme.js";
import { plumesOf } from "./bands.js";

const MAX_BARS = 12;
const ENDINGS = { step: "It ended as a lasting step, which is the new background.", interrupted: "It was cut short, so its area is too small." };

const plot = makePlotter(byId("plume-plot"));
let plumes = [];
let picked = null;
let unseen = 0;

const load = makeLoader(async () => {
  plumes = plumesOf((await get("events", { type: ["plume", "plume_onset"], limit: 100 })).events);
  unseen = 0;
  await draw();
});

/** Returns the ions, strongest first. The order in the object is no use: it puts names like numbers first. */
const ionsOf = (plume) => (plume.open ? [] : Object.entries(plume.ions).map(([name, values]) => ({ ...values, name }))
  .sort((a, b) => (b.unit === "ppb") - (a.unit === "ppb") || b.enhancement - a.enhancement));
const namesOf = (plume) => (plume.open ? plume.ions ?? [] : ionsOf(plume).map((ion) => ion.name));
const flagsOf = (plume, name) => splitFlags(plume.open ? plume.ion_flags?.[name] : plume.ions[name].flags);
const withDoubts = (name, flags) => (flags.some(isDoubt) ? `${name} (${flags.filter(isDoubt).join(", ")})` : name);
const labelsOf = (plume) => namesOf(plume).map((name) => withDoubts(name, flagsOf(plume, name)));
const atLeast = (ion) => (ion.lower_limit ? "≥\u00a0" : "");
const titleOf = (plume) => (plume.open ? "under way" : (plume.source?.name ?? "unknown").replace(/^unknown$/, "unknown source"));

function showTraces(plume) {
  const end = plume.open ? plume.start_ms + 60000 : plume.end_ms;
  const margin = Math.max(end - plume.start_ms, 20000);
  choose(namesOf(plume).slice(0, 4));
  showPeriod(plume.start_ms - margin, end + margin);
  location.hash = "traces";
}

function description(plume) {
  if (!plume) return [element("p", {}, "No plume has been found yet.")];
  const { position, wind, source } = plume;
  const facts = [
    `${dayAndClock(plume.start_ms)} UTC`, plume.open ? labelsOf(plume).join(", ") : `for ${duration((plume.end_ms - plume.start_ms) / 1000)}`,
    plume.mode, position && `at ${position.latitude?.toFixed(5)}, ${position.longitude?.toFixed(5)}`,
    wind && `wind ${number(wind.speed, 2)} m/s from ${number(wind.direction)}°`, plume.late && "found late",
    splitFlags(plume.flags).some(isDoubt) && withDoubts("all values flagged", splitFlags(plume.flags)),
  ];
  return [
    element("h2", {}, plume.open || !source || source.name === "unknown" ? `Plume, ${titleOf(plume)}` : `Likely ${source.name}`),
    ...[facts.filter(Boolean).join(" · "), ENDINGS[plume.ended]].filter(Boolean).map((text) => element("p", {}, text)),
    element("ul", {}, ...(source?.evidence ?? []).map((text) => element("li", {}, text))),
    element("button", { onclick: () => showTraces(plume) }, "Show its traces"),
  ];
}

function showButton() {
  press(byId("plumes-newest"), picked == null);
  setText(byId("plumes-newest"), picked == null ? "Following the newest" : `Go to the newest${unseen ? ` (${unseen} new)` : ""}`);
}

async function draw() {
  const plume = plumes.find(({ id }) => id === picked) ?? plumes.find(({ open }) => !open) ?? plumes[0];
  showButton();
  fill(byId("plumes-list"), plumes.map(({ id, open }) => [id, open]), () => plumes.map((one) =>
    element("button", { onclick() { picked = one.id; draw(); } },
      element("b", { className: "name" }, `${clock(one.start_ms)} ${titleOf(one)}`),
      element("span", { className: "remark" }, `${dayAndClock(one.start_ms).slice(0, 10)} · ${labelsOf(one).slice(0, 5).join(", ")}`))));
  plumes.forEach((one, n) => press(byId("plumes-list").children[n], one === plume));
  fill(byId("plume-text"), [plume?.id, plume?.open], () => description(plume));
  const ions = plume ? ionsOf(plume) : [];
  fillTable(byId("plume-ions"), ["ion", "#peak rise", "flags", "#background", "#area", `#ratio to ${plume?.tracer ?? "tracer"}`], ions.map((ion) => [
    ion.name, `${atLeast(ion)}${number(ion.enhancement)} ${ion.unit}`, splitFlags(ion.flags).join(", "), number(ion.background),
    `${atLeast(ion)}${number(ion.area)} ${ion.unit}·s`, withError(ion.ratio, ion.ratio_err),
  ]));
  explainFlags(byId("plume-flags"), plume ? [...namesOf(plume).flatMap((name) => flagsOf(plume, name)), ...splitFlags(plume.flags)] : []);
  const bars = ions.filter((ion) => ion.unit === ions[0].unit).slice(0, MAX_BARS);
  Object.assign(byId("plume-plot"), { hidden: !bars.length }).style.height = `${60 + 30 * bars.length}px`;
  const places = bars.map((_, n) => -n);
  await plot([{
    type: "bar", orientation: "h", x: bars.map((ion) => ion.enhancement), y: places, hoverinfo: "x",
    marker: { color: colour("ion0"), pattern: { shape: bars.map((ion) => (splitFlags(ion.flags).some(isDoubt) ? "/" : "")) } },
  }], {
    xaxis: axis({ title: { text: `peak rise above background, ${bars[0]?.unit}`, standoff: 4 }, fixedrange: true }),
    yaxis: { tickvals: places, ticktext: bars.map((ion) => `${label(ion.name, 18)} `), automargin: true, fixedrange: true, zeroline: false },
    margin: { l: 60, r: 10, t: 10, b: 46 }, dragmode: false,
  });
}

byId("plumes-newest").onclick = () => { picked = null; load(); };
byId("plumes-csv").onclick = () => saveCsv("plumes",
  ["id", "start", "end", "source", "latitude", "longitude", "tracer", "ion", "unit", "background", "peak", "enhancement", "area", "ratio", "ratio_err",
    "flags", "lower_limit"],
  plumes.flatMap((plume) => ionsOf(plume).map((ion) => [
    plume.id, plume.start, plume.end, plume.source?.name, plume.position?.latitude, plume.position?.longitude, plume.tracer,
    ion.name, ion.unit, ion.background, ion.peak, ion.enhancement, ion.area, ion.ratio, ion.ratio_err, ion.flags, ion.lower_limit,
  ])));

export default {
  load, draw,
  open(id) {
    if (id) picked = id;
    load();
  },
  update(live) {
    // Once a plume is picked, the list stands still.
    unseen += live.events.filter((event) => event.type === "plume_onset").length;
    if (picked != null) showButton();
    else if (live.reset || live.events.some((event) => event.type.startsWith("plume"))) load();
    else load.ifOlderThan(Infinity);
  },
};
