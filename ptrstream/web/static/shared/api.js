// Requests to the daemon. The URLs are relative, so the page also works behind a proxy's prefix.
import { notice } from "./dom.js";

const TIMEOUT_MS = 20000;

export class HttpError extends Error {
  constructor(status, text) {
    super(text);
    this.status = status;
  }
}

export function url(route, parameters = {}) {
  const pairs = Object.entries(parameters).flatMap(([key, values]) =>
    [values].flat().filter((value) => value != null).map((value) => [key, value]));
  return `api/v1/${route}?${new URLSearchParams(pairs)}`;
}

async function request(address, options = {}) {
  const reply = await fetch(address, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!reply.ok) throw new HttpError(reply.status, (await reply.text()).trim().slice(0, 300));
  return reply.json();
}

export const get = (route, parameters) => request(url(route, parameters));

export const post = (route, body) => request(`api/v1/${route}`, {
  method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body),
});

/**
 * Wraps a view's `load` so that it can be called at any rate. Only one call runs at a time,
 * and calls that come meanwhile make it run once more afterwards.
 * `failed` stays set until a load succeeds, so that the view can try again.
 */
export function makeLoader(load) {
  let again = false;
  async function run() {
    again = true;
    if (run.busy) return;
    run.busy = true;
    while (again) {
      again = false;
      try {
        await load();
        Object.assign(run, { failed: false, at: performance.now() });
      } catch (error) {
        run.failed = true;
        notice(`This view is not up to date: ${error.message}`);
      }
    }
    run.busy = false;
  }
  run.ifOlderThan = (ms) => { if (!run.busy && (run.failed || performance.now() - run.at > ms)) run(); };
  return Object.assign(run, { busy: false, failed: false, at: -Infinity });
}
