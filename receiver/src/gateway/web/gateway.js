// The page's requests to the gateway. Paths are relative, since a reverse proxy may serve it under a prefix.

/**
 * @typedef {object} Title
 * @property {string} name It comes from the network, so it is only ever shown as text.
 * @property {string} id Titles with the same bytes have the same id.
 * @property {number} size_bytes
 * @property {number} duration_s
 * @property {string} media_type
 * @property {Track[]} subtitles
 * @property {Portion[]} [portions] Only for a story, which begins with the first of them.
 */

/** @typedef {{name: string, duration_s: number, media_type: string, next: Choice[]}} Portion */
/** @typedef {{name: string, id: string, label: string, language: string | null}} Track */
/** @typedef {{to: string, label: string, share: number}} Choice */

/**
 * @typedef {object} Status
 * @property {number[]} held For each stretch of the file, the percentage of its frames that are here.
 * @property {number[]} readers Where each reader is, as a share of the file.
 * @property {{end_s: number, joined: boolean}[]} layers
 * @property {number} multicast_bytes
 * @property {number} unicast_bytes
 * @property {boolean} unicast Whether the sender can be asked for frames.
 * @property {boolean} waiting Whether a reader is waiting for a frame.
 * @property {string | null} trouble
 */

/**
 * @typedef {object} Playback
 * @property {number} position_s
 * @property {number} speed
 * @property {"playing" | "paused" | "loading" | "stalled"} state
 */

/** The gateway refused a request, or did not answer. The message is for the viewer. */
export class Refusal extends Error {
  /** @param {string} reason @param {number} [retryAfter] Seconds, from `Retry-After`. */
  constructor(reason, retryAfter) {
    super(reason);
    this.retryAfter = retryAfter;
  }
}

/** @param {string} path @param {RequestInit} [options] */
async function get(path, options) {
  const response = await fetch(path, options).catch(() => {
    throw new Refusal("the receiver does not answer; check that it is still running");
  });
  if (response.ok || response.status === 304) return response;
  const retryAfter = Number(response.headers.get("Retry-After")) || undefined;
  throw new Refusal((await response.text()).trim() || response.statusText, retryAfter);
}

/**
 * The query that selects one portion. It is escaped as a browser would, so that URLs compare equal to a video's `src`.
 * @param {Portion} [portion]
 */
const portionQuery = (portion) =>
  portion ? `?portion=${encodeURIComponent(portion.name).replaceAll("'", "%27")}` : "";

/** @param {Title} title @param {Portion} [portion] */
export const fileUrl = (title, portion) => new URL(`titles/${title.id}${portionQuery(portion)}`, location.href).href;

/** The player id under which this page reports playback, by the file's URL. @type {Map<string, string>} */
const playerIds = new Map();

/**
 * A file's URL with a player id, by which the gateway links a video's requests to its reports.
 * @param {Title} title @param {Portion} [portion]
 */
export function videoUrl(title, portion) {
  const url = fileUrl(title, portion);
  const digits = () => Array.from(crypto.getRandomValues(new Uint8Array(16)), (it) => (it % 16).toString(16));
  if (!playerIds.has(url)) playerIds.set(url, digits().join(""));
  return `${url}${portion ? "&" : "?"}player=${playerIds.get(url)}`;
}

/** Sends a report. Errors are ignored, since other requests show them. @param {string} id @param {Playback} playback */
export async function putPlayback(id, playback) {
  await fetch(`players/${id}`, { method: "PUT", body: JSON.stringify(playback) }).catch(() => {});
}

/** @param {Title} title */
export const playlistUrl = (title) => `playlists/${title.id}`;

/**
 * The titles and their entity tag, or undefined if the tag is still `known`.
 * @param {string} known @returns {Promise<{titles: Title[], tag: string} | undefined>}
 */
export async function fetchTitles(known) {
  const response = await get("titles.json", { headers: known ? { "If-None-Match": known } : {} });
  if (response.status === 304) return undefined;
  return { titles: await response.json(), tag: response.headers.get("ETag") ?? "" };
}

/**
 * A title's reception, or null until it is being received. Asking also keeps its frames while the video is paused.
 * @param {Title} title @param {Portion | undefined} portion @param {AbortSignal} signal
 * @returns {Promise<Status | null>}
 */
export const fetchStatus = async (title, portion, signal) =>
  (await get(`status/${title.id}${portionQuery(portion)}`, { signal })).json();

/**
 * Finds out whether a title can be read at all, which a video element does not tell.
 * @param {Title} title @param {Portion | undefined} portion @param {AbortSignal} signal
 */
export async function fetchFirstByte(title, portion, signal) {
  await (await get(fileUrl(title, portion), { signal, headers: { Range: "bytes=0-0" } })).arrayBuffer();
}

/**
 * Runs a task again and again, never two at once, until the signal is aborted.
 * @param {number} pause Milliseconds. @param {() => Promise<void>} task @param {AbortSignal} [signal]
 */
export async function poll(pause, task, signal) {
  while (!signal?.aborted) {
    await task();
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}
