// The newest value of each chosen ion, in large figures.
import { get, makeLoader } from "./api.js";
import { byId, element, setText } from "./dom.js";
import { doubtfulBits, flagNames } from "./flags.js";
import { number } from "./format.js";
import { choose, on, state, unitText } from "./state.js";

export function tile(name) {
  const part = (className) => element("span", { className });
  return element("div", { className: "tile" }, name,
    element("div", { className: "reading" }, part("number"), part("unit")), part("remark"));
}

export function setTile(target, value, unit, remark) {
  setText(target.querySelector(".number"), value);
  setText(target.querySelector(".unit"), unit);
  setText(target.querySelector(".remark"), remark);
}

function build() {
  byId("tiles").replaceChildren(...state.chosen.map((name, n) => {
    const made = tile(element("a", { className: "name", href: `#spectrum/${encodeURIComponent(name)}`, title: "Show its peak" }, name));
    const onclick = () => choose(state.chosen.filter((other) => other !== name));
    made.append(element("button", { ariaLabel: `Remove ${name}`, onclick }, "×"));
    made.style.setProperty("--ion", `var(--ion${n})`);
    setTile(made, "–", unitText(), "");
    return made;
  }));
}

/** Shows the last point of `traces`, which must be single spectra that end with the newest. */
function showLatest(traces) {
  if (!traces.time_ms.length) return;
  const { mode } = state.live;
  const notAir = mode === "zero" || mode === "calibration";
  state.chosen.forEach((name, n) => {
    const values = traces.ions[name];
    const bits = values?.flags?.at(-1) ?? 0;
    const target = byId("tiles").children[n];
    const remarks = [...notAir ? [mode] : [], ...flagNames(bits & doubtfulBits()), ...flagNames(bits & ~doubtfulBits())];
    setTile(target, number(values?.mean?.at(-1)), unitText(), remarks.join(", "));
    target.classList.toggle("doubtful", notAir || Boolean(bits & doubtfulBits()));
  });
}

// The next spectrum may be a minute away, so the last one is fetched.
const load = makeLoader(async () => {
  const [names, lastMs] = [state.chosen, state.live?.last_ms];
  if (!names.length || lastMs == null) return;
  const traces = await get("traces", { ion: names, value: state.unit, start: lastMs, end: lastMs + 1 });
  if (names === state.chosen && lastMs === state.live.last_ms) showLatest(traces);
});

on("choice", () => { build(); load(); });
on("live", (live) => {
  if (!live.reset) return showLatest(live.traces);
  build();
  load();
});
