/** The panel on the right: the selected block or wire, or else the budget, the run and the topology. */

import { signalOf } from "./canvas.js";
import { deleteSelection, renameBlock, share, unwire } from "./commands.js";
import { button, byId, fill, html, problemBox, quiet } from "./dom.js";
import { blockNamed, blockTypes, current, currentProblems, edit, on, samePort, state, wireInto } from "./state.js";
import { showScope } from "./study.js";

/** @import {Block, Field, Wire} from "./types.js" */
/** @typedef {Field & {commit?: (typed: string) => unknown}} Entry */
/** @typedef {{key: string, parts: (Node | string | Entry | false)[]}} Panel  a string is a heading */

/** What the panel is made of now. While it stays the same, fields are updated in place and keep the cursor. */
let shape = "";
let order = { block: "", first: /** @type {string[]} */ ([]) };
const remarks = html("div");

export function startInspector() {
  on(["view", "selection"], draw);
  on(["results"], drawRemarks);
}

function draw() {
  const wire = wireInto(state.selectedWire);
  const block = state.selected.size === 1 ? blockNamed([...state.selected][0]) : undefined;
  if (!block) order.block = "";
  const { key, parts } = wire ? wirePanel(wire) : block ? blockPanel(block) : scenarioPanel();
  const entries = parts.filter((part) => typeof part === "object" && "path" in part);
  if (shape !== (shape = JSON.stringify([state.topology, key, entries.map((entry) => entry.path)]))) {
    fill(byId("inspector"), ...parts.map((part) =>
      typeof part === "string" ? html("h3", {}, part) : part && "path" in part ? fieldElement(part) : part));
  }
  byId("inspector").querySelectorAll(".field").forEach((label, at) => {
    const input = /** @type {HTMLTextAreaElement} */ (label.children[1]);
    const { value, is_text: isText } = entries[at];
    if (input !== document.activeElement) input.value = value;
    label.classList.toggle("long", !isText && value.includes("\n"));
  });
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
  for (const label of byId("inspector").querySelectorAll(".field")) {
    const own = label.getAttribute("data-path")?.slice(0, -1) ?? "";
    label.classList.toggle("wrong", wrong.some((path) => path.startsWith(own)));
  }
}

/** @param {Entry} entry */
function fieldElement(entry) {
  const name = String(entry.path.at(-1));
  const input = entry.choices?.length
    ? html("select", { name }, ...["", ...entry.choices].map((value) => html("option", { value }, value || "default")))
    : html("textarea", { name, rows: 1, spellcheck: "false", placeholder: entry.usual });
  const { path, is_text = false, commit = (typed) => edit([{ edit: "set", path, typed, is_text }]) } = entry;
  input.addEventListener("change", async () => {
    const typed = input.value;
    if ((await commit(typed)) !== false || !input.isConnected) return;
    // What was refused stays to be corrected, but only for as long as the cursor does.
    input.value = typed;
    input.setCustomValidity("Refused");
    input.focus();
    input.addEventListener("blur", () => (input.setCustomValidity(""), draw()), { once: true });
  });
  input.addEventListener("keydown", (event) => {
    if (!(event instanceof KeyboardEvent) || event.key !== "Enter" || event.shiftKey) return;
    event.preventDefault();
    byId("canvas").focus();
  });
  return html("label", { class: "field", "data-path": JSON.stringify(entry.path) },
    html("b", { class: entry.required && "required" }, name), input, entry.meaning && html("small", {}, entry.meaning));
}

/** @param {string} value @param {(to: string) => unknown} rename @returns {Entry} */
const nameEntry = (value, rename) =>
  ({ path: ["name"], meaning: "", value, commit: (to) => to.trim() === value || rename(to.trim()) });

/** @param {Block} block @returns {Panel} */
function blockPanel(block) {
  const facts = blockTypes().get(block.type);
  const [known, values] = [new Map(Object.entries(facts?.parameters ?? {})), new Map(Object.entries(block.values))];
  // What is set comes first. The order holds while the block stays selected, so that no field jumps.
  if (order.block !== block.name) order = { block: block.name, first: [...values.keys()] };
  const required = [...known].filter(([, about]) => about.required).map(([name]) => name);
  const entries = [...new Set([...required, ...order.first, ...known.keys(), ...values.keys()])].map((name) => {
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
    key: `${block.name} ${block.type}`,
    parts: [
      html("h2", {}, block.type),
      more ? html("details", {}, html("summary", {}, summary), html("p", {}, more)) : quiet(summary),
      remarks,
      block.path[0] === "topologies" && quiet("This topology has its own version of this block."),
      nameEntry(block.name, (to) => renameBlock(block.name, to)),
      ...entries,
      html("div", { class: "actions" },
        button("Unwire", () => unwire(block.name), { title: "Take it out of this topology" }),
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
        button("Scope", () => showScope(wire.signal)), button("Delete", deleteSelection)),
      quiet("Drag the wire on to a port to move its end, or on to an unwired block to lead it through."),
    ],
  };
}

/** @returns {Panel} */
function scenarioPanel() {
  if (!state.view) return { key: "unread", parts: [] };
  const [[budget, ...forms], topology] = [state.view.forms, current()];
  const meaning = "Named numbers, for use in expressions.";
  const another = { path: ["add"], meaning, value: "", usual: "n = 40", commit: addParameter };
  return {
    key: `${state.view.topologies.length}`,
    parts: [
      budget.title, ...budget.fields,
      "Parameters", ...state.view.parameters, another,
      ...forms.flatMap((form) => [form.title, ...form.fields]),
      "This topology",
      nameEntry(topology.name, (to) => edit([{ edit: "rename_topology", to }], () => (state.topology = to))),
      ...topology.fields,
      html("div", { class: "actions" },
        button("Delete topology", () => edit([{ edit: "delete_topology" }]), { id: "delete-topology" })),
    ],
  };
}

/** @param {string} typed  such as "n = 40" */
function addParameter(typed) {
  const [, name, value] = /^\s*([^=:]*?)\s*(?:[=:](.*))?$/s.exec(typed) ?? [];
  return !name || edit([{ edit: "set", path: ["parameters", name], typed: value?.trim() || "1" }]);
}
