/** The scope: some signals of the first run, of which the user chooses the channels. */

import { button, html } from "./dom.js";
import { Job } from "./server.js";
import { state } from "./state.js";
import { begin } from "./study.js";
import { inTurn } from "./turns.js";

/** @typedef {{signal: string, label: string, channels: number[], names: string[]}} Shown */

const job = new Job("scope");
const hold = html("input", { type: "checkbox", id: "hold" });
/** The channels of each signal; none stands for its first few. @type {Map<string, number[]>} */
let chosen = new Map();
let topology = "";

/** Show a signal, beside those before it if Hold is ticked. @param {() => string} signal  is asked in its turn */
export const showScope = (signal) => redraw((signals) => {
  if (!hold.checked || topology !== state.topology) signals.clear();
  topology = state.topology;
  signals.set(signal(), signals.get(signal()) ?? []);
});

/** A choice that cannot be drawn is not kept. @param {(signals: Map<string, number[]>) => unknown} change */
function redraw(change) {
  let controls = document.querySelector("#scope .choices");
  return inTurn(() => {
    const before = new Map(chosen);
    change(chosen);
    begin(job, "scope", { topology, signals: Object.fromEntries(chosen) }, (message, show) => {
      if (message.failed) {
        chosen = before;
        if (controls) document.querySelector("#scope")?.append(controls);
      }
      if (!message.picture) return;
      const holding = html("label", { title: "Keep these when another signal is scoped" }, hold, " Hold");
      controls = html("div", { class: "actions choices" }, holding, ...message.shown.flatMap(choices));
      const alt = `${message.curves.join(", ")}, in the first run`;
      show(controls, html("img", { src: `data:image/svg+xml;base64,${message.picture}`, alt }));
    });
  });
}

/** A button that removes each channel, and a list of the others. @param {Shown} shown */
function choices({ signal, label, channels, names }) {
  const others = names.flatMap((name, at) => (channels.includes(at) ? [] : [html("option", { value: at }, name)]));
  const list = html("select", { "aria-label": `Add a channel of ${label}` }, html("option", {}, "Add…"), ...others);
  list.addEventListener("change", () => redraw((signals) => signals.set(signal, [...channels, Number(list.value)])));
  const removers = channels.map((channel) => button(`${names[channel]} ×`, () => redraw((signals) => {
    if (channels.length > 1) signals.set(signal, channels.filter((one) => one !== channel));
    else if (signals.size > 1) signals.delete(signal);
  }), { title: "Remove it" }));
  return [html("b", {}, label), ...removers, ...(others.length ? [list] : [])];
}
