// Reports each video's position, speed and state to the gateway, which then fetches only what the video needs, when
// it needs it.

import { putPlayback } from "./gateway.js";

/** @import { Playback } from "./gateway.js" */

/** How often the state is checked between events: while the video waits for data, and otherwise. */
const WAITING_PAUSE_MS = 50;
const PAUSE_MS = 500;
/** Firefox may run out of data and fire no event, so a position that does not move for this long is a stall too. */
const FROZEN_MS = 400;
/** A video that has the data at its position gets this long to decode it before it is reported as loading. */
const DECODING_MS = 300;

const EVENTS = [
  "loadstart", "loadedmetadata", "canplay", "play", "playing", "waiting", "pause", "ended", "error",
  "seeking", "seeked", "ratechange",
];

/** @param {HTMLVideoElement} video */
function reportPlayback(video) {
  /** Whether the video has been able to play since it was loaded or last sought. */
  let hasBegun = false;
  /** Since when the video has been unable to play. @type {number | undefined} */
  let starvedSince;
  /** The position as last seen. */
  let position = 0;
  /** Since when the position has not moved, although the video should be playing. */
  let positionSince = 0;
  let timer = 0;
  /** The last report, and when it was made. */
  let last = "";
  let lastAt = 0;
  /** Reports go one at a time, so that they arrive in order. */
  let sending = Promise.resolve();

  /** @returns {Playback["state"]} */
  function state() {
    if (video.ended || video.error) return "paused";
    if (video.seeking || video.readyState === video.HAVE_NOTHING) hasBegun = false;
    if (video.currentTime !== position || video.paused || !video.playbackRate || !hasBegun) {
      position = video.currentTime;
      positionSince = performance.now();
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

  function check() {
    clearTimeout(timer);
    const id = video.src && new URL(video.src).searchParams.get("player");
    if (!id) return;
    const playback = { position_s: video.currentTime, speed: video.playbackRate, state: state() };
    const text = id + JSON.stringify(playback);
    const isStale = playback.state !== "paused" && performance.now() > lastAt + PAUSE_MS;
    if (text !== last || isStale) {
      last = text;
      lastAt = performance.now();
      sending = sending.then(() => putPlayback(id, playback));
    }
    timer = setTimeout(check, starvedSince === undefined ? PAUSE_MS : WAITING_PAUSE_MS);
  }

  video.addEventListener("play", () => (positionSince = performance.now()));
  video.addEventListener("seeking", () => (starvedSince = undefined));
  for (const type of EVENTS) video.addEventListener(type, check);
}

/** Whether the video has buffered the next second. @param {HTMLVideoElement} video */
function isBuffered({ buffered, currentTime }) {
  const covers = (/** @type {number} */ range) =>
    buffered.start(range) <= currentTime + 0.2 && currentTime + 1 <= buffered.end(range);
  return [...Array(buffered.length).keys()].some(covers);
}

document.querySelectorAll("video").forEach(reportPlayback);
