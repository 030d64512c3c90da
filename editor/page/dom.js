/** Making elements. Text always goes in as text, never as markup. */

/** @typedef {Record<string, string | number | boolean | null | undefined>} Attributes */
/** @typedef {Node | string | false | null | undefined} Child */

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Attributes} attributes @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} label @param {() => unknown} action @param {Attributes} attributes */
export function button(label, action, attributes = {}) {
  const element = html("button", attributes, label);
  element.addEventListener("click", action);
  return element;
}

/** @param {string} text */
export const quiet = (text) => html("p", { class: "quiet" }, text);

/** @param {Element} element @param {Child[]} children */
export function fill(element, ...children) {
  element.replaceChildren();
  filled(element, {}, children);
}

/**
 * @template {Element} Made
 * @param {Made} element @param {Attributes} attributes @param {Child[]} children
 */
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== null && value !== undefined) element.setAttribute(name, String(value));
  }
  for (const child of children) if (child) element.append(child);
  return element;
}

let toastTimer = 0;

/** @param {string} text */
export function toast(text) {
  const box = byId("toast");
  box.textContent = text;
  box.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (box.hidden = true), 2000 + 45 * text.length);
}

/**
 * Ask a question. The answer is the key of a choice, or empty for Cancel.
 * @param {string} title @param {string} text @param {Record<string, string>} choices @returns {Promise<string>}
 */
export function choose(title, text, choices) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("question"));
  const buttons = Object.entries({ "": "Cancel", ...choices })
    .map(([value, label]) => html("button", { value }, label));
  const form = html("form", { method: "dialog", class: "actions" }, ...buttons);
  fill(dialog, html("h2", {}, title), html("p", {}, text), form);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((answer) => dialog.addEventListener("close", () => answer(dialog.returnValue), { once: true }));
}

/** @param {import("./types.js").Problem} problem @param {string} where */
export function problemBox(problem, where = "") {
  return html(
    "div",
    { class: `problem ${problem.is_leak ? "leak" : ""}` },
    html("p", {}, html("b", {}, problem.cause), where && html("span", { class: "quiet" }, ` ${where}`)),
    problem.detail && html("code", {}, problem.detail),
    problem.cure && html("p", {}, problem.cure),
  );
}

/**
 * Call `move` as the pointer is dragged, and `drop` when it is let go. A press that hardly moves is a click.
 * @param {PointerEvent} start
 * @param {{move: (event: PointerEvent) => void, drop?: (event: PointerEvent) => void, click?: () => void,
 *   end?: () => void}} steps  `end` runs in every case, also after Escape
 */
export function drag(start, steps) {
  const over = new AbortController();
  const listening = { signal: over.signal, capture: true };
  let hasMoved = false;
  const finish = () => {
    over.abort();
    byId("stage").classList.remove("busy");
    steps.end?.();
  };
  addEventListener("pointermove", (event) => {
    hasMoved ||= Math.hypot(event.clientX - start.clientX, event.clientY - start.clientY) > 4;
    if (!hasMoved) return;
    byId("stage").classList.add("busy");
    steps.move(event);
  }, listening);
  addEventListener("pointerup", (event) => {
    if (hasMoved) steps.drop?.(event);
    else steps.click?.();
    finish();
  }, listening);
  addEventListener("pointercancel", finish, listening);
  addEventListener("keydown", (event) => event.key === "Escape" && finish(), listening);
}
