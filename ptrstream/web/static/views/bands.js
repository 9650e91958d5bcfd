// The shaded bands behind the traces: plumes, zeros, calibrations, other inlets and gaps.
import { label, toAxis } from "../shared/plot.js";
import { colour } from "../shared/theme.js";

const LETTER_PX = 7;

/** Returns the plumes that have ended, and the newest one if it is still under way. `events` are newest first. */
export function plumesOf(events) {
  const closed = new Set(events.filter((event) => event.type === "plume").map((event) => event.data.id));
  // An onset whose end was never stored must not shade everything after it.
  const isOpen = (event) => !closed.has(event.data.id) && event === events.find((other) => other.data.mode === event.data.mode);
  return events.filter((event) => event.type === "plume" || isOpen(event)).map((event) => ({
    ...event.data, open: event.type !== "plume",
    start_ms: Date.parse(event.data.start), end_ms: event.type === "plume" ? Date.parse(event.data.end) : Infinity,
  }));
}

/** Returns the shapes and labels of the bands, for a plotly layout. */
export function bands(data, plumes, { start, end }, widthPx) {
  const pixelMs = (end - start) / widthPx;
  const kindOf = (mode) => (mode === "zero" || mode === "calibration" ? mode : "other");
  const named = (plume) => (plume.source && plume.source.name !== "unknown" ? plume.source.name : "plume");
  const all = [
    ...data.gaps.map((gap) => [gap, "gap", "no data"]),
    ...data.periods.filter(({ mode }) => mode !== "ambient").map((period) => [period, kindOf(period.mode), period.mode]),
    ...plumes.map((plume) => [plume, "plume", named(plume)]),
  ].filter(([band]) => band.end_ms >= start && band.start_ms < end).sort((a, b) => a[0].start_ms - b[0].start_ms);

  // One path for each kind: a week has thousands of bands, and plotly is slow with so many shapes.
  const paths = {};
  const annotations = [];
  let freeFromMs = start;
  for (const [band, kind, text] of all) {
    const from = Math.max(band.start_ms, start);
    const to = Math.min(Math.max(band.end_ms, from + pixelMs), end);
    const [left, right] = [from, to].map((ms) => toAxis(ms).replace("T", "_"));
    paths[kind] = `${paths[kind] ?? ""}M${left},0L${right},0L${right},1L${left},1Z`;
    const [middle, halfWidth] = [(from + to) / 2, (Math.min(text.length, 22) + 1) * LETTER_PX * pixelMs / 2];
    if (to - from > 6 * pixelMs && middle - halfWidth >= freeFromMs && middle + halfWidth < end + 14 * pixelMs) {
      freeFromMs = middle + halfWidth;
      annotations.push({
        text: label(text, 22), x: toAxis(middle), y: 1, yref: "paper", yanchor: "bottom", showarrow: false,
        font: { size: 12, color: colour("soft") },
      });
    }
  }
  const shapes = Object.entries(paths).map(([kind, path]) => ({
    type: "path", path, xref: "x", yref: "paper", fillcolor: colour(kind), line: { width: 0 }, layer: "below",
  }));
  return { shapes, annotations };
}
