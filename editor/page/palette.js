/** The block types, by family. One is added by dragging it to the canvas or on to a wire, or by clicking it. */

import { middle, toDiagram } from "./camera.js";
import { wireThrough } from "./canvas.js";
import { on } from "./changes.js";
import { addBlock } from "./commands.js";
import { byId, drag, fill, html } from "./dom.js";
import { aim } from "./gestures.js";
import { blockTypes, state } from "./state.js";

/** @import {Point} from "./types.js" */

let shown = "";

export function startPalette() {
  on(["view"], draw);
  byId("search").addEventListener("input", draw);
}

function draw() {
  const sought = /** @type {HTMLInputElement} */ (byId("search")).value.toLowerCase().split(/\s+/);
  const types = [...blockTypes()].filter(([name, facts]) =>
    sought.every((word) => `${name} ${facts.summary} ${facts.keywords ?? ""}`.toLowerCase().includes(word)));
  if (shown === (shown = JSON.stringify(types.map(([name]) => name)))) return;
  const families = Map.groupBy(types, ([, facts]) => facts.family ?? "Subsystems");
  fill(byId("types"), ...[...families].flatMap(([family, own]) => [
    html("h3", {}, family),
    ...own.map(([name, facts]) => entry(name, facts.summary)),
  ]));
}

/** @param {string} type @param {string} summary */
function entry(type, summary) {
  const element = html("button", { class: "type", title: summary, "data-type": type }, type);
  element.addEventListener("click", (event) => event.detail === 0 && addBlock(type, freePlace)); // by key
  element.addEventListener("pointerdown", (start) => {
    if (start.button !== 0) return;
    const ghost = html("button", { class: "type ghost" }, type);
    /** @param {Point} at */
    const crossed = ([x, y]) => wireThrough([x - 8, y - 8, x + 8, y + 8]);
    drag(start, {
      move(event) {
        document.body.append(ghost);
        Object.assign(ghost.style, { left: `${event.clientX - 30}px`, top: `${event.clientY - 14}px` });
        aim(crossed(toDiagram(event))?.element);
      },
      drop(event) {
        if (!document.elementFromPoint(event.clientX, event.clientY)?.closest("#canvas")) return;
        const at = toDiagram(event);
        addBlock(type, () => at, crossed(at)?.wire);
        byId("canvas").focus();
      },
      click: () => addBlock(type, freePlace),
      end() {
        ghost.remove();
        aim(undefined);
      },
    });
  });
  return element;
}

/** The nearest place to the middle of the canvas that no block or wire is near. @returns {Point} */
function freePlace() {
  const [x0, y0] = toDiagram(middle());
  for (let step = 0; ; step += 1) {
    const row = Math.floor(step / 5);
    const [x, y] = [x0 + 150 * [0, 1, -1, 2, -2][step % 5], y0 + 60 * Math.ceil(row / 2) * (-1) ** row];
    const isTaken = [...state.positions.values()].some((at) => Math.abs(at[0] - x) < 130 && Math.abs(at[1] - y) < 100);
    if (!isTaken && !wireThrough([x - 60, y - 30, x + 60, y + 50])) return [x, y];
  }
}
