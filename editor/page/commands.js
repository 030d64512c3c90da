/**
 * What a user can ask for, by pointer or by key. Each becomes edits, which the server checks and applies.
 * It reads the names, positions and selection only in its turn, so that quick repeats build on each other.
 */

import { boxOf, fit, keepInView } from "./canvas.js";
import { apply, blockTypes, current, edit, placing, setSelection, state, wireInto } from "./state.js";
import { inTurn } from "./turns.js";

/** @import {Block, Box, Edit, Point, Port, Wire} from "./types.js" */

const GRID = 10;
const BELOW_BLOCK = 30;
/** @type {{blocks: {block: Block, at: Point, box: Box}[], wires: Wire[]}} */
let copied = { blocks: [], wires: [] };

/** @param {Point} point @returns {Point} */
export const snapped = ([x, y]) => [GRID * Math.round(x / GRID), GRID * Math.round(y / GRID)];

/** @param {Port} source @param {Port} target @returns {Edit} */
export const connecting = (source, target, everywhere = state.everywhere) =>
  ({ edit: "connect", source, target, everywhere });

/** @param {Port} target @returns {Edit} */
export const disconnecting = (target, everywhere = state.everywhere) => ({ edit: "disconnect", target, everywhere });

/**
 * The edits that lead a wire through a block, by its first input and its usual output.
 * @param {Wire} wire @param {string} name @param {{inputs: string[], usual: string | null}} ports
 * @returns {Edit[]}
 */
export function leadingThrough(wire, name, { inputs, usual }) {
  if (!inputs.length || !usual) return [];
  return [connecting([name, usual], wire.target), connecting(wire.source, [name, inputs[0]])];
}

/** @param {string} type @param {() => Point} place @param {Wire} [wire]  one to lead through the new block */
export function addBlock(type, place, wire) {
  const adding = inTurn(() => {
    const facts = blockTypes().get(type);
    const name = freeName(facts?.name ?? type.toLowerCase());
    const ports = { inputs: facts?.inputs ?? [], usual: facts?.default_output ?? null };
    const through = wire ? leadingThrough(wire, name, ports) : [];
    const placed = placing(new Map([[name, snapped(place())]]), name);
    return apply([{ edit: "add", name, type }, ...through, placed], () => setSelection([name]));
  });
  return wire ? keepInView(adding) : adding;
}

/** The other blocks' positions are stored, or they would be laid out anew at the next opening. */
export function deleteSelection() {
  return inTurn(async () => {
    if (state.selectedWire) await apply([disconnecting(state.selectedWire)]);
    else if (state.selected.size) await apply([{ edit: "delete", names: [...state.selected] }, placing(new Map())]);
  });
}

/** Take the selected blocks out of this topology alone. */
export function unwire() {
  return inTurn(() => {
    const wires = current().wires.filter(({ source, target }) =>
      state.selected.has(source[0]) || state.selected.has(target[0]));
    return apply(wires.map((wire) => disconnecting(wire.target, false)));
  });
}

/** A wire that is no longer shared stays in each tab, as its own. @param {Port} target @param {boolean} isShared */
export function share(target, isShared) {
  const wire = wireInto(target);
  if (!wire) return;
  edit([...(isShared ? [] : [disconnecting(target, false)]), connecting(wire.source, target, isShared)]);
}

export const copy = () => inTurn(copySelection);
export const paste = () => keepInView(inTurn(pasteCopied));

function copySelection() {
  const { blocks, wires } = current();
  if (!state.selected.size) return;
  copied = {
    blocks: blocks.filter((block) => state.selected.has(block.name))
      .map((block) => ({ block, at: state.positions.get(block.name) ?? [0, 0], box: boxOf(block) })),
    wires: wires.filter(({ source, target }) => state.selected.has(source[0]) && state.selected.has(target[0])),
  };
}

/** The copied blocks and the wires between them, in the first free place at or below where they were. */
async function pasteCopied() {
  if (!copied.blocks.length) return;
  /** @type {Map<string, string>} */ const names = new Map();
  for (const { block: { name } } of copied.blocks) {
    names.set(name, freeName(state.positions.has(name) ? name.replace(/\d+$/, "") : name, [...names.values()]));
  }
  const renamed = (/** @type {string} */ name) => names.get(name) ?? name;
  const taken = current().blocks.map((block) => boxOf(block));
  let drop = 0;
  const isInTheWay = (/** @type {Box} */ [left, top, right, bottom]) => copied.blocks.some(({ box }) =>
    box[0] < right && box[2] > left && box[1] + drop < bottom + BELOW_BLOCK && box[3] + drop > top);
  while (taken.some(isInTheWay)) drop += GRID;
  await apply([
    ...copied.blocks.map(({ block: { name, type, written } }) => ({ edit: "add", name: renamed(name), type, written })),
    ...copied.wires.map(({ source, target }) =>
      connecting([renamed(source[0]), source[1]], [renamed(target[0]), target[1]])),
    placing(new Map(copied.blocks.map(({ block, at }) => [renamed(block.name), snapped([at[0], at[1] + drop])]))),
  ], () => setSelection(names.values()));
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
  return inTurn(() => state.selected.size && apply([placing(shifted(state.selected, GRID * dx, GRID * dy))]));
}

/** Forget the stored positions, and lay the diagram out as `draw` does. */
export function tidy() {
  return inTurn(async () => {
    await apply([{ edit: "set", path: ["layout"], typed: "" }], () => state.positions.clear());
    fit();
  });
}

export function copyTopology() {
  return inTurn(() => apply([{ edit: "copy_topology" }], ({ topologies }) => {
    Object.assign(state, { topology: topologies.at(-1)?.name, visit: state.visit + 1 });
  }));
}

/** @param {string} stem @param {string[]} alsoTaken */
function freeName(stem, alsoTaken = []) {
  const taken = new Set([...state.positions.keys(), ...alsoTaken]);
  let [name, number] = [stem || "block", 1];
  while (taken.has(name)) name = `${stem}${(number += 1)}`;
  return name;
}
