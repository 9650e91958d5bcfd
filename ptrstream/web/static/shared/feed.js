// The live feed. It asks the daemon for new data once a second, and shows at the top whether the page is live.
import { get } from "./api.js";
import { byId, setText } from "./dom.js";
import { clock, dayAndClock, duration } from "./format.js";
import { setList, state, emit } from "./state.js";

const POLL_MS = 1000;
const UNANSWERED_MS = 4000;
const LATE_S = 60;

let answeredAt = performance.now();
let failure = null;
let cursor = null;
let listVersion = null;

const selection = () => JSON.stringify([state.chosen, state.unit]);

async function poll() {
  const began = performance.now();
  try {
    const asked = selection();
    const live = await get("live", { cursor, ion: state.chosen, value: state.unit });
    answeredAt = performance.now();
    state.live = live;
    if (live.ions_version !== listVersion || (!state.list.ions.length && live.last_ms != null)) {
      setList(await get("ions"));
      listVersion = live.ions_version;
    }
    // An answer for other ions or another unit is not used; the same cursor fetches it again.
    if (asked === selection()) {
      cursor = live.cursor;
      emit("live", live);
    }
    failure = null;
  } catch (error) {
    failure = error;
    // The daemon may come back with another store, for which the cursor and the list of ions do not hold.
    cursor = listVersion = null;
    if (error.status === 400) state.chosen = [];
    if (error.status === 401) return location.reload();
  }
  show();
  setTimeout(poll, Math.max(POLL_MS - (performance.now() - began), 100));
}

/** Returns the state (live, late, lost or waiting), a headline and a detail. */
function connectionState() {
  const { live } = state;
  const waitedMs = performance.now() - answeredAt;
  const last = live?.last_ms == null ? "" : ` Last spectrum ${dayAndClock(live.last_ms)} UTC.`;
  if (failure || waitedMs > UNANSWERED_MS) {
    const cause = failure?.status ? ` ${failure.message}.` : "";
    return ["lost", "NO CONNECTION", `No answer for ${duration(waitedMs / 1000)}.${cause}${last}`];
  }
  if (!live) return ["waiting", "Connecting", ""];
  if (live.stale) {
    const since = live.silence_s == null ? "No spectrum since the start." : `No spectrum for ${duration(live.silence_s)}.`;
    return ["lost", "NO DATA", since + last];
  }
  if (Math.abs(live.lag_s) > LATE_S) {
    return ["late", "NOT LIVE", `Spectra are ${duration(Math.abs(live.lag_s))} ${live.lag_s > 0 ? "old" : "ahead of the clock"}.${last}`];
  }
  return ["live", `Live · ${live.mode}`, `${clock(live.last_ms)} UTC · ${live.instrument}`];
}

function show() {
  const [kind, headline, detail] = connectionState();
  const changed = document.body.dataset.state !== kind;
  document.body.dataset.state = kind;
  setText(byId("state"), headline);
  setText(byId("detail"), detail);
  document.title = `${kind === "live" ? "" : `${headline} · `}${state.live?.instrument ?? "ptrstream"}`;
  if (changed) emit("connection", kind);
}

export const isLost = () => document.body.dataset.state === "lost";

export function startFeed() {
  poll();
  // A request that hangs gives no error, so the time since the last answer is watched too.
  setInterval(show, 500);
}
