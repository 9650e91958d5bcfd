// Numbers and times as text. All times are UTC, as in every other output.
export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size >= 1e6 || size < 1e-4) return value.toExponential(digits - 1).replace("e+", "e");
  return size >= 10 ** digits - 0.5 ? value.toFixed(0) : value.toPrecision(digits);
}

export const withError = (value, error) =>
  Number.isFinite(value) && Number.isFinite(error) ? `${number(value)} ± ${number(error, 2)}` : number(value);

export const iso = (ms) => new Date(ms).toISOString();
export const clock = (ms) => iso(ms).slice(11, 19);
export const dayAndClock = (ms) => `${iso(ms).slice(0, 10)} ${clock(ms)}`;

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  for (const [unit, length] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * length) return `${Math.floor(seconds / length)} ${unit}`;
  }
  return `${Math.round(Math.max(seconds, 0))} s`;
}
