// The speed menu and the skip buttons, and the same by key.

import { element } from "./dom.js";

const SKIP_S = 10;
/** Chromium can hang if a seek comes back to the very target of one that is still under way. */
const NUDGE_S = 0.001;

const menu = element("speed", HTMLSelectElement);
/** A story moves to another element at each branch point. */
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

/** It lasts from one title to the next, since loading one goes back to the default rate. @param {number} speed */
function setSpeed(speed) {
  for (const video of document.querySelectorAll("video")) {
    video.defaultPlaybackRate = speed;
    video.playbackRate = speed;
  }
  showSpeed();
}

/** The browser's own controls set speeds too, which the menu may lack. */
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

// A control that is used by pointer gives the focus back, so that Space and the arrows stay the video's.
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
