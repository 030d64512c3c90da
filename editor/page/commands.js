/** What a user can ask for, by pointer or by key. Each becomes edits, which the server checks and applies. */

import { fit } from "./canvas.js";
import { ask } from "./server.js";
import { blockNamed, blockTypes, current, edit, placing, select, state, wireInto } from "./state.js";

/** @import {Edit, Point, Port, Wire} from "./types.js" */

const GRID = 10;
/** @type {string[]} */ let copied = [];

/** @param {Point} point @returns {Point} */
export const snapped = ([x, y]) => [GRID * Math.round(x / GRID), GRID * Math.round(y / GRID)];

/** @param {Port} source @param {Port} target @returns {Edit} */
export const connecting = (source, target, everywhere = state.everywhere) => ({ edit: "connect", source, target, everywhere });

/** @param {Port} target @returns {Edit} */
export const disconnecting = (target, everywhere = state.everywhere) => ({ edit: "disconnect", target, everywhere });

/**
 * The edits that lead a wire through a block, by its first input and its usual output.
 * @param {Wire} wire @param {string} name @param {{inputs: string[], usual: string | null}} ports
 * @returns {Edit[]}
 */
export function leadingThrough(wire, name, { inputs, usual }) {
  if (!inputs.length || !usual) return [];
  return [disconnecting(wire.target), connecting(wire.source, [name, inputs[0]]), connecting([name, usual], wire.target)];
}

/** @param {string} type @param {Point} at @param {Wire} [wire]  one to lead through the new block */
export function addBlock(type, at, wire) {
  const facts = blockTypes().get(type);
  const name = freeName(facts?.name ?? type.toLowerCase());
  const through = wire && facts ? leadingThrough(wire, name, { inputs: facts.inputs, usual: facts.default_output }) : [];
  return edit([{ edit: "add", name, type }, ...through, placing(new Map([[name, snapped(at)]]))], () => select([name]));
}

export function deleteSelection() {
  if (state.selectedWire) edit([disconnecting(state.selectedWire)]);
  else edit([{ edit: "delete", names: [...state.selected] }]);
}

/** @param {string} name @param {string} to */
export function renameBlock(name, to) {
  return edit([{ edit: "rename", name, to }], () => {
    state.positions.set(to, state.positions.get(name) ?? [0, 0]);
    state.selected = new Set([to]);
  });
}

/** Take a block out of this topology alone. @param {string} name */
export function unwire(name) {
  const wires = current().wires.filter((wire) => wire.source[0] === name || wire.target[0] === name);
  edit(wires.map((wire) => disconnecting(wire.target)));
}

/** @param {Port} target @param {boolean} isShared */
export function share(target, isShared) {
  const wire = wireInto(target);
  if (!wire) return;
  edit(isShared ? [connecting(wire.source, target, true)] : [disconnecting(target, true), connecting(wire.source, target, false)]);
}

export function copy() {
  copied = [...state.selected];
}

/** Copies of the blocks, below them, with the wires between them. */
export function paste() {
  /** @type {Map<string, string>} */ const names = new Map();
  const blocks = copied.flatMap((name) => blockNamed(name) ?? []);
  for (const block of blocks) names.set(block.name, freeName(block.name.replace(/\d+$/, ""), [...names.values()]));
  const heights = blocks.map((block) => state.positions.get(block.name)?.[1] ?? 0);
  const places = shifted(names.keys(), 0, Math.max(...heights) - Math.min(...heights) + 110);
  const renamed = (/** @type {string} */ name) => names.get(name) ?? name;
  if (!blocks.length) return;
  edit([
    ...blocks.map((block) => ({ edit: "add", name: renamed(block.name), type: block.type, like: block.name })),
    ...current().wires.filter(({ source, target }) => names.has(source[0]) && names.has(target[0]))
      .map(({ source, target }) => connecting([renamed(source[0]), source[1]], [renamed(target[0]), target[1]])),
    placing(new Map([...places].map(([name, at]) => [renamed(name), at]))),
  ], () => select(names.values()));
}

/** @param {Iterable<string>} names @param {number} dx @param {number} dy @returns {Map<string, Point>} */
export function shifted(names, dx, dy) {
  return new Map([...names].map((name) => {
    const [x, y] = state.positions.get(name) ?? [0, 0];
    return [name, snapped([x + dx, y + dy])];
  }));
}

/** @param {number} dx @param {number} dy  in steps of the grid */
export function nudge(dx, dy) {
  if (state.selected.size) edit([placing(shifted(state.selected, GRID * dx, GRID * dy))]);
}

/** Forget the stored positions, and lay the diagram out as `draw` does. */
export async function tidy() {
  if (!state.view) return;
  const { arranged } = (await ask("edit", { text: state.text, arrange: true })).view;
  await edit([{ edit: "set", path: ["layout"], typed: "" }], () => (state.positions = new Map(Object.entries(arranged))));
  fit();
}

export async function copyTopology() {
  const before = new Set(state.view?.topologies.map((one) => one.name));
  await edit([{ edit: "copy_topology" }]);
  return state.view?.topologies.find((one) => !before.has(one.name))?.name;
}

/** @param {string} stem @param {string[]} alsoTaken */
function freeName(stem, alsoTaken = []) {
  const taken = new Set([...state.positions.keys(), ...alsoTaken]);
  let [name, number] = [stem || "block", 1];
  while (taken.has(name)) name = `${stem}${(number += 1)}`;
  return name;
}
