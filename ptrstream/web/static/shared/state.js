// The state that the views share, and the signals that announce its changes:
//   live: the live feed has answered.        connection: the page has become live, late or lost.
//   choice: the ions or the unit changed.    period: the period changed.    theme: the colours changed.
import { notice } from "./dom.js";

const MAX_IONS = 8;
const signals = new EventTarget();

export const on = (name, listener) => signals.addEventListener(name, (event) => listener(event.detail));
export const emit = (name, detail) => signals.dispatchEvent(new CustomEvent(name, { detail }));

// A browser may refuse storage; the page then forgets its settings and works on.
export function loadSetting(key) {
  try { return JSON.parse(localStorage.getItem(`ptrstream.${key}`)); } catch { return null; }
}

export function saveSetting(key, value) {
  try { localStorage.setItem(`ptrstream.${key}`, JSON.stringify(value)); } catch { /* see above */ }
}

export const state = {
  list: { ions: [], flag_names: [], counted: true },
  live: null,
  chosen: [],
  unit: loadSetting("unit") === "cps" ? "cps" : "ppb",
};

/** Returns the text for a unit. The values that the API names cps may be intensities, in arbitrary units. */
export const unitText = (unit = state.unit) => (unit === "cps" && !state.list.counted ? "a.u." : unit);

export const ionNamed = (name) => state.list.ions.find((ion) => ion.name === name);

let unitIsChosen = loadSetting("unit") != null;

/** Chooses the ions that a new visitor sees first. */
function firstChoice(listed) {
  const measured = listed.filter((ion) => ion.cps != null);
  const ions = measured.length ? measured : listed;
  const watched = listed.filter((ion) => ion.watched);
  const familiar = ["C3H7O+", "C6H7+", "C7H9+", "C2H4N+"].flatMap((formula) => ions.find((ion) => ion.ion === formula) ?? []);
  const strongest = ions.filter((ion) => ion.mz > 40).sort((a, b) => (b.cps ?? 0) - (a.cps ?? 0));
  return [watched, familiar, strongest, ions].find((some) => some.length)?.slice(0, 4).map((ion) => ion.name) ?? [];
}

// An Orbitrap, or a Vocus before its first calibration, has signals but no ppb to draw.
function firstUnit(ions) {
  const has = (key) => ions.some((ion) => ion[key] != null);
  return has("cps") && !has("ppb") ? "cps" : "ppb";
}

/** Takes a new answer of the route `ions`, and keeps those chosen ions that are still listed. */
export function setList(list) {
  state.list = list;
  document.querySelector("#unit [value=cps]").textContent = list.counted ? "cps" : "intensity";
  const kept = [...state.chosen.length ? state.chosen : [loadSetting("ions")].flat()].filter(ionNamed);
  const chosen = kept.length ? kept : firstChoice(list.ions);
  const unit = unitIsChosen ? state.unit : firstUnit(list.ions);
  const changed = JSON.stringify([chosen, unit]) !== JSON.stringify([state.chosen, state.unit]);
  Object.assign(state, { chosen, unit });
  document.querySelector("#unit").value = unit;
  if (changed) emit("choice");
}

export function choose(names, unit) {
  const chosen = [...new Set(names)].filter(ionNamed);
  if (chosen.length > MAX_IONS) return notice(`At most ${MAX_IONS} ions are shown. Remove one first.`);
  state.chosen = chosen;
  saveSetting("ions", chosen);
  if (unit) {
    state.unit = unit;
    unitIsChosen = true;
    saveSetting("unit", unit);
  }
  emit("choice");
}
