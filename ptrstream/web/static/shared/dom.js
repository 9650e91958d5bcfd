// Helpers that make HTML elements. Text always goes in as text nodes, so no name can become markup.
export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child != null));
  return made;
}

/** Sets the text only if it has changed, so that a selection stays and a screen reader does not repeat it. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

const shown = new WeakMap();

/** Rebuilds `target` only if `content` differs from last time. */
export function fill(target, content, build) {
  const key = JSON.stringify(content);
  if (shown.get(target) === key) return;
  shown.set(target, key);
  target.replaceChildren(...build(content));
}

/** Shows a table. A heading that starts with # marks a column of numbers. */
export function fillTable(target, headings, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell, n) =>
    element(tag, { className: headings[n].startsWith("#") ? "figure" : "" }, cell ?? "")));
  const head = () => row("th", headings.map((heading) => heading.replace(/^#/, "")));
  fill(target, [headings, rows], () =>
    rows.length ? [element("table", {}, head(), ...rows.map((cells) => row("td", cells)))] : []);
}

export const isPressed = (button) => button.ariaPressed === "true";

export function press(button, down = !isPressed(button)) {
  button.ariaPressed = String(down);
}

let noticeTimer;

/** Shows a message at the bottom of the page for a few seconds. */
export function notice(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: false });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => { byId("notice").hidden = true; }, 6000);
}
