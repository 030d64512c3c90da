/** Opening and saving the scenario, and noticing when another program changes it. */

import { announce, on } from "./changes.js";
import { byId, choose, toast } from "./dom.js";
import { ask, Refusal } from "./server.js";
import { replaceText, state } from "./state.js";
import { isRunning } from "./study.js";
import { enqueue, hasPendingText, inTurn, isBusy } from "./turns.js";

const CHANGED_ON_DISK = 409;
const ABSENT = "absent"; // the stamp of a file that does not exist

export async function openFile() {
  on(["view", "typing"], showState);
  await enqueue(async () => {
    const file = await ask("file");
    Object.assign(state, { name: file.name, types: file.types, strokes: file.strokes });
    await load(file, false);
  });
  const opened = { text: state.text, stamp: state.stamp };
  addEventListener("beforeunload", (event) => {
    const isUntouched = state.text === opened.text && state.stamp === opened.stamp;
    if ((isUnsaved() && !isUntouched) || hasPendingText() || isBusy() || isRunning()) event.preventDefault();
  });
  addEventListener("focus", () => enqueue(followDisk));
}

export const save = () => inTurn(() => write(state.stamp));

const isUnsaved = () => state.text !== state.saved || hasPendingText();

/**
 * Write the text if the file has this stamp, and otherwise ask what to do.
 * @param {string} stamp @returns {Promise<void>}
 */
async function write(stamp) {
  try {
    Object.assign(state, await ask("save", { text: state.text, stamp }), { saved: state.text });
    toast(`Saved ${state.name}`);
    return announce("view");
  } catch (error) {
    if (!(error instanceof Refusal && error.status === CHANGED_ON_DISK)) throw error;
  }
  const file = await ask("file");
  if (file.stamp === ABSENT) return offerToWrite();
  const choice = await choose(
    "The file has changed on disk",
    "Another program has changed it since it was read here. If you load that version, Undo brings yours back.",
    { load: "Load that version", overwrite: "Overwrite it" },
  );
  if (choice === "load") await load(await ask("file"), true);
  if (choice === "overwrite") await write(file.stamp);
}

async function offerToWrite() {
  Object.assign(state, { stamp: ABSENT, saved: null });
  announce("view");
  const text = `${state.name} has been moved or deleted. Its text is still here.`;
  if (await choose("The file is gone", text, { write: "Write it again" })) await write(ABSENT);
}

/** @param {{text: string, stamp: string}} file @param {boolean} isUndoable */
async function load({ text, stamp }, isUndoable) {
  await replaceText(text, isUndoable);
  Object.assign(state, { stamp, saved: stamp === ABSENT ? null : text });
  showState();
}

/**
 * Take in a change on disk, unless there is unsaved work here. Saving then asks what to do.
 * The files that the scenario names may have changed too, so it is read again in any case.
 */
async function followDisk() {
  const file = await ask("file");
  const [hasChanged, isSafe] = [file.stamp !== state.stamp, !isUnsaved()];
  if (hasChanged && file.stamp === ABSENT) return offerToWrite();
  await (hasChanged && isSafe ? load(file, true) : replaceText(state.text));
  if (hasChanged) toast(`${state.name} has changed on disk${isSafe ? ", and was read again" : ""}.`);
}

function showState() {
  byId("file-name").textContent = state.name;
  byId("unsaved").hidden = !isUnsaved();
  document.title = `${isUnsaved() ? "• " : ""}${state.name} – dpblocks`;
  byId("undo").toggleAttribute("disabled", !state.past.length);
  byId("redo").toggleAttribute("disabled", !state.future.length);
}
