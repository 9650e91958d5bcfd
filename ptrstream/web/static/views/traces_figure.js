// The figure of the traces: one panel for each ion, over one time axis.
import { doubtfulBits, flagNames } from "../shared/flags.js";
import { axis, label, toAxis } from "../shared/plot.js";
import { unitText } from "../shared/state.js";
import { colour } from "../shared/theme.js";
import { bands } from "./bands.js";

/** Returns for each point whether it is outside all calibrations. Zeros are too low to spoil the scale. */
function airPoints(data) {
  const stepMs = (data.step_s ?? 0) * 1000;
  const others = data.periods.filter(({ mode }) => mode === "calibration");
  return data.time_ms.map((ms) => !others.some((other) => ms + stepMs >= other.start_ms && ms < other.end_ms));
}

function valueRange(values, wanted) {
  const known = [...values.min, ...values.max].filter((value, n) => value != null && wanted[n % wanted.length]);
  if (!known.length) return null;
  const [low, high] = [Math.min(0, ...known), Math.max(0, ...known)];
  // Rounded up, so that the axis does not move with every point.
  const step = 10 ** Math.floor(Math.log10(high - low || 1)) / 2;
  const top = (Math.floor(high / step) + 1) * step;
  return [low - 0.04 * top, top * 1.25];
}

export function tracesFigure(data, plumes, shown, widthPx, toAir) {
  const x = data.time_ms.map(toAxis);
  const inView = data.time_ms.map((ms) => ms + (data.step_s ?? 0) * 1000 >= shown.start && ms <= shown.end);
  const air = toAir ? airPoints(data).map((is, n) => is && inView[n]) : inView;
  const layout = {
    ...bands(data, plumes, shown, widthPx - 70), hovermode: "x",
    xaxis: axis({ type: "date", range: [toAxis(shown.start), toAxis(shown.end)], anchor: "free", position: 0, tickangle: 0,
      nticks: Math.max(widthPx / 110, 4) | 0, hoverformat: "%Y-%m-%d %H:%M:%S UTC" }),
  };
  const count = data.names.length;
  const doubtful = doubtfulBits();
  const traces = data.names.flatMap((name, n) => {
    const values = data.ions[name];
    const [color, suffix, top] = [colour(`ion${n}`), n ? n + 1 : "", 1 - n / count];
    layout[`yaxis${suffix}`] = axis({
      domain: [Math.max(top - (n < count - 1 ? 0.88 : 1) / count, 0), top], fixedrange: true, nticks: 4, hoverformat: ".4~g",
      range: valueRange(values, air) ?? valueRange(values, inView) ?? [0, 1],
    });
    layout.annotations.push({
      text: `<b>${label(name)}</b> ${unitText(data.value)}`, xref: "paper", yref: "paper", x: 0, y: top, xanchor: "left", yanchor: "top",
      showarrow: false, font: { color, size: 14 },
    });
    const common = { type: "scatter", yaxis: `y${suffix}`, x, hoverinfo: "skip" };
    const markers = (wanted, marker) => {
      const at = values.max.flatMap((value, i) => (value != null && wanted(i) ? [i] : []));
      return { ...common, mode: "markers", x: at.map((i) => x[i]), y: at.map((i) => values.max[i]), marker };
    };
    // A stroke from the least to the greatest value of each step keeps every spike, and bridges no gap.
    const minToMax = {
      ...common, mode: "lines", line: { color, width: 1.5, simplify: false }, opacity: 0.55,
      x: x.flatMap((time) => [time, time]), y: values.min.flatMap((low, i) => [low, values.max[i]]),
    };
    const text = values.flags.map((bits, i) =>
      [...data.step_s && values.max[i] != null ? [`max ${values.max[i]}`] : [], ...bits ? flagNames(bits) : []].join(", "));
    return [
      ...data.step_s ? [minToMax] : [],
      { ...common, mode: "lines", y: values.mean, line: { color, width: 2 }, text, hoverinfo: "x+y+text" },
      markers((i) => values.mean[i - 1] == null && values.mean[i + 1] == null, { color, size: 5 }),
      markers((i) => values.flags[i] & doubtful, { symbol: "x-thin", size: 6, line: { color: colour("text"), width: 1 } }),
    ];
  });
  return [traces, layout];
}
