// A box that finds an ion by its name, formula or m/z.
import { element } from "./dom.js";
import { state } from "./state.js";

const MAX_MATCHES = 7;

/** Returns how badly an ion matches the query. Lower is better, and Infinity is no match. */
function distance(ion, query) {
  const texts = [ion.name, ion.ion ?? ""].map((text) => text.toLowerCase());
  if (texts.includes(query)) return -1;
  const offMz = Math.abs(ion.mz - Number(query.replace(",", ".")));
  if (offMz < 0.5) return offMz;
  if (texts.some((text) => text.startsWith(query))) return 1;
  return texts.some((text) => text.includes(query)) ? 2 : Infinity;
}

export function ionSearch(target, onPick) {
  const { label } = target.dataset;
  const input = element("input", { type: "search", placeholder: label, ariaLabel: label, autocomplete: "off", spellcheck: false });
  const matches = element("div", { className: "matches", hidden: true });
  target.append(input, matches);

  function pick(ion) {
    input.value = "";
    matches.hidden = true;
    document.activeElement.blur();
    onPick(ion);
  }
  input.oninput = input.onfocus = () => {
    const query = input.value.trim().toLowerCase();
    const found = state.list.ions.map((ion) => [query ? distance(ion, query) : 0, ion])
      .filter(([off]) => off < Infinity).sort((a, b) => a[0] - b[0]).slice(0, MAX_MATCHES);
    const buttons = found.map(([, ion]) => element("button", { onclick: () => pick(ion) },
      element("b", {}, ion.name), ` ${ion.mz.toFixed(3)} ${ion.ion ?? ""}`));
    matches.replaceChildren(...buttons.length ? buttons : [element("p", {}, "No such ion on the peak list.")]);
    matches.hidden = false;
  };
  target.onkeydown = (event) => {
    const stops = [input, ...matches.querySelectorAll("button")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) stops[stops.indexOf(event.target) + step]?.focus();
    else if (event.key === "Enter" && event.target === input) stops[1]?.click();
    else if (event.key === "Escape") event.target.blur();
    else return;
    event.preventDefault();
  };
  // Safari gives a button no focus, so the list would close before the click lands.
  matches.onmousedown = (event) => event.preventDefault();
  target.addEventListener("focusout", (event) => { matches.hidden = !target.contains(event.relatedTarget); });
}
