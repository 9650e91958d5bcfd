// Draws with plotly in the page's colours.
import { element, notice } from "./dom.js";
import { iso } from "./format.js";
import { colour } from "./theme.js";

const READING_MS = 2500;
// On a touch screen a drag must scroll the page; buttons zoom instead.
const touch = matchMedia("(pointer: coarse)").matches;

// Plotly loads in the background, so that on a slow link the numbers and alarms come first.
const plotly = new Promise(function fetchScript(resolve) {
  const onerror = () => {
    notice("The plots could not be loaded. Trying again.");
    setTimeout(() => fetchScript(resolve), 10000);
  };
  document.head.append(element("script", { src: "static/plotly.min.js", onload: () => resolve(window.Plotly), onerror }));
});

/** Plotly reads tags and links in every label, so users' text must pass through this. */
export function label(text, maxLength = 40) {
  const letters = [...text];
  const short = letters.length > maxLength ? `${letters.slice(0, maxLength - 1).join("")}…` : text;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// Plotly would show a number as local time, but takes text as it is.
export const toAxis = (ms) => iso(ms).slice(0, -1);
export function fromAxis(text) {
  const [year, month = 1, day = 1, hour = 0, minute = 0, second = 0] = text.split(/[- T:]/).map(Number);
  return Date.UTC(year, month - 1, day, hour, minute) + Math.round(second * 1000);
}

export const axis = (more) => ({
  gridcolor: colour("grid"), linecolor: colour("line"), zerolinecolor: colour("line"), exponentformat: "e", ...more,
});

export const message = (text) => ({
  xaxis: { visible: false }, yaxis: { visible: false },
  annotations: [{ text, showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 }],
});

/** Returns the function that draws into `target`. `onZoom` gets the new x range, or null for a double click. */
export function makePlotter(target, onZoom) {
  let heldUntil = 0;
  let hasHandlers = false;
  target.addEventListener("pointermove", () => { heldUntil = performance.now() + READING_MS; });
  target.addEventListener("pointerdown", () => { heldUntil = performance.now() + READING_MS; });
  let dragging = false;
  target.addEventListener("mousedown", () => { dragging = true; }, true);
  addEventListener("mouseup", () => { dragging = false; }, true);

  async function draw(traces, layout) {
    const Plotly = await plotly;
    if (!target.clientWidth) return;
    await Plotly.react(target, traces, {
      width: target.clientWidth, height: target.clientHeight,
      paper_bgcolor: colour("card"), plot_bgcolor: colour("card"), showlegend: false,
      font: { family: "system-ui, sans-serif", size: 13, color: colour("text") },
      margin: { l: 56, r: 14, t: 24, b: 46 }, dragmode: touch ? false : "zoom",
      hoverlabel: { bgcolor: colour("card"), font: { color: colour("text") } }, ...layout,
    }, { displayModeBar: false, showTips: false, showAxisRangeEntryBoxes: false, doubleClick: onZoom ? false : "autosize" });
    if (hasHandlers || !onZoom) return;
    hasHandlers = true;
    target.on("plotly_relayout", (change) => {
      if ("xaxis.range[0]" in change && "xaxis.range[1]" in change) onZoom([change["xaxis.range[0]"], change["xaxis.range[1]"]]);
    });
    target.on("plotly_doubleclick", () => onZoom(null));
  }
  /** Returns whether the user is pointing at the plot. A redraw would remove the hover label or the zoom box. */
  draw.isBeingRead = () => dragging || performance.now() < heldUntil;
  return draw;
}
