// The view of all alarms, and the strip at the top of the page that shows the most urgent one.
import { get, makeLoader, post } from "../shared/api.js";
import { saveCsv } from "../shared/csv.js";
import { byId, element, fill, fillTable, notice, setText } from "../shared/dom.js";
import { isLost } from "../shared/feed.js";
import { dayAndClock, iso } from "../shared/format.js";
import { on, state } from "../shared/state.js";

const SEVERITIES = ["critical", "warning", "info"];
const SIGNS = { critical: "▲ Critical", warning: "◆ Warning", info: "● Info" };
// A click this soon after the strip has changed was meant for the previous alarm.
const IGNORE_CLICK_MS = 600;

const acknowledging = new Set();
const appearedAt = new Map();
let changes = [];
let urgent = null;
let urgentSince = 0;

const needsAcknowledging = (alarm) => alarm.state !== "acknowledged" && !acknowledging.has(alarm.id);
const current = () => state.live?.alarms ?? [];

/** Returns the alarms that should make a sound. Those that were found in old data do not. */
export const audibleAlarms = () => current().filter((alarm) => needsAcknowledging(alarm) && !alarm.late);

async function acknowledge(alarms) {
  for (const { id } of alarms) {
    try {
      await post("alarms/acknowledge", { id, by: "the live page" });
      acknowledging.add(id);
      // The daemon has only taken the request. If it is not carried out, the alarm must come back.
      setTimeout(() => acknowledging.delete(id), 5000);
    } catch (error) {
      if (error.status !== 404) return notice(`Not acknowledged: ${error.message}`);
    }
  }
  show();
}

function showStrip() {
  const rank = (alarm) => (needsAcknowledging(alarm) ? 0 : 10) + (alarm.state === "cleared" ? 0.5 : 0) + SEVERITIES.indexOf(alarm.severity);
  const [first, ...others] = [...current()].sort((a, b) => rank(a) - rank(b));
  if (first?.id !== urgent?.id) urgentSince = performance.now();
  urgent = first;
  const past = first?.state === "cleared" ? ", now over" : first && !needsAcknowledging(first) ? ", acknowledged" : "";
  const text = first ? `${SIGNS[first.severity]}${past}${others.length ? ` (+${others.length} more)` : ""}: ${first.message}` : "No alarms";
  const unknown = isLost() && !first;
  setText(byId("strip-text"), unknown ? "No alarm so far, but nothing is being watched" : text);
  byId("strip").className = first && needsAcknowledging(first) ? first.severity : "";
  byId("strip-acknowledge").hidden = !first || !needsAcknowledging(first);
}

function row(alarm) {
  const stateText = { raised: "active", acknowledged: "active, acknowledged", cleared: "over" }[alarm.state];
  return element("div", { className: `alarm ${needsAcknowledging(alarm) ? alarm.severity : "card"}` },
    element("div", {}, element("strong", {}, `${SIGNS[alarm.severity]} · ${alarm.rule} · ${stateText}${alarm.late ? " · found late" : ""}`), alarm.message),
    needsAcknowledging(alarm) ? element("button", { onclick: () => acknowledge([alarm]) }, "Acknowledge") : null);
}

function show() {
  showStrip();
  // New alarms go to the end, so that no button moves from under a finger.
  const ids = new Set(current().map(({ id }) => id));
  for (const id of appearedAt.keys()) if (!ids.has(id)) appearedAt.delete(id);
  for (const id of ids) if (!appearedAt.has(id)) appearedAt.set(id, performance.now());
  const alarms = [...current()].sort((a, b) => appearedAt.get(a.id) - appearedAt.get(b.id));
  const waiting = alarms.filter(needsAcknowledging);
  fill(byId("alarms-list"), [alarms, waiting.length], () => [
    element("div", { className: "bar" }, element("h2", {}, alarms.length ? "Current alarms" : "No current alarm"),
      element("button", { disabled: !waiting.length, onclick: () => acknowledge(waiting) }, "Acknowledge all")),
    ...alarms.map(row),
  ]);
}

const load = makeLoader(async () => {
  changes = (await get("events", { type: "alarm" })).events;
  fillTable(byId("alarms-history"), ["UTC", "change", "alarm"], changes.map(({ time_ms, message, data }) =>
    [dayAndClock(time_ms), `${data.severity} ${data.state}${data.late ? ", late" : ""}`, message]));
});

byId("strip-acknowledge").onclick = () => performance.now() - urgentSince > IGNORE_CLICK_MS && acknowledge([urgent]);
byId("alarms-csv").onclick = () => saveCsv("alarms", ["time", "id", "rule", "state", "severity", "late", "message"],
  changes.map(({ time_ms, message, data }) => [iso(time_ms), data.id, data.rule, data.state, data.severity, data.late, message]));
on("live", show);
on("connection", showStrip);

export default {
  load,
  update: (live) => (live.reset || live.events.some((event) => event.type === "alarm") ? load() : load.ifOlderThan(Infinity)),
};
