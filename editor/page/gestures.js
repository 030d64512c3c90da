/** The pointer on the canvas: moving and selecting blocks, drawing and moving wires, panning and zooming. */

import { pan, toDiagram, zoom } from "./camera.js";
import { boxOf, elementOf, hold, keepInView, leadOf, wireThrough } from "./canvas.js";
import { connecting, disconnecting, leadingThrough, shifted } from "./commands.js";
import { byId, drag, fill, svg } from "./dom.js";
import { focusField } from "./inspector.js";
import { showScope } from "./scope.js";
import { blockNamed, current, edit, placing, samePort, select, state, wireInto } from "./state.js";

/** @import {Edit, Point, Port, Wire} from "./types.js" */
/** @typedef {{kind: (typeof KINDS)[number], port: Port, element: Element}} Hit */

const KINDS = /** @type {const} */ (["input", "output", "wire", "block"]);

export function startGestures() {
  const canvas = byId("canvas");
  canvas.addEventListener("pointerdown", press);
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : event.ctrlKey ? 0.006 : 0.0015)), event);
  }, { passive: false });
  canvas.addEventListener("dblclick", (event) => {
    const hit = hitAt(event);
    const signal = hit?.kind === "output" ? hit.port : hit && wireInto(hit.port)?.source;
    if (signal) showScope(() => signal.join("."));
    else if (hit) focusField("parameter");
  });
  // Only the keyboard puts the focus on a block: Tab selects it, and Enter goes on to its parameters.
  canvas.addEventListener("mousedown", (event) => event.preventDefault());
  canvas.addEventListener("focusin", ({ target }) => {
    const name = /** @type {Element} */ (target).getAttribute("data-block");
    if (name && !state.selected.has(name)) select([name]);
  });
  canvas.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.target === canvas || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    focusField("parameter");
  });
}

/** Show what a drop would land on. @param {Element | undefined} element */
export function aim(element) {
  for (const old of document.querySelectorAll(".aimed")) old.classList.remove("aimed");
  element?.classList.add("aimed");
}

/** @param {MouseEvent} event @returns {Hit | undefined} */
function hitAt({ clientX, clientY }) {
  const element = document.elementFromPoint(clientX, clientY)?.closest("#canvas [data-block]");
  const kind = KINDS.find((one) => element?.classList.contains(one));
  if (!element || !kind) return undefined;
  return { kind, port: [element.getAttribute("data-block") ?? "", element.getAttribute("data-port") ?? ""], element };
}

/** @param {PointerEvent} event */
function press(event) {
  byId("canvas").focus(); // which commits a field that was being typed in
  const hit = event.button === 0 ? hitAt(event) : undefined;
  const wire = hit && hit.kind !== "output" ? wireInto(hit.port) : undefined;
  if (!hit) (event.shiftKey ? selectArea : panCanvas)(event);
  else if (hit.kind === "block") moveBlocks(event, hit.port[0]);
  else if (wire) moveWire(event, wire);
  else drawWire(event, hit);
}

/** @param {PointerEvent} start */
function panCanvas(start) {
  let last = start;
  drag(start, {
    move(event) {
      pan(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
    },
    click: () => select([]),
  });
}

/** @param {PointerEvent} start */
function selectArea(start) {
  const [[x0, y0], before] = [toDiagram(start), [...state.selected]];
  drag(start, {
    move(event) {
      const [x1, y1] = toDiagram(event);
      const [x, y, width, height] = [Math.min(x0, x1), Math.min(y0, y1), Math.abs(x1 - x0), Math.abs(y1 - y0)];
      fill(byId("gesture"), svg("rect", { x, y, width, height }));
      const inside = current().blocks.filter((block) => {
        const [left, top, right, bottom] = boxOf(block, block.body);
        return right > x && left < x + width && bottom > y && top < y + height;
      });
      select([...before, ...inside.map((block) => block.name)]);
    },
    end: () => fill(byId("gesture")),
  });
}

/** An unwired block that is dropped on a wire goes into it. @param {PointerEvent} start @param {string} name */
function moveBlocks(start, name) {
  const [[x0, y0], block] = [toDiagram(start), blockNamed(name)];
  const isAdding = start.shiftKey || start.ctrlKey || start.metaKey;
  const wasSelected = state.selected.has(name);
  const names = new Set(wasSelected || isAdding ? [...state.selected, name] : [name]);
  select(names);
  const crossed = () => (block?.idle && names.size === 1 ? wireThrough(boxOf(block, block.body)) : undefined);
  /** @type {Map<string, Point>} */ let moved = new Map();
  let isDropped = false;
  drag(start, {
    move(event) {
      const [x, y] = toDiagram(event);
      hold((moved = shifted(names, x - x0, y - y0)));
      aim(crossed()?.element);
    },
    drop() {
      const wire = crossed()?.wire;
      isDropped = true;
      if (wire && block) keepInView(edit([...leadingThrough(wire, name, block), placing(moved, name)]));
      else edit([placing(moved)]);
    },
    click: () => wasSelected && select(isAdding ? [...state.selected].filter((one) => one !== name) : [name]),
    end() {
      aim(undefined);
      if (!isDropped) hold(new Map());
    },
  });
}

/**
 * From an output to an input, or the other way. Dropped on a block, it takes the port that fits.
 * @param {PointerEvent} start @param {Hit} from
 */
function drawWire(start, from) {
  stretch(start, [from.port], (hit) => {
    const block = blockNamed(hit.port[0]);
    if (from.kind === "input") {
      const output = hit.kind === "output" ? hit.port[1] : hit.kind === "block" ? block?.usual : null;
      const source = hit.kind === "wire" ? wireInto(hit.port)?.source : output && [hit.port[0], output];
      return source ? [connecting(/** @type {Port} */ (source), from.port)] : [];
    }
    const free = block?.inputs.find((port) => !wireInto([hit.port[0], port])) ?? block?.inputs[0];
    const isOnAnotherBlock = hit.kind === "block" && hit.port[0] !== from.port[0];
    const input = hit.kind === "input" ? hit.port[1] : isOnAnotherBlock && free;
    return input ? [connecting(from.port, [hit.port[0], input])] : [];
  }, () => select([from.port[0]]));
}

/**
 * Dropped on an input or an output, a wire moves its end there. Dropped on a block, it goes through it if the block
 * is unwired, and otherwise into it.
 * @param {PointerEvent} start @param {Wire} wire
 */
function moveWire(start, wire) {
  stretch(start, [wire.source, wire.target], (hit) => {
    const block = blockNamed(hit.port[0]);
    if (hit.kind === "output") return [connecting(hit.port, wire.target)];
    if (!block?.inputs.length || hit.kind === "wire") return [];
    if (hit.kind === "block" && block.idle) return leadingThrough(wire, block.name, block);
    /** @type {Port} */ const target = hit.kind === "input" ? hit.port : [block.name, block.inputs[0]];
    const isOnOwnBlock = hit.kind === "block" && [wire.source[0], wire.target[0]].includes(block.name);
    const isNoChange = isOnOwnBlock || samePort(target, wire.target);
    return isNoChange ? [] : [disconnecting(wire.target), connecting(wire.source, target)];
  }, () => select([], wire.target), elementOf(wire));
}

/**
 * Stretch a line from some ports to the pointer.
 * @param {PointerEvent} start @param {Port[]} ends @param {(hit: Hit) => Edit[]} editsFor @param {() => void} click
 * @param {Element} [lifted]
 */
function stretch(start, ends, editsFor, click, lifted) {
  /** @param {PointerEvent} event */
  const outcome = (event) => {
    const hit = hitAt(event);
    return { hit, edits: hit ? editsFor(hit) : [] };
  };
  drag(start, {
    move(event) {
      const { hit, edits } = outcome(event);
      const [first, ...rest] = ends.map((port) => leadOf(port).at(-1));
      lifted?.classList.add("lifted");
      fill(byId("gesture"), svg("polyline", { points: [first, toDiagram(event), ...rest].join(" ") }));
      aim(edits.length ? hit?.element : undefined);
    },
    drop(event) {
      const { edits } = outcome(event);
      if (edits.length) edit(edits);
    },
    click,
    end() {
      lifted?.classList.remove("lifted");
      fill(byId("gesture"));
      aim(undefined);
    },
  });
}
