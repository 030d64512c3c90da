/** Right-angled routes for wires. A few shapes are tried for each, and the cheapest is taken. */

/** @import {Box, Point} from "./types.js" */
/** @typedef {{net: string, points: Point[]}} Route  wires of one net carry the same signal, and may overlap */

const COST = { bend: 25, crossing: 45, overlap: 400, block: 3000, feedbackAbove: 500 };
const AFTER_OUTPUT = [32, 44, 56];
const BEFORE_INPUT = [20, 32, 44];
const CLEAR_OF_PORTS = 12;
const MOST_LANES = 24;

/**
 * @param {Point} start  an output, which a wire leaves rightward
 * @param {Point[]} lead  the last points, ending on an input
 * @param {string} net @param {Box[]} blocks @param {Route[]} others
 * @returns {Point[]}
 */
export function route(start, lead, net, blocks, others) {
  const [[x0, y0], [x1, y1]] = [start, lead[0]];
  const [left, right] = [Math.min(x0, x1) - 60, Math.max(x0, x1) + 60];
  const near = blocks.filter((box) => box[2] > left && box[0] < right);
  if (y0 === y1 && x1 > x0 && !near.some((box) => meets(start, lead[0], box))) return [start, ...lead];

  const segments = others.flatMap((other) =>
    pairs(other.points).filter(([a, b]) => Math.max(a[0], b[0]) > left && Math.min(a[0], b[0]) < right)
      .map(([a, b]) => ({ a, b, isOwn: other.net === net })),
  );
  const [outs, ins] = [AFTER_OUTPUT.map((gap) => x0 + gap), BEFORE_INPUT.map((gap) => x1 - gap)];
  const isFromSide = lead.length > 1; // as into the circle of a Sum, which can be reached from either side
  /** @type {Point[][]} */
  const shapes = [...ins, ...outs, (x0 + x1) / 2]
    .filter((x) => x > x0 + 6 && (isFromSide || x < x1 - 10))
    .map((x) => [[x, y0], [x, y1]]);
  if (isFromSide && x1 > x0 && (y0 - y1) * (y1 - lead[1][1]) >= 0) shapes.push([[x1, y0]]);
  const taken = segments.filter(({ a, b, isOwn }) => isOwn && a[1] === b[1]).map(({ a }) => a[1]);
  for (const y of new Set([...taken, ...lanes(near, (y0 + y1) / 2)])) {
    for (const out of outs) {
      const turns = isFromSide && (y - y1) * (y1 - lead[1][1]) >= 0 ? [x1] : ins;
      for (const turn of turns) shapes.push([[out, y0], [out, y], [turn, y], [turn, y1]]);
    }
  }
  let [best, lowest] = [shapes[0], Infinity];
  for (const shape of shapes) {
    let cost = COST.bend * shape.length + (x1 < x0 && shape[1]?.[1] < Math.min(y0, y1) ? COST.feedbackAbove : 0);
    for (const [a, b] of pairs([start, ...shape, lead[0]])) {
      if (cost < lowest) cost += segmentCost(a, b, near, segments);
    }
    if (cost < lowest) [best, lowest] = [shape, cost];
  }
  return corners([start, ...best, ...lead]);
}

/** Where two routes from one output part. @param {Point[]} one @param {Point[]} other @returns {Point} */
export function junction(one, other) {
  let at = 1;
  while (at < Math.min(one.length, other.length) - 1 && distance(one[at], other[at]) === 0) at += 1;
  const [from, a, b] = [one[at - 1], one[at], other[at]];
  const [nearer, further] = distance(from, a) < distance(from, b) ? [a, b] : [b, a];
  return distance(from, nearer) + distance(nearer, further) - distance(from, further) < 0.1 &&
    (nearer[0] === further[0] || nearer[1] === further[1]) ? nearer : from;
}

/** Heights just above and below the blocks, the nearest first. @param {Box[]} blocks @param {number} middle */
function lanes(blocks, middle) {
  const heights = blocks.flatMap((box) => [16, 30, 44].flatMap((gap) => [box[1] - gap, box[3] + gap]));
  const distinct = [...new Set([middle, ...heights].map((y) => 5 * Math.round(y / 5)))];
  const nearest = distinct.sort((a, b) => Math.abs(a - middle) - Math.abs(b - middle)).slice(0, MOST_LANES);
  return [...nearest, Math.max(...distinct), Math.min(...distinct)];
}

/** @param {Point} a @param {Point} b @param {Box[]} blocks @param {{a: Point, b: Point, isOwn: boolean}[]} segments */
function segmentCost(a, b, blocks, segments) {
  const along = a[1] === b[1] ? 0 : 1;
  const across = 1 - along;
  const [low, high] = [Math.min(a[along], b[along]), Math.max(a[along], b[along])];
  let [cost, shared] = [high - low, 0];
  for (const box of blocks) if (meets(a, b, box)) cost += COST.block;
  for (const other of segments) {
    const [from, to] = [Math.min(other.a[along], other.b[along]), Math.max(other.a[along], other.b[along])];
    const overlap = Math.min(high, to) - Math.max(low, from);
    const apart = [other.a[across] - a[across], other.b[across] - a[across]];
    if (apart[0] === apart[1] && overlap > 0 && Math.abs(apart[0]) < 9) {
      if (other.isOwn && apart[0] === 0) shared = Math.max(shared, overlap);
      else cost += COST.overlap;
    } else if (!other.isOwn && apart[0] * apart[1] < 0 && overlap >= 0) {
      cost += COST.crossing;
    }
  }
  return cost - 0.8 * shared;
}

/** @param {Point} a @param {Point} b @param {Box} box */
function meets(a, b, [left, top, right, bottom]) {
  const margin = a[0] === b[0] ? CLEAR_OF_PORTS : -1; // a level wire may end on the block's side
  return Math.max(a[0], b[0]) > left - margin && Math.min(a[0], b[0]) < right + margin &&
    Math.max(a[1], b[1]) > top && Math.min(a[1], b[1]) < bottom;
}

/** @param {Point[]} points */
function corners(points) {
  const distinct = points.filter((point, at) => at === 0 || distance(point, points[at - 1]) > 0);
  return distinct.filter((_, at) => {
    const [before, after] = [distinct[at - 1], distinct[at + 1]];
    return !before || !after || (before[0] !== after[0] && before[1] !== after[1]);
  });
}

/** @param {Point[]} points */
const pairs = (points) => points.slice(1).map((point, at) => [points[at], point]);

/** @param {Point} a @param {Point} b */
const distance = (a, b) => Math.abs(a[0] - b[0]) + Math.abs(a[1] - b[1]);
