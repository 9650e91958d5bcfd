// Saves a table as a CSV file.
import { element } from "./dom.js";
import { iso } from "./format.js";

function cell(value) {
  if (typeof value !== "string") return value ?? "";
  // A spreadsheet would run text that starts like a formula.
  const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return /[",;\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function download(href, name = "") {
  element("a", { href, download: name }).click();
}

export function saveCsv(name, headings, rows) {
  const lines = [headings, ...rows].map((row) => `${row.map(cell).join(",")}\r\n`);
  const address = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  download(address, `${name}-${iso(Date.now()).replace(/[-:]|\.\d+/g, "")}.csv`);
  setTimeout(() => URL.revokeObjectURL(address), 60000);
}
