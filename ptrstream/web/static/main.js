// The entry point of the page. It shows the view that the address names, and only that view loads data.
//
// A view is a file in views/, a <section> and a link in index.html, and an entry in VIEWS. The file exports
// load(), which fetches and shows its data, and update(live), which gets each answer of the live feed.
// It may also export draw(), to redraw without fetching, and open(argument), for an address like #view/argument.
import { byId } from "./shared/dom.js";
import { startFeed } from "./shared/feed.js";
import "./shared/sound.js";
import { on, state } from "./shared/state.js";
import alarms from "./views/alarms.js";
import calibration from "./views/calibration.js";
import health from "./views/health.js";
import plumes from "./views/plumes.js";
import spectrum from "./views/spectrum.js";
import traces from "./views/traces.js";
import track from "./views/track.js";
import unlisted from "./views/unlisted.js";

const VIEWS = new Map(Object.entries({ traces, spectrum, plumes, unlisted, alarms, track, health, calibration }));
let view = traces;
let opened = false;

function decoded(text) {
  try { return decodeURIComponent(text); } catch { return text; }
}

function navigate() {
  const [wanted, argument = ""] = location.hash.slice(1).split("/");
  const shown = VIEWS.has(wanted) ? wanted : "traces";
  for (const name of VIEWS.keys()) byId(name).hidden = name !== shown;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = String(link.hash === `#${shown}`);
  scrollTo(0, 0);
  view = VIEWS.get(shown);
  if (opened) (view.open ?? view.load)(decoded(argument));
}

// A hidden tab only listens for alarms, and catches up when it becomes visible again.
on("live", (live) => {
  if (!opened) {
    opened = true;
    navigate();
  } else if (!document.hidden) view.update(live);
});
document.addEventListener("visibilitychange", () => opened && !document.hidden && view.load());
for (const signal of ["choice", "period"]) on(signal, () => opened && view.load());
on("theme", () => state.live && view.draw?.());
addEventListener("resize", () => state.live && view.draw?.());
addEventListener("hashchange", navigate);
navigate();
startFeed();
