// Tells the gateway where each video is, how fast it plays and when it waits. The gateway then
// brings just what the video needs, when it needs it.

import { putPlayback } from "./gateway.js";

/** @import { Playback } from "./gateway.js" */

/** How often the state is looked at without an event, while the video is waiting and while it is not. */
const WAITING_PAUSE_MS = 50;
const PAUSE_MS = 500;
/** Firefox may run out of bytes and say nothing, so a position that stands this long is a stall too. */
const FROZEN_MS = 400;
/** A video that has the bytes at its position is given this long to decode them. */
const DECODING_MS = 300;

const EVENTS = [
  "loadstart", "loadedmetadata", "canplay", "play", "playing", "waiting", "pause", "ended", "error",
  "seeking", "seeked", "ratechange",
];

/** @param {HTMLVideoElement} video */
function report(video) {
  /** Whether it has been able to play since it was loaded or last sought. */
  let hasBegun = false;
  /** Since when it has been unable to. @type {number | undefined} */
  let starvedSince;
  /** The position as last seen, and since when it has been there without cause. */
  let [position, positionSince] = [0, 0];
  let timer = 0;
  /** The last report, and when it was made. */
  let [last, lastAt] = ["", 0];
  /** Reports go one at a time, so that they arrive in order. */
  let sending = Promise.resolve();

  /** @returns {Playback["state"]} */
  function state() {
    if (video.ended || video.error) return "paused";
    if (video.seeking || video.readyState === video.HAVE_NOTHING) hasBegun = false;
    if (video.currentTime !== position || video.paused || !video.playbackRate || !hasBegun) {
      [position, positionSince] = [video.currentTime, performance.now()];
    }
    const isFrozen = performance.now() > positionSince + FROZEN_MS;
    if (!video.seeking && video.readyState >= video.HAVE_FUTURE_DATA && !isFrozen) {
      hasBegun = true;
      starvedSince = undefined;
      return video.paused ? "paused" : "playing";
    }
    starvedSince ??= performance.now();
    if (hasBegun) return video.paused ? "paused" : "stalled";
    return isBuffered(video) && performance.now() < starvedSince + DECODING_MS ? "paused" : "loading";
  }

  function look() {
    clearTimeout(timer);
    const id = video.src && new URL(video.src).searchParams.get("player");
    if (!id) return;
    const playback = { position_s: video.currentTime, speed: video.playbackRate, state: state() };
    const text = id + JSON.stringify(playback);
    const isStale = playback.state !== "paused" && performance.now() > lastAt + PAUSE_MS;
    if (text !== last || isStale) {
      [last, lastAt] = [text, performance.now()];
      sending = sending.then(() => putPlayback(id, playback));
    }
    timer = setTimeout(look, starvedSince === undefined ? PAUSE_MS : WAITING_PAUSE_MS);
  }

  video.addEventListener("play", () => (positionSince = performance.now()));
  video.addEventListener("seeking", () => (starvedSince = undefined));
  for (const type of EVENTS) video.addEventListener(type, look);
}

/** Whether it has the next second. @param {HTMLVideoElement} video */
function isBuffered({ buffered, currentTime }) {
  const covers = (/** @type {number} */ range) =>
    buffered.start(range) <= currentTime + 0.2 && currentTime + 1 <= buffered.end(range);
  return [...Array(buffered.length).keys()].some(covers);
}

document.querySelectorAll("video").forEach(report);
