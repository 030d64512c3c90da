/** Opening and saving the scenario, its text under Source, and noticing when another program changes it. */

import { byId, toast } from "./dom.js";
import { ask, Refusal } from "./server.js";
import { announce, inTurn, on, replaceText, state } from "./state.js";

const CHANGED_ON_DISK = 409;
const TYPING_PAUSE = 500; // milliseconds
const source = /** @type {HTMLTextAreaElement} */ (byId("text"));
let typing = 0;

export async function openFile() {
  on(["view"], showState);
  source.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(takeSource, TYPING_PAUSE);
  });
  source.addEventListener("blur", takeSource);
  addEventListener("beforeunload", (event) => {
    if (state.past.length && state.text !== state.saved) event.preventDefault();
  });
  await inTurn(async () => {
    const file = await ask("file");
    Object.assign(state, { name: file.name, types: file.types, strokes: file.strokes });
    await load(file, false);
  });
  addEventListener("focus", () => inTurn(followDisk));
}

export function save() {
  takeSource();
  return inTurn(async () => {
    let stamp = state.stamp;
    for (;;) {
      try {
        Object.assign(state, await ask("save", { text: state.text, stamp }), { saved: state.text });
        toast(`Saved ${state.name}`);
        return announce("view");
      } catch (error) {
        if (!(error instanceof Refusal && error.status === CHANGED_ON_DISK)) throw error;
      }
      const file = await ask("file");
      const choice = await askAboutConflict();
      if (choice !== "overwrite") return choice === "load" ? load(file, true) : undefined;
      stamp = file.stamp;
    }
  });
}

/** @param {{text: string, stamp: string}} file @param {boolean} isUndoable */
function load({ text, stamp }, isUndoable) {
  Object.assign(state, { stamp, saved: stamp === "absent" ? null : text });
  return replaceText(text, isUndoable);
}

/**
 * Take in a change on disk, unless there is unsaved work here. Saving then asks what to do.
 * The files that the scenario names may have changed too, so it is read again in any case.
 */
async function followDisk() {
  const file = await ask("file");
  const hasChanged = file.stamp !== state.stamp;
  const isSafe = state.text === state.saved && file.stamp !== "absent";
  await (hasChanged && isSafe ? load(file, true) : replaceText(state.text));
  if (hasChanged) toast(`${state.name} has changed on disk${isSafe ? ", and was read again" : ""}.`);
}

/** @returns {Promise<string>} */
function askAboutConflict() {
  const dialog = /** @type {HTMLDialogElement} */ (byId("conflict"));
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((answer) => dialog.addEventListener("close", () => answer(dialog.returnValue), { once: true }));
}

function takeSource() {
  if (!typing) return;
  clearTimeout(typing);
  typing = 0;
  const text = source.value;
  inTurn(() => replaceText(text));
}

function showState() {
  const isUnsaved = state.text !== state.saved;
  byId("file-name").textContent = state.name;
  byId("unsaved").hidden = !isUnsaved;
  document.title = `${isUnsaved ? "• " : ""}${state.name} – dpblocks`;
  byId("undo").toggleAttribute("disabled", !state.past.length);
  byId("redo").toggleAttribute("disabled", !state.future.length);
  if (document.activeElement !== source) source.value = state.text;
}
