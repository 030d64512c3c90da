/** Simulation: the study with its progress, summary and report. */

import { on } from "./changes.js";
import { button, byId, fill, html, problemBox, quiet } from "./dom.js";
import { figure, showPane } from "./results.js";
import { Job } from "./server.js";
import { fingerprint, state } from "./state.js";
import { inTurn } from "./turns.js";

/** @import {Problem} from "./types.js" */
/**
 * @typedef {{scope: string, finding: string[], notes: string[], headers: string[],
 *   rows: (string | number | null)[][]}} Summary
 */

const study = new Job("run");
/** The fingerprint that each pane shows results for. @type {Map<string, string | undefined>} */
const shownFor = new Map();

export function startStudy() {
  on(["view"], markOutdated);
}

export const isRunning = () => study.isRunning;

function markOutdated() {
  for (const [pane, own] of shownFor) {
    byId(pane).querySelector(".outdated")?.toggleAttribute("hidden", own === fingerprint());
  }
}

export function runStudy() {
  const links = html("div", { class: "actions quiet" }, "Writing the report…");
  inTurn(() => begin(study, "study", {}, (message, show) => {
    if (message.summary) show(links, ...summaryParts(message.summary));
    if (message.log) {
      fill(links,
        html("a", { id: "report", href: `logs/${message.log}.html`, target: "_blank" }, "Open the report"),
        html("a", { href: `logs/${message.log}.h5`, download: "" }, "Download the log"),
        "Double-click a wire for a scope.");
    }
  }));
}

/**
 * Start a job whose turn it is, with its progress and a way to cancel it in a pane.
 * @param {Job} job @param {string} pane @param {object} order
 * @param {(message: any, show: (...parts: Node[]) => void) => void} hear
 */
export function begin(job, pane, order, hear) {
  const [bar, detail] = [html("progress"), html("span", { class: "quiet" })];
  const cancel = button("Cancel", () => {
    job.cancel();
    fill(byId(pane), quiet("Cancelled."));
  }, { id: `cancel-${pane}` });
  showPane(pane);
  fill(byId(pane), html("div", { class: "actions" }, bar, cancel, detail));
  const own = fingerprint();
  /** @param {Node[]} parts */
  const show = (...parts) => {
    shownFor.set(pane, own);
    fill(byId(pane), html("p", { class: "outdated problem" }, "Out of date: the scenario has changed."), ...parts);
    markOutdated();
  };
  job.start({ text: state.text, topology: state.topology, ...order }, (message) => {
    const stage = "designing" in message ? "designing: " : "";
    if (message.progress !== undefined) detail.textContent = stage + message.progress;
    if (typeof message.fraction === "number") bar.value = message.fraction;
    if (message.failed) show(...message.failed.map((/** @type {Problem} */ one) => problemBox(one)));
    hear(message, show);
  });
}

/** @param {Summary} summary */
function summaryParts({ scope: scored, finding, notes, headers, rows }) {
  const kinds = headers.map((_, at) => !rows.some((row) => typeof row[at] === "string") && "number");
  const head = html("tr", {}, ...headers.map((text, at) => html("th", { class: kinds[at] }, text)));
  const body = rows.map((row) => html("tr", {}, ...row.map((cell, at) =>
    html("td", { class: kinds[at] }, typeof cell === "string" ? cell : figure(cell)))));
  return [
    html("p", { id: "finding" }, html("b", {}, finding[0]), ` ${finding.slice(1).join(" ")}`),
    html("table", {}, head, ...body),
    ...[`${scored}.`, ...notes].map(quiet),
  ];
}
