// Beeps once for a new alarm, and repeatedly for a warning, a critical alarm or lost data.
import { audibleAlarms } from "../views/alarms.js";
import { byId, isPressed, press } from "./dom.js";
import { isLost } from "./feed.js";
import { on } from "./state.js";

const REPEAT_MS = 10000;

const button = byId("sound");
let audio = null;
let heard = new Set();
let beepedAt = 0;

function beep(times) {
  beepedAt = performance.now();
  audio.resume();
  for (let n = 0; n < times; n++) {
    const tone = new OscillatorNode(audio, { frequency: 880, type: "triangle" });
    tone.connect(new GainNode(audio, { gain: 0.4 })).connect(audio.destination);
    tone.start(audio.currentTime + 0.3 * n);
    tone.stop(audio.currentTime + 0.3 * n + 0.18);
  }
}

function checkAlarms() {
  const alarms = audibleAlarms();
  const isNew = alarms.some(({ id }) => !heard.has(id));
  heard = new Set(alarms.map(({ id }) => id));
  if (!isPressed(button)) return;
  const serious = isLost() || alarms.some(({ severity, state }) => severity !== "info" && state === "raised");
  if (isNew || (serious && performance.now() - beepedAt > REPEAT_MS)) beep(serious ? 3 : 1);
}

// This setting is not saved. A browser stays silent until a click, so the button would promise too much.
button.onclick = () => {
  press(button);
  button.textContent = isPressed(button) ? "Sound on" : "Sound off";
  audio ??= new AudioContext();
  if (isPressed(button)) beep(1);
};
on("live", checkAlarms);
setInterval(checkAlarms, 1000);
