/** Panning and zooming: which part of the diagram the canvas shows. */

import { byId, toast } from "./dom.js";

/** @import {Box, Point} from "./types.js" */

const ZOOM = { least: 0.1, most: 3, fitted: 1.3 };
/** The least zoom at which a diagram opens: its names are then 10 pixels high. */
export const LEGIBLE = 0.85;
const MARGIN = 44;
const camera = { x: 0, y: 0, zoom: 1 };

/** @param {{clientX: number, clientY: number}} pointer @returns {Point} */
export function toDiagram({ clientX, clientY }) {
  const { left, top } = byId("canvas").getBoundingClientRect();
  return [(clientX - left - camera.x) / camera.zoom, (clientY - top - camera.y) / camera.zoom];
}

/** From the corner of the canvas. @param {Point} point @returns {Point} */
export const toCanvas = ([x, y]) => [camera.x + x * camera.zoom, camera.y + y * camera.zoom];

export function middle() {
  const { left, top, width, height } = byId("canvas").getBoundingClientRect();
  return { clientX: left + width / 2, clientY: top + height / 2 };
}

/** @param {number} dx @param {number} dy */
export function pan(dx, dy) {
  camera.x += dx;
  camera.y += dy;
  byId("world").setAttribute("transform", `translate(${camera.x} ${camera.y}) scale(${camera.zoom})`);
  byId("canvas").dispatchEvent(new Event("camera"));
}

/** The point under the pointer stays where it is. @param {number} factor */
export function zoom(factor, pointer = middle()) {
  const [[x, y], before] = [toDiagram(pointer), camera.zoom];
  camera.zoom = Math.min(Math.max(before * factor, ZOOM.least), ZOOM.most);
  pan(x * (before - camera.zoom), y * (before - camera.zoom));
}

/** Show a box; or its top left, if the whole would need a zoom below `least`. @param {Box} box */
export function frame([left, top, right, bottom], least = ZOOM.least) {
  const { width, height } = byId("canvas").getBoundingClientRect();
  const fitting = Math.min((width - MARGIN) / (right - left), (height - 1.5 * MARGIN) / (bottom - top));
  camera.zoom = Math.max(Math.min(fitting, ZOOM.fitted), least);
  camera.x = Math.max((width - camera.zoom * (left + right)) / 2, MARGIN / 2 - camera.zoom * left);
  camera.y = Math.max((height - MARGIN / 2 - camera.zoom * (top + bottom)) / 2, MARGIN / 2 - camera.zoom * top);
  if (fitting < least) toast("Drag the background to see the rest, or press F to see it all.");
  pan(0, 0);
}

/** When the canvas changes size, what was in its middle stays there. */
export function keepCentred() {
  const stage = byId("stage");
  let [width, height] = [stage.clientWidth, stage.clientHeight];
  new ResizeObserver(() => {
    pan((stage.clientWidth - width) / 2, (stage.clientHeight - height) / 2);
    [width, height] = [stage.clientWidth, stage.clientHeight];
  }).observe(stage);
}
