// What the flags mean.
import { element, fill } from "./dom.js";
import { state } from "./state.js";

const MEANINGS = {
  saturated: "The detector is saturated, so the value is too low.",
  nonlinear: "The detector is outside its linear range.",
  unresolved: "Too close to a neighbour to be separated. One ion of the group carries the sum.",
  overlapped: "Neighbours make up most of this peak, so the value is rough.",
  interference: "An ion that is not listed lies on this peak, or on a reagent ion, and could not be taken off.",
  not_recorded: "The ion lies outside what was recorded.",
  k_assumed: "No rate constant is known, so ppb is for 2e-9 cm³/s.",
  beyond_curve: "The ion lies beyond the transmission or sensitivity curve.",
  no_zero: "No zero has been measured yet, so no background is subtracted.",
  no_calibration: "No calibration holds for this compound, so ppb is an estimate.",
  axis_held: "The calibrants are lost, and the last good mass axis is used. Check the ion source.",
  uncalibrated: "No known ions have been found, and the stored mass axis is used.",
  no_axis: "There is no mass axis, so all values are empty.",
  shape_assumed: "The peak shape is still being learned.",
  dead_time_unknown: "Dead time cannot be corrected, so strong peaks are too low.",
  scale_unknown: "The count scale is unknown. ppb holds, but cps is in the file's units.",
  bad_samples: "Some samples of the spectrum are missing or not numbers.",
  no_reagent: "There is no reagent signal, so ppb is empty. Check the ion source.",
  no_reactor: "A reactor value is missing or implausible, so ppb from kinetics is empty.",
  reagent_depleted: "The sample uses up more than 5% of the reagent ions.",
  settling: "Just after a valve or the reagent ion was switched. Leave it out of averages.",
  mode_unknown: "The channel that tells the mode has no value, so the last mode is kept.",
  time_zone_assumed: "The file's time has no zone and was taken as UTC.",
  intensity: "The signals are intensities in the instrument's own units (a.u.), not counts.",
  final: "Quantified again afterwards, by ptrstream finalize.",
  excluded: "In a period that the config excludes from the final values.",
};
// These flags last for hours. If every point were marked for them, the rare flags would be hard to see.
const LASTING = new Set([
  "k_assumed", "beyond_curve", "no_zero", "no_calibration", "scale_unknown", "time_zone_assumed", "dead_time_unknown",
  "unresolved", "shape_assumed", "final", "intensity",
]);

export const flagNames = (bits) => state.list.flag_names.filter((_, n) => bits & (1 << n));
export const splitFlags = (text) => (text ? text.split(";") : []);
export const isDoubt = (name) => !LASTING.has(name);
export const doubtfulBits = () => state.list.flag_names.reduce((bits, name, n) => (LASTING.has(name) ? bits : bits | (1 << n)), 0);

export function explainFlags(target, names) {
  fill(target, [...new Set(names)], (unique) =>
    unique.flatMap((name) => [element("dt", {}, name), element("dd", {}, MEANINGS[name] ?? "")]));
}
