// The view of the ions that the peak list lacks.
import { get, makeLoader } from "../shared/api.js";
import { saveCsv } from "../shared/csv.js";
import { byId, element, fill, notice, setText } from "../shared/dom.js";
import { dayAndClock, number } from "../shared/format.js";
import { unitText } from "../shared/state.js";

let ions = [];
let version;

const load = makeLoader(async () => {
  const answer = await get("unlisted");
  ions = answer.ions;
  setText(byId("unlisted-note"), ions.length
    ? `To measure one, add its row to a peak list with the columns name,ion,mz. A formula is a guess from the mass alone.${answer.more ? " Only the newest are shown." : ""}`
    : "No ion has been found that the peak list lacks.");
  fill(byId("unlisted-list"), ions, () => ions.map(card));
});

/** Copies a row. The clipboard API is blocked for a page that comes over plain HTTP from another machine. */
async function copy(code) {
  getSelection().selectAllChildren(code);
  try {
    await navigator.clipboard.writeText(code.textContent);
  } catch {
    if (!document.execCommand("copy")) return notice("The row is selected. Copy it with the keyboard or the menu.");
  }
  notice("The row is copied.");
}

function card(ion) {
  const code = element("code", {}, ion.row);
  const formulas = ion.candidates.map((one) => `${one.ion} (${one.error_ppm > 0 ? "+" : ""}${Math.round(one.error_ppm)} ppm)`);
  const facts = [`${number(ion.cps)} ${unitText("cps")}`, `${Math.round(ion.sigmas)} σ`, ion.chemistry, `${dayAndClock(ion.time_ms)} UTC`];
  return element("div", { className: "card" },
    element("h2", {}, `m/z ${ion.mz.toFixed(4)}, ${ion.plume ? "in a plume" : ion.start ? "risen" : "steady"}`),
    element("p", {}, facts.filter(Boolean).join(" · ")),
    element("p", {}, formulas.length ? `Perhaps ${formulas.join(", ")}` : "No formula fits."),
    ion.spoils && element("p", {}, element("b", {}, `It overlaps ${ion.spoils.name}, and is taken off that value.`)),
    element("p", {}, code),
    element("div", { className: "bar" },
      element("button", { onclick() { location.hash = `spectrum/${ion.mz}${ion.chemistry ? `@${ion.chemistry}` : ""}`; } }, "Spectrum"),
      element("button", { onclick: () => copy(code) }, "Copy the row"),
      ion.plume && element("button", { onclick() { location.hash = `plumes/${ion.plume}`; } }, "Plume")));
}

byId("unlisted-csv").onclick = () => saveCsv("unlisted", ["time", "mz", "cps", "sigmas", "candidates", "spoils", "plume"],
  ions.map((ion) => [
    new Date(ion.time_ms).toISOString(), ion.mz, ion.cps, ion.sigmas, ion.candidates.map((one) => one.ion).join(" "), ion.spoils?.name, ion.plume,
  ]));

export default {
  load,
  update(live) {
    if (live.reset || live.ions_version !== version || live.events.some((event) => event.type === "unlisted_ions")) load();
    else load.ifOlderThan(Infinity);
    version = live.ions_version;
  },
};
