// The light and the dark theme. The page follows the device until the user chooses one.
import { byId } from "./dom.js";
import { loadSetting, saveSetting, emit } from "./state.js";

const root = document.documentElement;
const device = matchMedia("(prefers-color-scheme: dark)");

export const colour = (name) => getComputedStyle(root).getPropertyValue(`--${name}`).trim();
export const isDark = () => root.dataset.theme === "dark";

function apply(theme) {
  root.dataset.theme = theme ?? (device.matches ? "dark" : "light");
  byId("theme").textContent = isDark() ? "Light" : "Dark";
  emit("theme");
}

byId("theme").onclick = () => {
  apply(isDark() ? "light" : "dark");
  saveSetting("theme", isDark() === device.matches ? null : root.dataset.theme);
};
device.onchange = () => apply(loadSetting("theme"));
apply(loadSetting("theme"));
