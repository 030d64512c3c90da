/** Drawing the current topology: the server's symbols at their positions, and the wires in their statuses. */

import { frame, toCanvas } from "./camera.js";
import { on } from "./changes.js";
import { byId, fill, html, problemBox, svg } from "./dom.js";
import { junction, route } from "./routing.js";
import { blockNamed, current, currentProblems, samePort, state } from "./state.js";

/** @import {Block, Box, Point, Port, Stroke, Wire} from "./types.js" */

const PORT = "M-3.5,-4L3.5,0L-3.5,4Z";
/** @type {Stroke} */ const OWN = { colour: "#fff1b9", width: 9, dashes: [] };
/** @type {Stroke} */ const UNKNOWN = { colour: "#9aa0a8", width: 1.3, dashes: [] };
/** @type {Stroke} */ const LEAK = { colour: "#d1001f", width: 3, dashes: [] };
/** @type {Map<string, SVGElement>} */ let blockElements = new Map();
/** @type {{wire: Wire, net: string, points: Point[], element: SVGElement}[]} */ let drawnWires = [];
/** Positions during a drag, before they are stored. @type {Map<string, Point>} */ let held = new Map();

export function startCanvas() {
  on(["view"], draw);
  on(["results", "selection"], paint);
  byId("canvas").addEventListener("camera", placeCallout);
}

/** @param {number} [leastZoom] */
export function fit(leastZoom) {
  const boxes = current().blocks.map((block) => boxOf(block));
  const corners = boxes.flatMap(([left, top, right, bottom]) => [[left - 12, top], [right + 12, bottom]]);
  const points = [...drawnWires.flatMap((one) => one.points), ...corners];
  const [xs, ys] = [points.map(([x]) => x), points.map(([, y]) => y)];
  frame(xs.length ? [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)] : [0, 0, 600, 300], leastZoom);
}

/** A diagram that was all in view stays so after an edit that spreads it. @param {Promise<unknown>} edit */
export async function keepInView(edit) {
  const isInView = () => {
    const [own, room] = ["blocks", "canvas"].map((id) => byId(id).getBoundingClientRect());
    return own.left >= room.left && own.right <= room.right && own.top >= room.top && own.bottom <= room.bottom;
  };
  const wasInView = isInView();
  await edit;
  if (wasInView && !isInView()) fit();
}

/**
 * Show some blocks elsewhere. Only their own wires are routed again, which keeps a large diagram smooth.
 * @param {Map<string, Point>} positions
 */
export function hold(positions) {
  const moved = new Set([...held.keys(), ...positions.keys()]);
  held = positions;
  for (const name of moved) blockElements.get(name)?.setAttribute("transform", `translate(${positionOf(name)})`);
  routeWires((wire) => moved.has(wire.source[0]) || moved.has(wire.target[0]));
  paintMarks();
}

/** @param {Block} block @returns {Box} */
export function boxOf(block, [left, top, right, bottom] = block.bounds) {
  const [x, y] = positionOf(block.name);
  return [x + left, y + top, x + right, y + bottom];
}

/** @param {Port} port @returns {Point[]} */
export function leadOf([name, port]) {
  const [x, y] = positionOf(name);
  return (blockNamed(name)?.leads[port] ?? [[0, 0]]).map(([dx, dy]) => [x + dx, y + dy]);
}

/** The wire that passes through a box, if any does. @param {Box} box */
export function wireThrough([left, top, right, bottom]) {
  return drawnWires.find(({ points }) => points.slice(1).some(([x, y], at) => {
    const [x0, y0] = points[at];
    return Math.max(x, x0) > left && Math.min(x, x0) < right && Math.max(y, y0) > top && Math.min(y, y0) < bottom;
  }));
}

/** @param {Wire} wire */
export const elementOf = (wire) => drawnWires.find((one) => one.wire === wire)?.element;

/** @param {Port} output */
export const signalOf = (output) => state.results.get(state.topology)?.signals[output.join(".")];

/** @param {string} name @returns {Point} */
const positionOf = (name) => held.get(name) ?? state.positions.get(name) ?? [0, 0];

function draw() {
  const { blocks, wires } = current();
  held = new Map();
  blockElements = new Map(blocks.map((block) => [block.name, blockElement(block, wires)]));
  drawnWires = wires.map((wire) => {
    const parts = [svg("polyline", { class: "under" }), svg("polyline"), svg("polygon"), svg("title")];
    const element = svg("g", { class: "wire", "data-block": wire.target[0], "data-port": wire.target[1] }, ...parts);
    element.classList.toggle("own", !wire.shared && hasSeveralTopologies());
    return { wire, net: wire.source.join("."), points: [], element };
  });
  const hadFocus = byId("blocks").contains(document.activeElement);
  fill(byId("blocks"), ...blockElements.values());
  if (hadFocus) (blockElements.get([...state.selected][0]) ?? byId("canvas")).focus();
  byId("stage").classList.toggle("unread", !!state.unread);
  fill(byId("wires"), ...drawnWires.map((one) => one.element));
  byId("hint").hidden = blocks.length > 0 || !state.view;
  routeWires(() => true);
  drawLegend();
  paint();
}

const hasSeveralTopologies = () => (state.view?.topologies.length ?? 0) > 1;

/** @param {Block} block @param {Wire[]} wires */
function blockElement(block, wires) {
  const [left, top, right, bottom] = block.body;
  const symbol = svg("g", { class: "symbol" });
  symbol.innerHTML = block.svg; // escaped by the code that writes the SVG files of `draw`
  const ports = [...block.inputs, ...block.outputs].map((port) => {
    const isInput = block.inputs.includes(port);
    const isWired = wires.some((wire) => samePort(isInput ? wire.target : wire.source, [block.name, port]));
    const isNeeded = isInput && !block.idle && !block.optional.includes(port);
    const lead = block.leads[port];
    return svg("g", {
      class: `port ${isInput ? "input" : "output"} ${isWired ? "wired" : isNeeded ? "needed" : ""}`,
      "data-block": block.name,
      "data-port": port,
      transform: `translate(${lead.at(-1)}) rotate(${lead.length > 1 ? -90 : 0}) translate(${isInput ? -4 : 4} 0)`,
    }, svg("circle", { r: 9.5 }), svg("path", { d: PORT }), svg("title", {}, `${block.name}.${port}`));
  });
  const [width, height] = [right - left + 6, bottom - top + 6];
  const halo = svg("rect", { class: "halo", x: left - 3, y: top - 3, width, height, rx: 6 });
  const transform = `translate(${positionOf(block.name)})`;
  const attributes = { class: `block ${block.idle ? "idle" : ""}`, "data-block": block.name, transform };
  const forKeys = { tabindex: 0, "aria-label": `${block.name}, ${block.type}` };
  return svg("g", { ...attributes, ...forKeys }, svg("title"), halo, symbol, ...ports);
}

/** Short wires go first, so that the long ones go round them. @param {(wire: Wire) => boolean} isMeant */
function routeWires(isMeant) {
  const boxes = current().blocks.flatMap((block) => {
    const [body, whole] = [boxOf(block, block.body), boxOf(block)];
    const [top, bottom] = whole[3] > body[3] ? [body[3], whole[3] + 8] : [whole[1] - 8, body[1]];
    const name = [whole[0], top, whole[2], bottom];
    const count = block.is_population ? [[body[0], body[1] - 18, body[2], body[1]]] : [];
    return /** @type {Box[]} */ ([body, name, ...count]);
  });
  const pending = drawnWires.filter((one) => isMeant(one.wire))
    .map((drawn) => ({ drawn, start: leadOf(drawn.wire.source)[0], lead: leadOf(drawn.wire.target) }))
    .sort((a, b) => Math.abs(a.lead[0][0] - a.start[0]) - Math.abs(b.lead[0][0] - b.start[0]));
  for (const { drawn } of pending) drawn.points = [];
  for (const { drawn, start, lead } of pending) {
    const points = (drawn.points = route(start, lead, drawn.net, boxes, drawnWires));
    const [[x0, y0], [x, y]] = [points[points.length - 2] ?? start, points[points.length - 1]];
    const [dx, dy] = [9 * Math.sign(x - x0), 9 * Math.sign(y - y0)];
    const [under, line, head] = drawn.element.children;
    under.setAttribute("points", points.join(" "));
    line.setAttribute("points", [...points.slice(0, -1), [x - 0.8 * dx, y - 0.8 * dy]].join(" "));
    head.setAttribute("points", [x, y, x - dx + dy / 2, y - dy - dx / 2, x - dx - dy / 2, y - dy + dx / 2].join(" "));
  }
}

/** @param {Port} target */
const problemsOnWire = (target) => currentProblems().filter((one) => one.wires.some((port) => samePort(port, target)));

/** @param {Wire} wire */
function strokeOf(wire) {
  if (problemsOnWire(wire.target).some((one) => one.is_leak)) return LEAK;
  return state.strokes[signalOf(wire.source)?.[1] ?? ""] ?? UNKNOWN;
}

/** @param {Stroke} stroke */
const look = ({ colour, width, dashes }) =>
  ({ stroke: colour, "stroke-width": width, "stroke-dasharray": dashes.join(" ") || "none" });

function paint() {
  /** @param {SVGElement} element @param {import("./types.js").Problem[]} problems @param {string[]} lines */
  const mark = (element, problems, lines) => {
    element.classList.toggle("faulty", problems.length > 0);
    element.classList.toggle("leaking", problems.some((one) => one.is_leak));
    const title = /** @type {Element} */ (element.querySelector(":scope > title"));
    title.textContent = [...lines, ...problems.flatMap((one) => [one.cause, one.cure])].join("\n");
  };
  for (const [name, element] of blockElements) {
    const idle = element.classList.contains("idle") ? ["Not wired in this topology"] : [];
    mark(element, currentProblems().filter((one) => one.blocks.includes(name)), idle);
    element.classList.toggle("selected", state.selected.has(name));
  }
  for (const { wire, element } of drawnWires) {
    const [stroke, signal] = [strokeOf(wire), signalOf(wire.source)];
    const facts = signal ? `: width ${signal[0]}, ${signal[1]}` : "";
    mark(element, problemsOnWire(wire.target), [wire.signal + facts]);
    element.classList.toggle("selected", samePort(wire.target, state.selectedWire));
    for (const [name, value] of Object.entries(look(stroke))) element.children[1].setAttribute(name, String(value));
    element.children[2].setAttribute("fill", stroke.colour);
  }
  const isStale = !!state.results.get(state.topology)?.stale;
  for (const id of ["wires", "marks", "callout"]) byId(id).classList.toggle("stale", isStale);
  paintMarks();
  placeCallout();
}

/** Each signal's width where it leaves its block, the junctions, and the number of agents. */
function paintMarks() {
  const marks = [];
  for (const net of Map.groupBy(drawnWires, (one) => one.net).values()) {
    const [[x, y], width] = [net[0].points[0], signalOf(net[0].wire.source)?.[0]];
    if (width !== undefined) marks.push(svg("text", { x: x + 6, y: y - 6 }, String(width)));
    for (const [at, one] of net.entries()) {
      for (const other of net.slice(0, at)) {
        if (Math.min(one.points.length, other.points.length) < 2) continue;
        const [cx, cy] = junction(one.points, other.points);
        marks.push(svg("circle", { cx, cy, r: 3.4, fill: strokeOf(one.wire).colour }));
      }
    }
  }
  for (const [name, count] of Object.entries(state.results.get(state.topology)?.agents ?? {})) {
    const block = blockNamed(name);
    if (!block) continue;
    const [left, top, right] = boxOf(block, block.body);
    const text = `${count.toLocaleString("en")} agent${count === 1 ? "" : "s"}`;
    marks.push(svg("text", { x: (left + right) / 2, y: top - 8, "text-anchor": "middle" }, text));
  }
  fill(byId("marks"), ...marks);
}

/** The first mistake is spelt out above its block or wire. The others show on hovering. */
function placeCallout() {
  const callout = byId("callout");
  const problem = currentProblems().find((one) => blockNamed(one.blocks[0] ?? one.wires[0]?.[0]));
  const block = problem && blockNamed(problem.blocks[0] ?? problem.wires[0][0]);
  callout.hidden = !block;
  if (!problem || !block) return;
  fill(callout, problemBox(problem));
  const [left, top, right, bottom] = boxOf(block);
  const [[x, above], [, below]] = [toCanvas([(left + right) / 2, top - 12]), toCanvas([left, bottom + 8])];
  const room = byId("stage").clientWidth - callout.offsetWidth - 8;
  callout.style.left = `${Math.max(8, Math.min(x - callout.offsetWidth / 2, room))}px`;
  callout.style.top = `${above > callout.offsetHeight ? above - callout.offsetHeight : below}px`;
}

function drawLegend() {
  const keys = Object.entries({ ...state.strokes, leak: LEAK });
  if (hasSeveralTopologies()) keys.push(["only in this tab; the rest are shared", OWN]);
  fill(byId("legend"), ...keys.map(([name, stroke]) =>
    html("span", {}, svg("svg", { width: 24, height: 10 }, svg("path", { d: "M0,5H24", ...look(stroke) })), name)));
}
