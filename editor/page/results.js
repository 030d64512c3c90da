/** What follows from the wiring: the tabs of the topologies, their designs side by side, and the mistakes. */

import { on } from "./changes.js";
import { button, byId, fill, html, problemBox, quiet } from "./dom.js";
import { focusField } from "./inspector.js";
import { goToLine } from "./source.js";
import { select, showTopology, state } from "./state.js";

/** @import {Problem, Result} from "./types.js" */

let shownTabs = "";

export function startResults() {
  on(["view", "results"], () => {
    drawTabs();
    drawDesigns();
    drawProblems();
  });
  for (const tab of byId("panes").children) {
    tab.addEventListener("click", () => showPane(tab.getAttribute("data-pane") ?? ""));
  }
  showPane("design");
}

/** @param {string} name */
export function showPane(name) {
  for (const tab of byId("panes").children) {
    const own = tab.getAttribute("data-pane") ?? "";
    tab.setAttribute("aria-selected", String(own === name));
    byId(own).hidden = own !== name;
  }
  byId("drawer").classList.toggle("tall", ["study", "scope", "source"].includes(name));
}

/** @param {number | null | undefined} value */
export const figure = (value) => (typeof value === "number" ? String(Number(value.toPrecision(5))) : "–");

const names = () => state.view?.topologies.map((one) => one.name) ?? [];

/** @param {Result | undefined} result */
function standing(result) {
  if (!result || result.stale) return "";
  return result.guarantee?.private ? "private" : result.state;
}

function drawTabs() {
  if (shownTabs !== (shownTabs = JSON.stringify(names()))) {
    fill(byId("topologies"), ...names().map((name) => {
      const tab = button(name, () => showTopology(name), { role: "tab", "data-topology": name });
      tab.prepend(html("span"));
      tab.addEventListener("dblclick", () => {
        select([]);
        focusField("name");
      });
      return tab;
    }));
  }
  names().forEach((name, at) => {
    const tab = byId("topologies").children[at];
    tab.setAttribute("aria-selected", String(name === state.topology));
    tab.children[0].className = `dot ${standing(state.results.get(name))}`;
  });
  byId("everywhere-label").hidden = names().length < 2;
}

function drawDesigns() {
  const results = names().map((name) => state.results.get(name));
  const scored = results.filter((result) => typeof result?.predicted === "number");
  // Bars invite a comparison, which only figures of one metric allow.
  const isComparable = new Set(scored.map((result) => result?.label)).size === 1;
  const longest = isComparable ? Math.max(...scored.map((result) => result?.predicted ?? 0)) : 0;
  const rows = names().map((name, at) => {
    const classes = `${name === state.topology ? "current" : ""} ${results[at]?.stale ? "stale" : ""}`;
    const row = html("tr", { class: classes, "data-topology": name });
    fill(row, html("td", {}, name), ...cells(results[at], longest));
    row.addEventListener("pointerdown", () => showTopology(name));
    return row;
  });
  const headers = ["Topology", "Guarantee", "Metric", "Predicted", "", "Proven bound"];
  const head = html("tr", {},
    ...headers.map((text, at) => html("th", { class: [3, 5].includes(at) && "number" }, text)));
  const shown = state.results.get(state.topology);
  const notes = new Set(shown?.stale ? [] : [...(shown?.guarantee?.caveats ?? []), ...(shown?.notes ?? [])]);
  byId("design").setAttribute("aria-busy", String(state.isAssessing));
  fill(byId("design"),
    state.unread && problemBox(state.unread),
    state.view && html("table", {}, html("thead", {}, head), html("tbody", {}, ...rows)),
    html("dl", { class: shown?.stale && "stale" }, ...Object.entries(shown?.words ?? {}).flatMap(([topic, lines]) =>
      [html("dt", {}, topic), html("dd", {}, ...lines.map((line) => html("p", {}, line)))])),
    ...[...notes].map(quiet));
}

/** @param {Result | undefined} result @param {number} longest */
function cells(result, longest) {
  if (!result || result.state === "designing") {
    const text = state.isAssessing ? `designing… ${result?.progress ?? ""}` : "–";
    return [html("td", { class: "quiet", colspan: 5 }, text)];
  }
  if (result.state !== "designed") {
    const isLeak = result.state === "leaks";
    return [
      html("td", { class: result.state }, isLeak ? "none: refused" : "unfinished"),
      html("td", { class: "cause", colspan: 4 }, result.problems?.[0]?.cause),
    ];
  }
  const bar = html("div", { class: !result.guarantee?.private && "open" });
  bar.style.width = `${longest ? (100 * (result.predicted ?? 0)) / longest : 0}%`;
  return [
    html("td", { class: result.guarantee?.private ? "private" : "quiet" }, result.promise),
    html("td", {}, result.label ?? "–"),
    html("td", { class: "number predicted" }, figure(result.predicted)),
    html("td", { class: "bar" }, bar),
    html("td", { class: "number quiet" }, figure(result.lower_bound)),
  ];
}

function drawProblems() {
  /** @type {Map<string, {problem: Problem, topologies: string[]}>} */
  const found = new Map();
  for (const name of new Set(state.unread ? [] : [state.topology, ...names()])) {
    for (const problem of state.results.get(name)?.problems ?? []) {
      if (!found.has(problem.cause)) found.set(problem.cause, { problem, topologies: [] });
      found.get(problem.cause)?.topologies.push(name);
    }
  }
  for (const problem of state.unread ? [state.unread] : state.problems) {
    const isListed = [...found.keys()].some((cause) => problem.cause.startsWith(cause));
    if (!isListed) found.set(problem.cause, { problem, topologies: [] });
  }
  const boxes = [...found.values()].map(({ problem, topologies }) => {
    const box = problemBox(problem, topologies.length && names().length > 1 ? `(in ${topologies.join(", ")})` : "");
    box.addEventListener("click", () => {
      if (topologies.length) showTopology(topologies[0]);
      select(problem.blocks, problem.blocks.length ? null : problem.wires[0]);
      if (!problem.line || problem.blocks.length || problem.wires.length) return;
      showPane("source");
      goToLine(problem.line);
    });
    return box;
  });
  Object.assign(byId("problem-count"), { hidden: !found.size, textContent: found.size });
  fill(byId("problems"), ...boxes, !found.size && quiet(state.isAssessing ? "Checking…" : "No mistakes were found."));
}
