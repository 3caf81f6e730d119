// Stories: asks the viewer which branch to take, and preloads that portion in a second video.

import { element, show, write } from "./dom.js";
import { videoUrl } from "./gateway.js";

/** @import { Choice, Portion, Title } from "./gateway.js" */

/**
 * How long before a branch point the choices show and the next portion loads. Longer leaves more
 * time for both, but more of that portion is then fetched before the broadcast brings it.
 */
const ASK_S = 8;

const panel = element("choices", HTMLElement);
const ways = element("ways", HTMLElement);
/** The second video. It lies behind the one that plays, and the two change places at each branch point. */
const spare = () => element("spare", HTMLVideoElement);

/**
 * Offers the choices at the end of one portion and moves on to the chosen one, until the signal is aborted.
 * @param {Title} title @param {Portion} portion @param {AbortSignal} signal
 * @param {object} screen
 * @param {(type: string) => boolean} screen.mightPlay
 * @param {(next: Portion) => void} screen.carryOn Called once the next portion is in `#video`.
 * @param {(portion?: Portion) => void} screen.start Plays a portion afresh, by default the first.
 */
export function handleBranches(title, portion, signal, { mightPlay, carryOn, start }) {
  const video = element("video", HTMLVideoElement);
  signal.addEventListener("abort", () => ask("", []));
  if (!portion.next.length) {
    const again = () => ask("The end", [button("Start again", () => start())]);
    video.addEventListener("ended", again, { signal });
    video.addEventListener("seeking", () => ask("", []), { signal });
    return;
  }

  let choice = portion.next.reduce((best, other) => (other.share > best.share ? other : best));
  const next = () => title.portions?.find(({ name }) => name === choice.to);
  const buttons = portion.next.map((way) => button(way.label, () => choose(way)));

  /** @param {Choice} way */
  function choose(way) {
    choice = way;
    update();
  }

  function update() {
    const [left, coming] = [video.duration - video.currentTime, next()];
    const isNear = left <= ASK_S && video.readyState >= video.HAVE_CURRENT_DATA;
    if (isNear && coming && mightPlay(coming.media_type)) preload(videoUrl(title, coming));
    buttons.forEach((it, place) => it.setAttribute("aria-pressed", String(portion.next[place] === choice)));
    if (isNear && buttons.length > 1) ask("What next?", buttons);
    else if (left > ASK_S) ask("", []);
    write("countdown", panel.hidden ? "" : `${Math.ceil(left / (video.playbackRate || 1))} s`);
  }

  function branch() {
    const coming = next();
    if (!coming || !mightPlay(coming.media_type)) return start(coming);
    // A preload that failed is tried again, since `carryOn` adds a listener that will show its error.
    if (spare().error) release(spare());
    preload(videoUrl(title, coming));
    changePlaces(video, spare());
    carryOn(coming);
  }

  for (const type of ["timeupdate", "loadeddata"]) video.addEventListener(type, update, { signal });
  video.addEventListener("ended", branch, { signal });
}

/** Unloads the second video. */
export const dropSpare = () => release(spare());

/** @param {HTMLVideoElement} video */
function release(video) {
  video.classList.remove("lingering");
  video.removeAttribute("preload");
  video.removeAttribute("src");
  video.load();
}

/** @param {string} url */
function preload(url) {
  if (spare().src === url) return;
  release(spare());
  Object.assign(spare(), { preload: "auto", src: url });
}

/** @param {HTMLVideoElement} old @param {HTMLVideoElement} fresh */
function changePlaces(old, fresh) {
  const { volume, muted, playbackRate } = old;
  const hadFocus = document.activeElement === old || panel.contains(document.activeElement);
  Object.assign(old, { id: "spare", inert: true, controls: false });
  Object.assign(fresh, { id: "video", inert: false, controls: true, volume, muted, playbackRate });
  if (hadFocus) fresh.focus({ preventScroll: true });
  if (fresh.readyState >= fresh.HAVE_CURRENT_DATA) return release(old);

  // After a choice at the last moment, the old picture stays up until there is a new one.
  old.classList.add("lingering");
  const uncover = () => old.classList.contains("lingering") && release(old);
  fresh.addEventListener("loadeddata", uncover, { once: true });
}

/** Labels come from the network, so they are only ever text. @param {string} label @param {() => void} act */
function button(label, act) {
  const made = Object.assign(document.createElement("button"), { type: "button", dir: "auto" });
  made.textContent = label;
  made.addEventListener("click", act);
  return made;
}

/** Shows a question, or with no buttons, takes it away. @param {string} question @param {HTMLElement[]} buttons */
function ask(question, buttons) {
  if (ways.firstElementChild === (buttons[0] ?? null)) return;
  buttons.forEach((it, place) => it.setAttribute("aria-keyshortcuts", String(place + 1)));
  ways.replaceChildren(...buttons);
  show("choices", buttons.length > 0);
  write("question", question);
  write("countdown", "");
  write("asked", buttons.map((it, place) => `${place ? "" : question} ${place + 1}: ${it.textContent}.`).join(""));
  // Nothing can be laid over a video that fills the screen by itself.
  if (buttons.length && document.fullscreenElement instanceof HTMLVideoElement) document.exitFullscreen();
}

addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (event.altKey || event.ctrlKey || event.metaKey || target instanceof HTMLInputElement) return;
  ways.querySelectorAll("button")[Number(key) - 1]?.click();
});
