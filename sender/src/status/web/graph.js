// The graph of the last minutes.

import { element, write } from "./dom.js";
import { clock, rate } from "./text.js";

/** @typedef {{multicast_bps: number, unicast_bps: number, bound_bps: number}} Point One second. */

const SHORTEST_S = 60;
const LOWEST_BPS = 100e3;

/** The least round number that is no lower. @param {number} value */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/** @param {Point[]} history The latest last. */
export function draw(history) {
  const sent = (/** @type {Point} */ point) => point.multicast_bps + point.unicast_bps;
  const top = ceiling(Math.max(LOWEST_BPS, ...history.map(sent), ...history.map((point) => point.bound_bps)));
  const span = Math.max(SHORTEST_S, history.length);
  const x = (/** @type {number} */ place) => (1 - (history.length - place) / span).toFixed(4);
  /** Each second is a step. @param {(point: Point) => number} bps */
  const steps = (bps) => history.map((point, place) => `V${(1 - bps(point) / top).toFixed(4)}H${x(place + 1)}`).join("");
  /** @param {string} id @param {string} path */
  const set = (id, path) => element(id, SVGPathElement).setAttribute("d", `M${x(0)} ${path}`);
  set("unicast-area", `1${steps(sent)}V1Z`);
  set("multicast-area", `1${steps((point) => point.multicast_bps)}V1Z`);
  // The line begins at its first height, and not on the axis.
  set("bound-line", steps((point) => point.bound_bps).slice(1));
  write("top", rate(top));
  write("middle", rate(top / 2));
  write("since", `${clock(span)} ago`);
}
