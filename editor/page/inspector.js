/** The panel on the right: the selected block or wire, or else the budget, the run and the topology. */

import { signalOf } from "./canvas.js";
import { on } from "./changes.js";
import { deleteSelection, share, unwire } from "./commands.js";
import { button, byId, fill, html, problemBox, quiet } from "./dom.js";
import { showScope } from "./scope.js";
import { Refusal } from "./server.js";
import { apply, blockNamed, blockTypes, current, currentProblems, edit, samePort, state, wireInto } from "./state.js";
import { bind, hasPendingText, inTurn, show } from "./turns.js";

/** @import {Input} from "./turns.js" */
/** @import {Block, Field, Wire} from "./types.js" */
/** @typedef {Field & {write?: (typed: string) => Promise<unknown>}} Entry */
/** @typedef {{key: string, parts: (Node | string | Entry | false)[]}} Panel  a string is a heading */

/** What the panel is made of now. While it stays the same, fields are updated in place and keep the cursor. */
let shape = "";
/** Those of the fields that are shown. @type {Entry[]} */ let entries = [];
let order = { visit: -1, first: /** @type {string[]} */ ([]) };
const [panel, remarks] = [byId("inspector"), html("div")];

export function startInspector() {
  on(["view", "selection", "typing"], draw);
  on(["results"], drawRemarks);
}

/** Put the cursor in the selection's name, or in its first parameter. @param {"name" | "parameter"} which */
export function focusField(which) {
  /** @type {HTMLElement | null} */ (document.activeElement)?.blur(); // until then, keys must not reach the canvas
  return inTurn(() => {
    const name = `[data-path='["name"]']`;
    const input = panel.querySelector(which === "name" ? `${name} textarea` : `${name} ~ .field textarea`);
    if (!(input instanceof HTMLTextAreaElement)) return;
    input.focus();
    input.select();
  });
}

const inputs = () => /** @type {Input[]} */ ([...panel.querySelectorAll(".field > textarea, .field > select")]);

function draw() {
  const wire = wireInto(state.selectedWire);
  const block = state.selected.size === 1 ? blockNamed([...state.selected][0]) : undefined;
  const { key, parts } = wire ? wirePanel(wire) : block ? blockPanel(block) : scenarioPanel();
  const wanted = parts.filter((part) => typeof part === "object" && "path" in part);
  const wantedShape = JSON.stringify([state.visit, key, wanted.map((entry) => entry.path.at(-1))]);
  const isNew = wantedShape !== shape;
  if (isNew && hasPendingText(panel)) return; // its fields stay until their text is dealt with
  const active = document.activeElement;
  const focused = entries[inputs().findIndex((input) => input === active)];
  [shape, entries] = [wantedShape, wanted];
  if (isNew) {
    fill(panel, ...parts.map((part) => {
      if (typeof part === "string") return html("h3", {}, part);
      return part && "path" in part ? fieldElement(entries.indexOf(part)) : part;
    }));
  }
  inputs().forEach((input, at) => {
    const { path, value, is_text: isText } = entries[at];
    show(input, value);
    input.parentElement?.setAttribute("data-path", JSON.stringify(path));
    input.parentElement?.classList.toggle("long", !isText && value.includes("\n"));
    if (!isNew || String(path) !== String(focused?.path)) return;
    input.focus();
    if (input instanceof HTMLTextAreaElement && active instanceof HTMLTextAreaElement) {
      input.setSelectionRange(active.selectionStart, active.selectionEnd);
    }
  });
  const shared = panel.querySelector("#shared");
  if (wire && shared instanceof HTMLInputElement) shared.checked = wire.shared;
  drawRemarks();
}

function drawRemarks() {
  const wire = wireInto(state.selectedWire);
  const signal = wire && signalOf(wire.source);
  const problems = currentProblems().filter(({ blocks, wires }) =>
    blocks.some((name) => state.selected.has(name)) || wires.some((port) => samePort(port, state.selectedWire)));
  const facts = signal && html("p", {}, `Width ${signal[0]}; ${signal[1]}.`);
  fill(remarks, facts, ...problems.map((one) => problemBox(one)));
  remarks.classList.toggle("stale", !!state.results.get(state.topology)?.stale);
  const wrong = [...currentProblems(), ...state.problems].map((one) => JSON.stringify(one.path ?? []).slice(0, -1));
  for (const label of panel.querySelectorAll(".field")) {
    const own = label.getAttribute("data-path")?.slice(0, -1) ?? "";
    label.classList.toggle("wrong", wrong.some((path) => path.startsWith(own)));
  }
}

/** A field looks its entry up each time, since a renaming changes the path. @param {number} at */
function fieldElement(at) {
  const entry = entries[at];
  const name = String(entry.path.at(-1));
  const input = entry.choices?.length
    ? html("select", { name }, ...["", ...entry.choices].map((value) => html("option", { value }, value || "default")))
    : html("textarea", { name, rows: 1, spellcheck: "false", placeholder: entry.usual });
  bind(input, () => entries[at].value, (typed) => {
    const { path, is_text = false, write } = entries[at];
    return write ? write(typed) : apply([{ edit: "set", path, typed, is_text }]);
  });
  input.addEventListener("keydown", (event) => {
    if (!(event instanceof KeyboardEvent) || event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    byId("canvas").focus();
  });
  return html("label", { class: "field" },
    html("b", { class: entry.required && "required" }, name), input, entry.meaning && html("small", {}, entry.meaning));
}

/** @param {string} value @param {(name: string, to: string) => Promise<unknown>} rename @returns {Entry} */
const nameEntry = (value, rename) =>
  ({ path: ["name"], meaning: "", value, write: async (to) => to.trim() === value || rename(value, to.trim()) });

/** @param {string} name @param {string} to */
function renameBlock(name, to) {
  return apply([{ edit: "rename", name, to }], () => {
    state.positions.set(to, state.positions.get(name) ?? [0, 0]);
    if (state.selected.delete(name)) state.selected.add(to);
  });
}

/** @param {string} name @param {string} to */
function renameTopology(name, to) {
  return apply([{ edit: "rename_topology", to }], () => {
    if (state.topology === name) state.topology = to;
  }, name);
}

/** @param {Block} block @returns {Panel} */
function blockPanel(block) {
  const facts = blockTypes().get(block.type);
  const [known, values] = [new Map(Object.entries(facts?.parameters ?? {})), new Map(Object.entries(block.values))];
  // What is set comes first. The order holds while the block stays selected, so that no field jumps.
  if (order.visit !== state.visit) order = { visit: state.visit, first: [...values.keys()] };
  const required = [...known].filter(([, about]) => about.required).map(([name]) => name);
  const parameters = [...new Set([...required, ...order.first, ...known.keys(), ...values.keys()])].map((name) => {
    const about = known.get(name);
    return {
      path: [...block.path, name],
      meaning: about?.meaning.replaceAll("`", "") ?? "This type has no such parameter. Clear it to remove it.",
      value: values.get(name) ?? "",
      required: about?.required,
      usual: String(about?.default ?? ""),
      choices: about?.kind === "boolean" ? ["true", "false"] : [],
    };
  });
  const more = facts?.description.slice(facts.summary.length).trim().replace(/(?<!\n)\n(?!\s)/g, " ");
  const summary = facts ? facts.summary.replaceAll("`", "") || "It has no description." : "An unknown type.";
  return {
    key: JSON.stringify([block.type, block.path[0], block.outputs]),
    parts: [
      html("h2", {}, block.type),
      more ? html("details", {}, html("summary", {}, summary), html("p", {}, more)) : quiet(summary),
      remarks,
      block.path[0] === "topologies" && quiet("This topology has its own version of this block."),
      nameEntry(block.name, renameBlock),
      ...parameters,
      html("div", { class: "actions" }, ...block.outputs.map((port) =>
        button(`Scope ${port}`, () => showScope(() => `${[...state.selected][0]}.${port}`), { "data-scope": port }))),
      html("div", { class: "actions" },
        button("Unwire", unwire, { id: "unwire", title: "Take it out of this topology" }),
        button("Delete", deleteSelection, { title: "Delete it from every topology" })),
    ],
  };
}

/** @param {Wire} wire @returns {Panel} */
function wirePanel(wire) {
  const shared = html("input", { type: "checkbox", id: "shared", checked: wire.shared });
  shared.addEventListener("change", () => share(wire.target, shared.checked));
  return {
    key: JSON.stringify(wire),
    parts: [
      html("h2", {}, `${wire.signal} → ${wire.target.join(".")}`),
      remarks,
      (state.view?.topologies.length ?? 0) > 1 && html("label", {}, shared, " Shared by all topologies"),
      html("div", { class: "actions" },
        button("Scope", () => showScope(() => wire.source.join("."))), button("Delete", deleteSelection)),
      quiet("Drag the wire on to a port to move its end, or on to an unwired block to lead it through."),
    ],
  };
}

/** @returns {Panel} */
function scenarioPanel() {
  if (!state.view) return { key: "unread", parts: [] };
  const [[budget, run, ...forms], topology] = [state.view.forms, current()];
  const meaning = "Named numbers, for use in expressions.";
  const another = { path: ["add"], meaning, value: "", usual: "n = 40", write: addParameter };
  return {
    key: `${state.view.topologies.length}`,
    parts: [
      budget.title, ...budget.fields,
      "Parameters", ...state.view.parameters, another,
      run.title, ...run.fields,
      "This topology",
      nameEntry(topology.name, renameTopology),
      ...topology.fields,
      html("div", { class: "actions" },
        button("Delete topology", () => edit([{ edit: "delete_topology" }]), { id: "delete-topology" })),
      ...forms.flatMap((form) => [form.title, ...form.fields]),
    ],
  };
}

/** @param {string} typed  such as "n = 40" */
async function addParameter(typed) {
  const [, name, value] = /^\s*([^=:]*?)\s*(?:[=:](.*))?$/s.exec(typed) ?? [];
  if (!name) throw new Refusal("Write a name and a value, such as n = 40.");
  if (state.view?.parameters.some(({ path }) => path[1] === name)) {
    throw new Refusal(`There is a parameter '${name}' already. Change it in its own field.`);
  }
  await apply([{ edit: "set", path: ["parameters", name], typed: value?.trim() || "1" }]);
}
