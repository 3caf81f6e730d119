// Draws the graph of the sender's rates over the last ten minutes.

import { element, write } from "./dom.js";
import { clock, rate } from "./text.js";

/** @typedef {{multicast_bps: number, unicast_bps: number, bound_bps: number}} RateSample One second. */

// The least extents of the time axis and of the rate axis.
const SHORTEST_S = 60;
const LOWEST_BPS = 100e3;

/** Rounds up to 1, 2, 3, 4, 6 or 8 times a power of ten. @param {number} value */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/** @param {RateSample[]} history One sample a second, the oldest first. */
export function draw(history) {
  const sent = (/** @type {RateSample} */ point) => point.multicast_bps + point.unicast_bps;
  const top = ceiling(Math.max(LOWEST_BPS, ...history.map(sent), ...history.map((point) => point.bound_bps)));
  const span = Math.max(SHORTEST_S, history.length);
  const x = (/** @type {number} */ place) => (1 - (history.length - place) / span).toFixed(4);
  /** SVG path commands that draw one step for each second. @param {(point: RateSample) => number} bps */
  const steps = (bps) => history.map((point, place) => `V${(1 - bps(point) / top).toFixed(4)}H${x(place + 1)}`).join("");
  /** @param {string} id @param {string} path */
  const set = (id, path) => element(id, SVGPathElement).setAttribute("d", `M${x(0)} ${path}`);
  set("unicast-area", `1${steps(sent)}V1Z`);
  set("multicast-area", `1${steps((point) => point.multicast_bps)}V1Z`);
  // Without its leading "V", the first height becomes the starting point, so the line does not rise from the axis.
  set("bound-line", steps((point) => point.bound_bps).slice(1));
  write("top", rate(top));
  write("middle", rate(top / 2));
  write("since", `${clock(span)} ago`);
}
