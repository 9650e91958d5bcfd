// The view of the traces: loads a period once, then adds what the feed brings.
import { get, makeLoader, url } from "../shared/api.js";
import { download } from "../shared/csv.js";
import { byId, setText } from "../shared/dom.js";
import { explainFlags, flagNames } from "../shared/flags.js";
import { duration } from "../shared/format.js";
import { follow, isFollowing, period, periodButtons, showPeriod } from "../shared/period.js";
import { fromAxis, message, makePlotter } from "../shared/plot.js";
import { ionSearch } from "../shared/search.js";
import { choose, state } from "../shared/state.js";
import { plumesOf } from "./bands.js";
import { tracesFigure } from "./traces_figure.js";

const RELOAD_MS = 60000;
const AHEAD_MS = 5000;
// A plume is stored when it ends, which may be well after the period shown.
const LONGEST_PLUME_MS = 3600e3;

const target = byId("traces-plot");
const plot = makePlotter(target, (range) => (range ? showPeriod(...range.map(fromAxis)) : follow()));
let data = null;
let plumes = [];
let arrivedDuringLoad = [];

const plumesIn = async ({ start, end }) => plumesOf((await get("events", {
  type: ["plume", "plume_onset"], start, end: end + LONGEST_PLUME_MS, limit: 1000, ion: "",
})).events);

const load = makeLoader(async () => {
  const names = state.chosen;
  arrivedDuringLoad = [];
  if (names.length) {
    const shown = period();
    // The end lies ahead, so that nothing is missed between the feed's last answer and this one.
    const end = shown.end + (isFollowing() ? AHEAD_MS : 0);
    const points = Math.min(Math.max(target.clientWidth, 700), 1500);
    const answers = await Promise.all([get("traces", { ion: names, value: state.unit, start: shown.start, end, points }), plumesIn(shown)]);
    if (names !== state.chosen) return;
    [data, plumes] = [{ ...answers[0], names }, answers[1]];
    if (isFollowing()) arrivedDuringLoad.forEach(append);
  } else data = null;
  await draw();
});

const loadPlumes = makeLoader(async () => { plumes = await plumesIn(period()); });

/** Adds the new points from the live feed to the loaded traces. */
function append(piece) {
  if (!data || data.names !== state.chosen || !data.names.every((name) => piece.ions[name])) return;
  const first = piece.time_ms.findIndex((ms) => ms > (data.time_ms.at(-1) ?? -1));
  if (first < 0) return;
  data.time_ms.push(...piece.time_ms.slice(first));
  for (const name of data.names) {
    for (const key of ["mean", "min", "max", "flags"]) data.ions[name][key].push(...piece.ions[name][key].slice(first));
  }
  data.gaps.push(...piece.gaps);
  for (const modePeriod of piece.periods) {
    const last = data.periods.at(-1);
    if (last?.mode === modePeriod.mode && !piece.gaps.length) last.end_ms = modePeriod.end_ms;
    else data.periods.push({ ...modePeriod });
  }
}

async function draw() {
  target.style.setProperty("--rows", data?.names.length ?? 1);
  if (!data) return plot([], message(state.list.ions.length ? "Add an ion above." : "No spectrum has come yet."));
  const shown = period();
  const { live } = state;
  const silence = live.stale && live.last_ms != null ? [{ start_ms: live.last_ms, end_ms: Infinity }] : [];
  const step = data.step_s >= 1 ? duration(data.step_s) : `${data.step_s} s`;
  setText(byId("traces-note"), `UTC. ${data.step_s ? `Mean, least and greatest of each ${step}.` : "Every spectrum."}`);
  explainFlags(byId("traces-flags"), flagNames(data.names.flatMap((name) => data.ions[name].flags).reduce((a, b) => a | b, 0)));
  await plot(...tracesFigure({ ...data, gaps: [...data.gaps, ...silence] }, plumes, shown, target.clientWidth, byId("to-air").checked));
}

function update(live) {
  if (live.reset) return load();
  load.ifOlderThan(isFollowing() ? RELOAD_MS : Infinity);
  if (!isFollowing()) return;
  if (live.events.some((event) => event.type.startsWith("plume"))) loadPlumes();
  if (load.busy) return arrivedDuringLoad.push(live.traces);
  // After a gap, or a clock that has stepped back, the new points do not simply follow the old.
  if (live.traces.gaps.length || live.traces.time_ms[0] < data?.time_ms.at(-1) - 2 * AHEAD_MS) return load();
  append(live.traces);
  if (!plot.isBeingRead()) draw();
}

ionSearch(byId("traces-search"), (ion) => choose([...state.chosen, ion.name]));
periodButtons(byId("traces-period"));
byId("unit").value = state.unit;
byId("unit").onchange = (event) => choose(state.chosen, event.target.value);
byId("to-air").onchange = draw;
byId("traces-csv").onclick = () => {
  if (state.chosen.length) download(url("traces.csv", { ion: state.chosen, value: state.unit, ...period() }));
};

export default { load, update, draw };
