// Plays the chosen title, and says why when it does not play.

import { skip, stepSpeed } from "./controls.js";
import { element, show, write } from "./dom.js";
import { BROKE_OFF, UNPLAYABLE, showFailure } from "./failure.js";
import { Refusal, fetchFirstByte, fetchStatus, fileUrl, playlistUrl, poll, videoUrl } from "./gateway.js";
import { draw, drawPlayhead } from "./picture.js";
import "./playback.js";
import { dropSpare, handleBranches } from "./story.js";
import { offerSubtitles } from "./subtitles.js";
import { clock, sentence, size } from "./text.js";

/** @import { Portion, Status, Title } from "./gateway.js" */

const STATUS_PAUSE_MS = 500;

/** The full-screen button for stories, which replaces the video's own. */
const enlarge = element("enlarge", HTMLButtonElement);
/** The video that is showing. A story moves to the other element at each branch point. */
let video = element("video", HTMLVideoElement);
/** Aborts the listeners and the polling of the title, or the portion, that is showing. */
let showing = new AbortController();
/** The target of the seek that the browser has in progress, in seconds. @type {number | undefined} */
let seekTarget;

/** Unloads the title, which also closes the browser's connections for it. */
export function stop() {
  showing.abort();
  video.removeAttribute("src");
  video.load();
  dropSpare();
}

/**
 * @param {Title} title @param {number} from The play time to start at, in seconds.
 * @param {Portion} [portion] The portion of a story that the time is in.
 */
export function play(title, from = 0, portion = title.portions?.[0]) {
  stop();
  describe(title);
  offerSubtitles(video, title);
  drawPlayhead(0);
  showStatus(title, null);
  const playable = mightPlay((portion ?? title).media_type);
  showFailure(playable ? null : UNPLAYABLE);
  if (!playable) return;

  video.src = videoUrl(title, portion);
  if (from) video.currentTime = from;
  follow(title, from, portion);
}

/**
 * Starts the video that has been loaded, handles its errors and branch points, and polls its status.
 * @param {Title} title @param {number} from @param {Portion} [portion]
 */
function follow(title, from, portion) {
  video = element("video", HTMLVideoElement);
  resume();
  showing.abort();
  showing = new AbortController();
  const { signal } = showing;
  trackPosition(signal);

  const retry = () => play(title, video.currentTime || from, portion);
  element("retry", HTMLButtonElement).addEventListener("click", retry, { signal });
  video.addEventListener("error", () => explainFailure(title, portion, retry, signal), { signal });
  if (portion) {
    handleBranches(title, portion, signal, {
      mightPlay,
      carryOn: (next) => follow(title, 0, next),
      start: (next) => play(title, 0, next),
    });
  }

  const refreshStatus = async () => {
    // An error is ignored here, since the list and the video show that the gateway has gone.
    const status = await fetchStatus(title, portion, signal).catch(() => null);
    if (!signal.aborted) showStatus(title, status);
  };
  poll(STATUS_PAUSE_MS, refreshStatus, signal);
}

/** What keys do to the video. @type {Record<string, () => void>} */
export const controls = {
  " ": () => (video.paused ? resume() : video.pause()),
  ArrowLeft: () => skip(-1),
  ArrowRight: () => skip(1),
  j: () => skip(-1),
  l: () => skip(1),
  "<": () => stepSpeed(-1),
  ">": () => stepSpeed(1),
  f: toggleFullScreen,
};

/** For a story, the whole container goes full screen, since the choices and the second video must show too. */
function toggleFullScreen() {
  if (document.fullscreenElement) document.exitFullscreen();
  else (enlarge.hidden ? video : element("screen", HTMLElement)).requestFullscreen();
}

/** Whether there is a video for keys to act on. */
export const isShowing = () => video.hasAttribute("src") && !video.hidden;

/**
 * Whether to try a media type. The browser is asked first, since Chromium, given MPEG-TS, searches the file for as long
 * as it keeps coming. But browsers claim not to play QuickTime and Matroska, and then do, so those are always tried.
 * @param {string} type
 */
const mightPlay = (type) => /octet-stream|quicktime|matroska/.test(type) || video.canPlayType(type) !== "";

function resume() {
  // A browser that blocks autoplay shows its play button; other failures raise `error`.
  video.play().catch(() => {});
}

/** @param {Title} title */
function describe(title) {
  write("name", title.name);
  write("facts", `${clock(title.duration_s)} · ${size(title.size_bytes)}`);
  show("enlarge", Boolean(title.portions) && document.fullscreenEnabled);
  for (const each of document.querySelectorAll("video")) {
    each.setAttribute("controlslist", enlarge.hidden ? "" : "nofullscreen");
  }
  element("link", HTMLAnchorElement).href = playlistUrl(title);
  element("failure-link", HTMLAnchorElement).href = playlistUrl(title);
  element("address", HTMLInputElement).value = fileUrl(title);
}

/** @param {Title} title @param {Status | null} status */
function showStatus(title, status) {
  draw(status);
  const awaitsBroadcast = status !== null && status.waiting && !status.unicast;
  if (awaitsBroadcast) abandonStaleSeek();
  write("notice", video.error ? "" : notice(title, awaitsBroadcast));
}

/**
 * Chromium finishes one seek before it starts the next, so a viewer who tires of waiting for the
 * broadcast could not go back. Only loading the video again ends the first seek.
 */
function abandonStaleSeek() {
  const { currentTime, paused, playbackRate } = video;
  if (seekTarget === undefined || seekTarget === currentTime || !video.seeking) return;
  video.load();
  Object.assign(video, { currentTime, playbackRate });
  if (!paused) resume();
}

/** @param {Title} title @param {boolean} awaitsBroadcast */
function notice(title, awaitsBroadcast) {
  // A browser reads ahead, so its reader is often waiting while the video plays on.
  const starved = video.seeking || video.readyState < video.HAVE_FUTURE_DATA;
  if (starved && awaitsBroadcast) {
    const part = video.currentTime < 1 ? "the start" : `the part at ${clock(video.currentTime)}`;
    return `Waiting for the broadcast to bring ${part}…`;
  }
  // A browser that knows only the sound's codec plays the sound, and raises no error.
  if (!starved && !video.videoWidth && title.media_type.startsWith("video/")) {
    return "This browser plays only the sound. For the picture, open it in VLC or mpv.";
  }
  return "";
}

/**
 * @param {Title} title @param {Portion | undefined} portion
 * @param {() => void} retry @param {AbortSignal} signal
 */
async function explainFailure(title, portion, retry, signal) {
  const brokeOff = video.error?.code === MediaError.MEDIA_ERR_NETWORK;
  const error = await fetchFirstByte(title, portion, signal).catch((/** @type {unknown} */ error) => error);
  if (signal.aborted) return;
  dropSpare();
  if (error instanceof Refusal) {
    const { message, retryAfter } = error;
    const text = sentence(message) + (retryAfter ? ` Trying again in ${retryAfter} s.` : "");
    showFailure({ heading: "This title cannot play just now", text, retry: true, elsewhere: false });
    if (retryAfter) setTimeout(() => signal.aborted || retry(), retryAfter * 1000);
  } else {
    showFailure(error || brokeOff ? BROKE_OFF : UNPLAYABLE);
  }
}

/** @param {AbortSignal} signal */
function trackPosition(signal) {
  seekTarget = undefined;
  for (const type of ["timeupdate", "seeking"]) {
    video.addEventListener(type, () => drawPlayhead(video.currentTime / video.duration), { signal });
  }
  video.addEventListener("seeking", () => (seekTarget ??= video.currentTime), { signal });
  for (const type of ["seeked", "emptied"]) {
    video.addEventListener(type, () => (seekTarget = undefined), { signal });
  }
}

enlarge.addEventListener("click", toggleFullScreen);
