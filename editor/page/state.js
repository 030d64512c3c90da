/** The scenario's text, its history, and what the server says of it. Every change of the text goes through here. */

import { toast } from "./dom.js";
import { ask, Job, Refusal } from "./server.js";

/** @import {Block, BlockType, Edit, Point, Port, Problem, Result, Stroke, Topology, View} from "./types.js" */
/** @typedef {{text: string, topology: string, positions: Map<string, Point>}} Snapshot */
/** @typedef {"view" | "results" | "selection"} Change */

export const state = {
  name: "",
  text: "",
  /** The text on disk, or null if there is no file yet. @type {string | null} */
  saved: null,
  stamp: "",
  /** @type {Record<string, BlockType>} */ types: {},
  /** @type {Record<string, Stroke>} */ strokes: {},
  /** Null while the text cannot be read. @type {View | null} */ view: null,
  topology: "",
  /** @type {Map<string, Point>} */ positions: new Map(),
  /** @type {Set<string>} */ selected: new Set(),
  /** A wire goes by the input that it drives. @type {Port | null} */ selectedWire: null,
  /** @type {Map<string, Result>} */ results: new Map(),
  /** Those of the file as a whole. @type {Problem[]} */ problems: [],
  isAssessing: false,
  everywhere: false,
  /** @type {Snapshot[]} */ past: [],
  /** @type {Snapshot[]} */ future: [],
};

const changes = new EventTarget();
const assessment = new Job("assess");
/** @type {Promise<unknown>} */
let queue = Promise.resolve();
let waiting = 0;

/** @param {Change[]} kinds @param {() => void} listener */
export function on(kinds, listener) {
  for (const kind of kinds) changes.addEventListener(kind, listener);
}

/** @param {Change} kind */
export function announce(kind) {
  changes.dispatchEvent(new Event(kind));
}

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

export const currentProblems = () => state.results.get(state.topology)?.problems ?? [];

/** @param {Iterable<string>} blocks @param {Port | null} wire */
export function select(blocks, wire = null) {
  state.selected = new Set(blocks);
  state.selectedWire = wire;
  announce("selection");
}

/** @param {string} name */
export function showTopology(name) {
  state.topology = name;
  state.selectedWire = null;
  announce("view");
}

/**
 * Do some work after all that was asked for before it, since each edit builds on the text of the last.
 * @param {() => Promise<unknown>} work @returns {Promise<boolean>} whether it succeeded
 */
export function inTurn(work) {
  setWaiting(1);
  const done = queue.then(work).then(() => true, (error) => {
    if (!(error instanceof Refusal)) throw error;
    toast(error.message);
    announce("view");
    return false;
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
 * Apply some edits as one step of the history.
 * @param {Edit[]} edits @param {() => void} [then]  runs before the page is redrawn
 */
export function edit(edits, then) {
  const shown = state.topology;
  return inTurn(async () => {
    // An edit that was still waiting may have renamed or deleted that tab.
    const topology = state.view?.topologies.some((one) => one.name === shown) ? shown : state.topology;
    const { text, view } = await ask("edit", { text: state.text, topology, edits: edits.map(withAllPositions) });
    if (text !== state.text) remember();
    then?.();
    await adopt(text, view);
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
    const problems = [{ cause: error.message, cure: "Mend it under Source.", blocks: [], wires: [] }];
    Object.assign(state, { text, view: null, results: new Map(), problems, isAssessing: false });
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
  const needsAssessing = view.fingerprint !== state.view?.fingerprint;
  Object.assign(state, { text, view, positions: new Map([...known].filter(([name]) => names.has(name))) });
  if (!view.topologies.some((one) => one.name === state.topology)) state.topology = view.topologies[0].name;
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
    if (message.done) state.isAssessing = false;
    announce("results");
  });
}
