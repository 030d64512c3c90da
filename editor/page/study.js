/** Simulation: the study with its progress, summary and report, and the scope on a wire. */

import { button, byId, fill, html, problemBox, quiet } from "./dom.js";
import { figure, showPane } from "./results.js";
import { Job } from "./server.js";
import { inTurn, on, state } from "./state.js";

/** @import {Problem} from "./types.js" */
/**
 * @typedef {{scope: string, finding: string[], notes: string[], headers: string[],
 *   rows: (string | number | null)[][]}} Summary
 */

const [study, scope] = [new Job("run"), new Job("scope")];
/** The fingerprint that each pane shows results for. @type {Map<string, string | undefined>} */
const shownFor = new Map();

export function startStudy() {
  on(["view"], markOutdated);
}

function markOutdated() {
  for (const [pane, fingerprint] of shownFor) {
    byId(pane).querySelector(".outdated")?.toggleAttribute("hidden", fingerprint === state.view?.fingerprint);
  }
}

export function runStudy() {
  const links = html("div", { class: "actions quiet" }, "Writing the report…");
  begin(study, "study", {}, (message, show) => {
    if (message.summary) show(links, ...summaryParts(message.summary));
    if (message.log) {
      fill(links,
        html("a", { id: "report", href: `logs/${message.log}.html`, target: "_blank" }, "Open the report"),
        html("a", { href: `logs/${message.log}.h5`, download: "" }, "Download the log"),
        "Double-click a wire for a scope.");
    }
  });
}

/** @param {string} signal */
export function showScope(signal) {
  begin(scope, "scope", { signal }, (message, show) => {
    if (!message.picture) return;
    show(html("img", { src: `data:image/svg+xml;base64,${message.picture}`, alt: `${signal} in the first run` }));
  });
}

/**
 * Start a job once the edits before it are done, with its progress and a way to cancel it in a pane.
 * @param {Job} job @param {string} pane @param {object} order
 * @param {(message: any, show: (...parts: Node[]) => void) => void} hear
 */
function begin(job, pane, order, hear) {
  const [bar, detail] = [html("progress"), html("span", { class: "quiet" })];
  const cancel = button("Cancel", () => {
    job.cancel();
    fill(byId(pane), quiet("Cancelled."));
  }, { id: `cancel-${pane}` });
  showPane(pane);
  fill(byId(pane), html("div", { class: "actions" }, bar, cancel, detail));
  inTurn(async () => {
    const [text, fingerprint] = [state.text, state.view?.fingerprint];
    /** @param {Node[]} parts */
    const show = (...parts) => {
      shownFor.set(pane, fingerprint);
      fill(byId(pane), html("p", { class: "outdated problem" }, "Out of date: the scenario has changed."), ...parts);
      markOutdated();
    };
    if (!cancel.isConnected) return;
    job.start({ text, topology: state.topology, ...order }, (message) => {
      const stage = "designing" in message ? "designing: " : "";
      if (message.progress !== undefined) detail.textContent = stage + message.progress;
      if (typeof message.fraction === "number") bar.value = message.fraction;
      if (message.failed) show(...message.failed.map((/** @type {Problem} */ one) => problemBox(one)));
      hear(message, show);
    });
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
