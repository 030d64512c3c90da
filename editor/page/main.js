/** Starts the editor, and binds its buttons and keys. */

import { keepCentred, LEGIBLE, zoom } from "./camera.js";
import { fit, startCanvas } from "./canvas.js";
import { copy, copyTopology, deleteSelection, nudge, paste, tidy } from "./commands.js";
import { byId } from "./dom.js";
import { openFile, save } from "./file.js";
import { startGestures } from "./gestures.js";
import { focusField, startInspector } from "./inspector.js";
import { startPalette } from "./palette.js";
import { showPane, startResults } from "./results.js";
import { startSource } from "./source.js";
import { current, redo, select, setSelection, state, undo } from "./state.js";
import { runStudy, startStudy } from "./study.js";
import { inTurn } from "./turns.js";

const BUTTONS = {
  undo, redo, tidy, fit, save,
  run: runStudy,
  "copy-topology": copyTopology,
};
/** These work while typing in a field too. @type {Record<string, () => unknown>} */
const ANYWHERE = { "ctrl+s": save, "ctrl+enter": runStudy };
/** @type {Record<string, () => unknown>} */
const KEYS = {
  "ctrl+z": undo,
  "ctrl+shift+z": redo,
  "ctrl+y": redo,
  "ctrl+a": () => inTurn(() => setSelection(current().blocks.map((block) => block.name))),
  "ctrl+c": copy,
  "ctrl+x": () => (copy(), deleteSelection()),
  "ctrl+v": paste,
  "ctrl+d": () => (copy(), paste()),
  escape: () => select([]),
  f2: () => focusField("name"),
  f: () => fit(),
  "+": () => zoom(1.2),
  "=": () => zoom(1.2),
  "-": () => zoom(1 / 1.2),
};
/**
 * These also edit text, so they do nothing if a field has merely lost the cursor.
 * @type {Record<string, () => unknown>}
 */
const ON_CANVAS = {
  delete: deleteSelection,
  backspace: deleteSelection,
  arrowleft: () => nudge(-1, 0),
  arrowright: () => nudge(1, 0),
  arrowup: () => nudge(0, -1),
  arrowdown: () => nudge(0, 1),
};

/** @param {KeyboardEvent} event */
function press(event) {
  const hasControl = event.ctrlKey || event.metaKey;
  const key = `${hasControl ? `ctrl+${event.shiftKey ? "shift+" : ""}` : ""}${event.key.toLowerCase()}`;
  const isTyping = !!document.activeElement?.matches("input:not([type=checkbox]), textarea, select");
  const isCopyingText = key === "ctrl+c" && !getSelection()?.isCollapsed;
  const keys = document.activeElement?.matches("#canvas, .block, button") ? { ...KEYS, ...ON_CANVAS } : KEYS;
  const action = ANYWHERE[key] ?? (isTyping || isCopyingText ? undefined : keys[key]);
  if (!action || event.altKey || document.querySelector("dialog[open]")) return;
  event.preventDefault();
  action();
}

for (const start of [startCanvas, startGestures, startPalette, startInspector, startResults, startSource, startStudy]) {
  start();
}
for (const [id, action] of Object.entries(BUTTONS)) byId(id).addEventListener("click", () => action());
const everywhere = /** @type {HTMLInputElement} */ (byId("everywhere"));
everywhere.addEventListener("change", () => (state.everywhere = everywhere.checked));
addEventListener("keydown", press);

await openFile();
if (!state.view) showPane("problems");
fit(LEGIBLE);
byId("canvas").focus();
keepCentred();
