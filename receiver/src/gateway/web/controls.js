// The speed menu and the skip buttons, and the functions that their keyboard shortcuts call.

import { element } from "./dom.js";

const SKIP_S = 10;
/** Added to each skip, since Chromium can hang if a seek has exactly the target of one that is still under way. */
const NUDGE_S = 0.001;

const menu = element("speed", HTMLSelectElement);
/** Looked up each time, since a story moves to the other video element at each branch point. */
const current = () => element("video", HTMLVideoElement);

/** @param {1 | -1} direction */
export function skip(direction) {
  current().currentTime += direction * SKIP_S + NUDGE_S;
}

/** Moves to the next speed in the menu. @param {1 | -1} direction */
export function stepSpeed(direction) {
  const option = menu.options[menu.selectedIndex + direction];
  if (option) setSpeed(Number(option.value));
}

/** Sets the default rate too, since loading another title resets a video to that. @param {number} speed */
function setSpeed(speed) {
  for (const video of document.querySelectorAll("video")) {
    video.defaultPlaybackRate = speed;
    video.playbackRate = speed;
  }
  showSpeed();
}

/** Shows the video's speed in the menu, and adds it if the browser's own controls have set one that is not there. */
function showSpeed() {
  const speed = current().playbackRate;
  const next = [...menu.options].find(({ value }) => Number(value) >= speed);
  if (Number(next?.value) !== speed) menu.add(new Option(`${speed}×`, String(speed)), next);
  menu.value = String(speed);
}

element("back", HTMLButtonElement).addEventListener("click", () => skip(-1));
element("forward", HTMLButtonElement).addEventListener("click", () => skip(1));
menu.addEventListener("change", () => setSpeed(Number(menu.value)));
for (const video of document.querySelectorAll("video")) video.addEventListener("ratechange", showSpeed);

// A control that is used by pointer gives up the focus afterwards, so that Space and the arrows still act on the video.
const group = element("controls", HTMLElement);
let isByPointer = false;
group.addEventListener("pointerdown", () => (isByPointer = true));
group.addEventListener("keydown", () => (isByPointer = false));
for (const type of ["click", "change"]) {
  group.addEventListener(type, ({ target }) => {
    const isDone = type === "change" || target instanceof HTMLButtonElement;
    if (isByPointer && isDone && target instanceof HTMLElement) target.blur();
  });
}
