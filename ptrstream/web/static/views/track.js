// The view of the GPS track, at equal scale east and north and coloured by one ion.
import { get, makeLoader } from "../shared/api.js";
import { saveCsv } from "../shared/csv.js";
import { byId, setText } from "../shared/dom.js";
import { flagNames } from "../shared/flags.js";
import { dayAndClock, iso, number } from "../shared/format.js";
import { isFollowing, period, periodButtons } from "../shared/period.js";
import { axis, message, makePlotter } from "../shared/plot.js";
import { ionSearch } from "../shared/search.js";
import { ionNamed, state, unitText } from "../shared/state.js";
import { colour, isDark } from "../shared/theme.js";

const KM_PER_DEGREE = 111.195;

const plot = makePlotter(byId("track-plot"));
let picked = null;
let data = null;
let origin = null;

const load = makeLoader(async () => {
  const ion = ionNamed(picked)?.name ?? state.chosen[0];
  data = ion == null ? null : await get("track", { ion, value: state.unit, ...period() });
  await draw();
});

async function draw() {
  if (!data?.time_ms.length) {
    setText(byId("track-note"), "A track needs the channels latitude and longitude.");
    return plot([], message("No position in this period."));
  }
  const here = [data.latitude.at(-1), data.longitude.at(-1)];
  // The origin stays put, so that the map does not slide, until the projection would distort it.
  if (!origin || Math.hypot(here[0] - origin[0], here[1] - origin[1]) > 1) origin = here;
  const eastKm = (longitude) => (((longitude - origin[1] + 540) % 360) - 180) * KM_PER_DEGREE * Math.cos(origin[0] * Math.PI / 180);
  const [x, y] = [data.longitude.map(eastKm), data.latitude.map((latitude) => (latitude - origin[0]) * KM_PER_DEGREE)];
  // The highest values are drawn last, or a later pass along the same road would cover them.
  const order = data.max.flatMap((value, n) => (value == null ? [] : [n])).sort((a, b) => data.max[a] - data.max[b]);
  const sorted = (values) => order.map((n) => values[n]);
  const place = (n) => `${data.latitude[n].toFixed(5)}, ${data.longitude[n].toFixed(5)}`;
  setText(byId("track-note"), `${data.ion} in ${unitText(data.value)}. The ring is the last position, ${place(x.length - 1)}.`);
  await plot([
    { x, y, mode: "markers", marker: { color: colour("soft"), size: 3 }, hoverinfo: "skip" },
    {
      x: sorted(x), y: sorted(y), mode: "markers", hoverinfo: "text",
      text: order.map((n) => [`${number(data.max[n])} ${unitText(data.value)}`, dayAndClock(data.time_ms[n]), place(n), ...flagNames(data.flags[n])].join("<br>")),
      marker: {
        color: sorted(data.max), size: 11, colorscale: "Viridis", reversescale: !isDark(),
        colorbar: { title: { text: unitText(data.value) }, thickness: 12, outlinewidth: 0, xpad: 4 },
      },
    },
    { x: x.slice(-1), y: y.slice(-1), mode: "markers", hoverinfo: "skip", marker: { symbol: "circle-open", size: 24, color: colour("text"), line: { width: 3 } } },
  ], {
    xaxis: axis({ title: { text: "km east", standoff: 4 }, zeroline: false }),
    yaxis: axis({ title: { text: "km north", standoff: 4 }, zeroline: false, scaleanchor: "x" }),
    uirevision: String(origin),
  });
}

ionSearch(byId("track-search"), (ion) => { picked = ion.name; load(); });
periodButtons(byId("track-period"));
byId("track-csv").onclick = () => data && saveCsv("track", ["time", "latitude", "longitude", `${data.ion}_${data.value}_max`, "flags"],
  data.time_ms.map((ms, n) => [iso(ms), data.latitude[n], data.longitude[n], data.max[n], flagNames(data.flags[n]).join(";")]));

export default {
  load, draw,
  update() {
    if (!plot.isBeingRead()) load.ifOlderThan(isFollowing() ? (data?.step_s ? 15000 : 2500) : Infinity);
  },
};
