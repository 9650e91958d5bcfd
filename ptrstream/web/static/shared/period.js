// The period of time that the traces and the track show, and its buttons.
import { element, press } from "./dom.js";
import { on, state, emit } from "./state.js";

const SPANS = [["1 min", 60], ["5 min", 300], ["15 min", 900], ["1 h", 3600], ["6 h", 21600], ["24 h", 86400], ["7 days", 604800]];
const SHORTEST_MS = 2000;
const LONGEST_MS = 399 * 86400e3;

let spanMs = 300e3;
let endMs = null;

export const isFollowing = () => endMs == null;

/** Returns the time by the instrument's clock. Without spectra it runs on, but keeps the last data in view. */
function nowMs() {
  const { live } = state;
  if (live?.last_ms == null) return state.list.last_ms ?? live?.now_ms ?? Date.now();
  const silentMs = live.silence_s == null ? live.now_ms - live.last_ms : live.silence_s * 1000;
  return live.last_ms + Math.max(Math.min(silentMs, spanMs / 4), 0);
}

export function period() {
  const end = Math.ceil(endMs ?? nowMs() + 1);
  return { start: Math.max(Math.floor(end - spanMs), 0), end };
}

function set(span, end) {
  spanMs = Math.min(Math.max(span, SHORTEST_MS), LONGEST_MS);
  endMs = end == null ? null : Math.max(end, spanMs);
  emit("period");
}

export const showPeriod = (start, end) => set(end - start, end);
export const follow = () => set(Math.max(spanMs, 60e3), null);

/** Shifts the period by `share` of its length, and stretches it by `factor`. */
function move(share, factor) {
  const end = period().end + spanMs * (share + (factor - 1) / 2);
  set(spanMs * factor, end >= nowMs() || (isFollowing() && !share) ? null : end);
}

export function periodButtons(target) {
  const button = (text, ariaLabel, onclick) => element("button", { ariaLabel, title: ariaLabel, onclick }, text);
  const spans = element("select", { ariaLabel: "Time shown", onchange: () => set(spans.value * 1000, null) },
    element("option", { value: "", hidden: true }, "zoom"), ...SPANS.map(([text, value]) => element("option", { value }, text)));
  const now = button("Now", "Now", follow);
  target.append(spans, button("‹", "Earlier", () => move(-0.5, 1)), button("−", "Zoom out", () => move(0, 2)),
    button("+", "Zoom in", () => move(0, 0.5)), button("›", "Later", () => move(0.5, 1)), now);
  const show = () => {
    spans.value = SPANS.some(([, seconds]) => seconds * 1000 === spanMs) ? spanMs / 1000 : "";
    press(now, isFollowing());
  };
  on("period", show);
  show();
}
