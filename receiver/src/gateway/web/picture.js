// Draws a title's reception: the frames that are held, the layers that are joined and the share that is multicast.

import { element, write } from "./dom.js";
import { percent, size } from "./text.js";

/** @import { Status } from "./gateway.js" */

const layers = element("layers", HTMLElement);

/** Draws a status, or an empty picture while there is none. @param {Status | null} status */
export function draw(status) {
  drawFrames(status?.held ?? [], status?.readers ?? []);
  drawLayers(status?.layers ?? []);
  const [multicast, unicast] = [status?.multicast_bytes ?? 0, status?.unicast_bytes ?? 0];
  write("share", multicast + unicast ? percent(multicast / (multicast + unicast)) : "–");
  write("bytes", `${size(multicast)} shared\n${size(unicast)} just for you`);
  write("trouble", status?.trouble ? `Trouble with this title: ${status.trouble}.` : "");
}

/** @param {number} share How much of the title has played. */
export function drawPlayhead(share) {
  element("playhead", HTMLElement).style.left = `${Math.min(share || 0, 1) * 100}%`;
}

/** A bar chart of the frames held, with each reader marked. @param {number[]} held @param {number[]} readers */
function drawFrames(held, readers) {
  const steps = held.map((height, index) => `V${100 - height}H${(index + 1) / held.length}`);
  element("frames", SVGElement).setAttribute("d", `M0 100${steps.join("")}V100Z`);
  element("readers", SVGElement).setAttribute("d", readers.map((at) => `M${at} 0V100`).join(""));
  const sum = held.reduce((a, b) => a + b, 0);
  write("held-text", held.length ? `${percent(sum / held.length / 100)} of the title` : "");
}

/** Draws each layer as the stretch of play time that it carries. @param {Status["layers"]} all */
function drawLayers(all) {
  if (layers.children.length !== all.length) {
    layers.replaceChildren(...all.map(() => document.createElement("div")));
  }
  const end = all.at(-1)?.end_s || 1;
  layers.querySelectorAll("div").forEach((bar, index) => {
    const length = (all[index]?.end_s ?? 0) - (all[index - 1]?.end_s ?? 0);
    bar.style.flexGrow = String((length / end) * 100);
    bar.classList.toggle("joined", all[index]?.joined === true);
  });
  const joined = all.filter((layer) => layer.joined).length;
  write("layers-text", all.length ? `${joined} of ${all.length} parts of the broadcast` : "");
}
