/** How the parts of the page hear that they must be drawn again. */

/** @typedef {"view" | "results" | "selection" | "typing"} Change */

const changes = new EventTarget();

/** @param {Change[]} kinds @param {() => void} listener */
export function on(kinds, listener) {
  for (const kind of kinds) changes.addEventListener(kind, listener);
}

/** @param {Change} kind */
export function announce(kind) {
  changes.dispatchEvent(new Event(kind));
}
