/** The scenario's text under Source, with its line numbers, and the line that cannot be read. */

import { on } from "./changes.js";
import { byId, fill } from "./dom.js";
import { replaceText, state } from "./state.js";
import { bind, commit, show } from "./turns.js";

const TYPING_PAUSE = 500; // milliseconds
const source = /** @type {HTMLTextAreaElement} */ (byId("text"));
let pause = 0;

export function startSource() {
  on(["view", "typing"], draw);
  bind(source, () => state.text, replaceText);
  source.addEventListener("input", () => {
    clearTimeout(pause);
    pause = setTimeout(() => commit(source), TYPING_PAUSE);
  });
  source.addEventListener("scroll", () => (byId("lines").scrollTop = source.scrollTop));
}

/** Put the cursor at the start of a line, counted from 1. @param {number} line */
export function goToLine(line) {
  const start = source.value.split("\n", line - 1).reduce((sum, text) => sum + text.length + 1, 0);
  source.setSelectionRange(start, start);
  source.focus();
  source.scrollTop = (line - 4) * parseFloat(getComputedStyle(source).lineHeight);
}

function draw() {
  show(source, state.text);
  fill(byId("lines"), source.value.split("\n").map((_, at) => at + 1).join("\n"));
  byId("lines").scrollTop = source.scrollTop;
  source.style.setProperty("--wrong-line", String(state.unread?.line ?? -1));
  Object.assign(byId("unread"), { hidden: !state.unread, textContent: state.unread?.cause });
}
