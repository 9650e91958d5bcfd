// The view of the instrument's and the daemon's state.
import { get, makeLoader } from "../shared/api.js";
import { saveCsv } from "../shared/csv.js";
import { byId, element, fill, fillTable } from "../shared/dom.js";
import { explainFlags, splitFlags } from "../shared/flags.js";
import { duration, number } from "../shared/format.js";
import { setTile, tile } from "../shared/tiles.js";

const scaled = (value, factor) => number(value == null ? null : value * factor);
const total = (counts) => Object.values(counts ?? {}).reduce((sum, count) => sum + count, 0);
const age = (seconds) => (seconds == null ? ["none", ""] : [duration(seconds), "ago"]);

const CARDS = [
  ["Reagent ions", (report) => [scaled(report.reagent_cps, 1e-6),
    ...(splitFlags(report.flags).includes("intensity") ? ["million", "intensity, not counts"] : ["Mcps"])]],
  ["Water cluster", (report) => [scaled(report.cluster_ratio, 100), "%", "of the reagent ion"]],
  ["O₂⁺", (report) => [scaled(report.o2_ratio, 100), "%", "of the reagent ion"]],
  ["NO⁺", (report) => [scaled(report.no_ratio, 100), "%", "of the reagent ion"]],
  ["E/N", (report) => [number(report.e_n_td), "Td"]],
  ["Resolution", (report) => [number(report.resolution), ""]],
  ["Mass residual", (report) => [number(report.mass_residual_ppm, 2), "ppm"]],
  ["Last zero", (report) => age(report.zero_age_s)],
  ["Last calibration", (report) => age(report.calibration_age_s)],
  ["Gaps", (report) => [String(report.gaps ?? "–"), "", "in the last 24 h"]],
  ["Waiting to be sent", (report) => [String(total(report.backlog)), ""]],
  ["Free disk", (report) => [scaled(report.disk_free_bytes, 1e-9), "GB"]],
];

const cards = CARDS.map(([name]) => tile(element("span", { className: "name" }, name)));
byId("health-cards").append(...cards);
let rows = [];

const load = makeLoader(async () => {
  const report = await get("health");
  CARDS.forEach(([, read], n) => {
    const [value, unit, remark = ""] = read(report);
    setTile(cards[n], value, unit, remark);
  });
  const findings = [
    ...report.problems.map((text) => ["critical", `▲ Problem: ${text}`]), ...report.warnings.map((text) => ["warning", `◆ Warning: ${text}`]),
  ];
  const allWell = `No fault in the daemon or the last spectrum. Running for ${duration(report.uptime_s)}.`;
  fill(byId("health-verdict"), findings.length ? findings : [["", allWell]], (lines) =>
    lines.map(([className, text]) => element("p", { className }, text)));
  explainFlags(byId("health-flags"), splitFlags(report.flags));
  rows = [["derived", report.values], ["channel", report.channels], ["backlog", report.backlog]]
    .flatMap(([kind, values]) => Object.entries(values ?? {}).map(([name, value]) => [kind, name, value]));
  fillTable(byId("health-values"), ["kind", "name", "#value"], rows.map(([kind, name, value]) =>
    [kind, name, value == null ? "–" : String(Number(value.toPrecision(7)))]));
});

byId("health-csv").onclick = () => saveCsv("health", ["kind", "name", "value"], rows);

export default { load, update: () => load.ifOlderThan(1500) };
