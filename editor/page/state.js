/** The scenario's text, its history, and what the server says of it. Every change of the text goes through here. */

import { announce } from "./changes.js";
import { choose } from "./dom.js";
import { ask, Job, Refusal } from "./server.js";
import { inTurn } from "./turns.js";

/** @import {Block, BlockType, Edit, Point, Port, Problem, Result, Stroke, Topology, View} from "./types.js" */
/** @typedef {{text: string, topology: string, positions: Map<string, Point>}} Snapshot */

export const state = {
  name: "",
  text: "",
  /** The text on disk, or null if there is no file yet. @type {string | null} */
  saved: null,
  stamp: "",
  /** @type {Record<string, BlockType>} */ types: {},
  /** @type {Record<string, Stroke>} */ strokes: {},
  /** That of the last text that could be read. @type {View | null} */ view: null,
  /** Why the text cannot be read, if so. @type {Problem | null} */ unread: null,
  topology: "",
  /** @type {Map<string, Point>} */ positions: new Map(),
  /** @type {Set<string>} */ selected: new Set(),
  /** A wire goes by the input that it drives. @type {Port | null} */ selectedWire: null,
  /** Counts the changes of selection or of tab. A renaming is none. */
  visit: 0,
  /** @type {Map<string, Result>} */ results: new Map(),
  /** Those of the file as a whole. @type {Problem[]} */ problems: [],
  isAssessing: false,
  everywhere: false,
  /** @type {Snapshot[]} */ past: [],
  /** @type {Snapshot[]} */ future: [],
};

const assessment = new Job("assess");

/** @returns {Topology} */
export function current() {
  const found = state.view?.topologies.find((one) => one.name === state.topology);
  return found ?? { name: "", private: true, fields: [], blocks: [], wires: [] };
}

/** @param {string} name @returns {Block | undefined} */
export const blockNamed = (name) => current().blocks.find((block) => block.name === name);

/** @param {Port | null} one @param {Port | null} other */
export const samePort = (one, other) => !!one && !!other && one[0] === other[0] && one[1] === other[1];

/** @param {Port | null} target */
export const wireInto = (target) => current().wires.find((wire) => samePort(wire.target, target));

export const blockTypes = () => new Map(Object.entries({ ...state.types, ...state.view?.subsystems }));

/** Results hold for as long as this stays the same. */
export const fingerprint = () => (state.unread ? undefined : state.view?.fingerprint);

export const currentProblems = () => state.results.get(state.topology)?.problems ?? [];

/** @param {Iterable<string>} blocks @param {Port | null} wire */
export const select = (blocks, wire = null) => inTurn(() => setSelection(blocks, wire));

/** For work whose turn it is. @param {Iterable<string>} blocks @param {Port | null} wire */
export function setSelection(blocks, wire = null) {
  Object.assign(state, { selected: new Set(blocks), selectedWire: wire, visit: state.visit + 1 });
  announce("selection");
}

/** @param {string} name */
export function showTopology(name) {
  return inTurn(() => {
    if (name === state.topology || !hasTopology(name)) return; // an edit before it may have renamed it
    Object.assign(state, { topology: name, selectedWire: null, visit: state.visit + 1 });
    announce("view");
  });
}

/** @param {string} name */
const hasTopology = (name) => state.view?.topologies.some((one) => one.name === name);

/** Apply some edits in their turn, to the tab that is shown now. @param {Edit[]} edits */
export function edit(edits) {
  const shown = state.topology;
  return inTurn(() => apply(edits, undefined, hasTopology(shown) ? shown : state.topology));
}

/**
 * Apply some edits as one step of the history. This is for work whose turn it is.
 * @param {Edit[]} edits @param {(view: View) => void} [then]  runs before the page is redrawn
 */
export async function apply(edits, then, topology = state.topology) {
  if (state.unread) throw new Refusal(`Mend the text under Source first.\n${state.unread.cause}`);
  const { text, view } = await ask("edit", { text: state.text, topology, edits: edits.map(withAllPositions) });
  const losers = tabsThatLoseWires(edits, view, topology).join(", ");
  const warning = `The tabs share their blocks, and this takes wires from ${losers}. Unwire acts on one tab alone.`;
  if (losers && !(await choose("Other tabs would lose wires", warning, { proceed: "Go ahead" }))) {
    throw new Refusal("Nothing was changed.");
  }
  if (text !== state.text) remember();
  then?.(view);
  await adopt(text, view);
}

/**
 * A rewiring of all tabs is meant to change the wires that are seen in this one, so those do not count.
 * @param {Edit[]} edits @param {View} view  after them @param {string} topology
 */
function tabsThatLoseWires(edits, view, topology) {
  const deletes = edits.some((one) => one.edit === "delete");
  if (!deletes && !edits.some((one) => one.everywhere)) return [];
  /** @param {View | null} from @param {string} name */
  const wires = (from, name) => from?.topologies.find((one) => one.name === name)?.wires
    .map(({ source, target }) => JSON.stringify([source, target])) ?? [];
  return view.topologies.map((one) => one.name).filter((name) => {
    const expected = new Set([...wires(view, name), ...(deletes ? [] : wires(state.view, topology))]);
    return name !== topology && wires(state.view, name).some((wire) => !expected.has(wire));
  });
}

/** @param {Map<string, Point>} moved @param {string} [inserted]  a block that has just been put into a wire */
export const placing = (moved, inserted) => ({ edit: "move", positions: Object.fromEntries(moved), inserted });

/** A move stores every position, so that the file opens as it looks now. @param {Edit} one */
function withAllPositions(one) {
  if (one.edit !== "move") return one;
  return { ...one, positions: Object.assign(Object.fromEntries(state.positions), one.positions) };
}

/** Take a text that was typed or read from disk, even one that cannot be read as a scenario. @param {string} text */
export async function replaceText(text, isUndoable = true) {
  if (isUndoable && text !== state.text) remember();
  try {
    await adopt(text, (await ask("edit", { text })).view);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    assessment.cancel();
    const unread = { cause: error.message, cure: "Mend it under Source.", line: error.line, blocks: [], wires: [] };
    for (const result of state.results.values()) result.stale = true;
    Object.assign(state, { text, unread, isAssessing: false });
    announce("view");
  }
}

export const undo = () => travel(state.past, state.future);
export const redo = () => travel(state.future, state.past);

/** @param {Snapshot[]} from @param {Snapshot[]} to */
function travel(from, to) {
  return inTurn(async () => {
    const there = from.pop();
    if (!there) return;
    to.push(snapshot());
    Object.assign(state, { topology: there.topology, positions: there.positions });
    await replaceText(there.text, false);
  });
}

/** @returns {Snapshot} */
function snapshot() {
  return { text: state.text, topology: state.topology, positions: new Map(state.positions) };
}

function remember() {
  state.past.push(snapshot());
  state.future.length = 0;
}

/** @param {string} text @param {View} view */
async function adopt(text, view) {
  const names = new Set(view.topologies.flatMap((one) => one.blocks.map((block) => block.name)));
  let known = new Map([...state.positions, ...Object.entries(view.stored)]);
  if ([...names].some((name) => !known.has(name))) {
    const { arranged } = (await ask("edit", { text, arrange: true })).view;
    const isAllNew = [...names].every((name) => !known.has(name));
    known = new Map([...Object.entries(isAllNew ? arranged : below(arranged, known)), ...known]);
  }
  const needsAssessing = view.fingerprint !== fingerprint();
  const positions = new Map([...known].filter(([name]) => names.has(name)));
  Object.assign(state, { text, view, positions, unread: null });
  if (!hasTopology(state.topology)) state.topology = view.topologies[0].name;
  state.selected = new Set([...state.selected].filter(blockNamed));
  if (!wireInto(state.selectedWire)) state.selectedWire = null;
  if (needsAssessing) assess();
  announce("view");
}

/**
 * Positions for new blocks, clear of those that are placed.
 * @param {Record<string, Point>} arranged @param {Map<string, Point>} known
 */
function below(arranged, known) {
  const floor = Math.max(...[...known.values()].map(([, y]) => y)) + 120;
  const fresh = Object.entries(arranged).filter(([name]) => !known.has(name));
  const top = Math.min(...fresh.map(([, [, y]]) => y));
  return Object.fromEntries(fresh.map(([name, [x, y]]) => [name, [x, y - top + floor]]));
}

function assess() {
  for (const result of state.results.values()) result.stale = true;
  state.isAssessing = true;
  assessment.start({ text: state.text, topology: state.topology }, (message) => {
    const designing = state.results.get(message.designing);
    if (message.topology !== undefined) state.results.set(message.topology, message);
    if (designing) designing.progress = message.progress;
    state.problems = message.file ?? message.failed ?? state.problems;
    if (message.failed) {
      state.results = new Map([...state.results].filter(([, one]) => !one.stale && one.state !== "designing"));
    }
    if (message.done || message.file) state.isAssessing = false;
    announce("results");
  });
}
