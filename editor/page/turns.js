/**
 * The order in which things happen, and the only owner of text that is typed but not yet in the scenario.
 *
 * Whatever the user asks for takes its turn: first all pending text is committed, and then the work is done. Text
 * that is refused stays in its field, and no work is done until it is corrected or dropped with Esc.
 */

import { announce } from "./changes.js";
import { byId, toast } from "./dom.js";
import { Refusal } from "./server.js";

/** @typedef {HTMLTextAreaElement | HTMLSelectElement} Input */
/**
 * @typedef {object} Pending
 * @property {() => string} read  what the scenario holds now
 * @property {(text: string) => Promise<unknown>} write  throws a Refusal if the text will not do
 * @property {string} base  what the field held when the typing began
 * @property {string} [sent]  the text that was last committed
 * @property {string} [refusal]
 */

/** @type {Map<Input, Pending>} */ const pending = new Map();
/** @type {WeakMap<Input, string>} */ const shown = new WeakMap();
/** @type {Promise<unknown>} */ let queue = Promise.resolve();
let waiting = 0;

/** @param {Element} within */
export const hasPendingText = (within = document.body) => [...pending.keys()].some((input) => within.contains(input));

export const isBusy = () => waiting > 0;

/**
 * Make a field edit a part of the scenario.
 * @param {Input} input @param {Pending["read"]} read @param {Pending["write"]} write
 */
export function bind(input, read, write) {
  input.addEventListener("input", () => {
    if (!pending.has(input)) pending.set(input, { read, write, base: shown.get(input) ?? "" });
    announce("typing");
  });
  for (const kind of ["change", "blur"]) input.addEventListener(kind, () => commit(input));
  input.addEventListener("keydown", (event) => {
    if (!(event instanceof KeyboardEvent) || event.key !== "Escape" || event.isComposing) return;
    event.stopPropagation();
    pending.delete(input);
    markRefusal(input);
    byId("canvas").focus();
    announce("typing");
  });
}

/**
 * A field shows the scenario's value, with or without the cursor, unless it has pending text.
 * @param {Input} input @param {string} value
 */
export function show(input, value) {
  if (pending.has(input)) return;
  shown.set(input, value);
  if (input.value === value) return;
  const cursor = input instanceof HTMLTextAreaElement ? input.selectionStart : 0;
  input.value = value;
  if (input instanceof HTMLTextAreaElement && input === document.activeElement) input.setSelectionRange(cursor, cursor);
}

/** @param {Input} input */
export function commit(input) {
  const [own, typed] = [pending.get(input), input.value];
  if (!own || own.sent === typed) return;
  own.sent = typed;
  enqueue(async () => {
    try {
      const text = merged(own.base, typed, own.read());
      if (text !== own.read()) await own.write(text);
      Object.assign(own, { base: text === typed ? own.read() : typed, refusal: "" });
      if (pending.get(input) === own && input.value === typed && own.sent === typed) pending.delete(input);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      own.refusal = error.message;
    }
    markRefusal(input);
    announce("typing");
  });
}

/**
 * Do what the user asks for, once pending text is committed and all earlier work is done.
 * @param {() => unknown} work  it must read the state itself, which may have changed by then
 */
export function inTurn(work) {
  for (const input of pending.keys()) commit(input);
  return enqueue(() => {
    const refused = [...pending].find(([, own]) => own.refusal);
    if (!refused) return work();
    markRefusal(refused[0]);
    return announce("view"); // which puts back a block that was dragged
  });
}

/** Do some work after all before it, whatever is being typed. @param {() => unknown} work */
export function enqueue(work) {
  setWaiting(1);
  const done = queue.then(work).catch((error) => {
    if (!(error instanceof Refusal)) throw error;
    toast(error.message);
    announce("view");
  });
  queue = done.catch(() => {}).finally(() => setWaiting(-1));
  return done;
}

/** @param {number} change */
function setWaiting(change) {
  waiting += change;
  document.body.setAttribute("aria-busy", String(waiting > 0));
}

/**
 * Show a field's refusal, if it has one. The cursor goes there, but is never taken from another field.
 * @param {Input} input
 */
function markRefusal(input) {
  const refusal = pending.get(input)?.refusal ?? "";
  input.setCustomValidity(refusal);
  input.parentElement?.setAttribute("data-refusal", refusal);
  if (!refusal) return;
  toast(`${refusal}\nNothing else is done until you correct '${input.name}', or press Esc there.`);
  if (!document.activeElement?.matches("textarea, select, input[type=search]")) input.focus();
}

/**
 * What was typed, with any change that reached the scenario meanwhile, provided that they are on different lines.
 * @param {string} base @param {string} typed @param {string} now
 */
function merged(base, typed, now) {
  if (now === base || now === typed) return typed;
  const lines = base.split("\n");
  const [first, second] = [typed, now].map((text) => difference(lines, text.split("\n")))
    .sort((a, b) => a.from - b.from);
  if (first.to > second.from || first.from === second.from) {
    throw new Refusal("These lines changed while you were typing. Copy what you need, and press Esc to see them.");
  }
  for (const change of [second, first]) lines.splice(change.from, change.to - change.from, ...change.lines);
  return lines.join("\n");
}

/**
 * The `lines` that take the place of the old ones `from` one up `to` another.
 * @param {string[]} old @param {string[]} fresh
 */
function difference(old, fresh) {
  const most = Math.min(old.length, fresh.length);
  let [from, kept] = [0, 0];
  while (from < most && old[from] === fresh[from]) from += 1;
  while (from + kept < most && old.at(-1 - kept) === fresh.at(-1 - kept)) kept += 1;
  return { from, to: old.length - kept, lines: fresh.slice(from, fresh.length - kept) };
}
