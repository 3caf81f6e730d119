// The sender's status page: polls /status.json, and shows it.

import { element, show, write } from "./dom.js";
import { draw } from "./graph.js";
import { clock, rate, sentence } from "./text.js";

/**
 * @typedef {Record<"viewers" | "multicast_bps" | "unicast_bps" | "bound_bps" | "all_unicast_bps"
 *   | "repairs" | "refusals" | "late_frames", number>} Traffic
 * @typedef {Traffic & {name: string, scheme: string, retired: boolean, open_to_listeners: boolean}} TitleStatus
 * @typedef {object} StatusSnapshot
 * @property {string} version
 * @property {string} interface
 * @property {string} key
 * @property {number} uptime_s
 * @property {string | null} trouble
 * @property {{files: number, bytes: number}} indexing
 * @property {number} max_rate_bps
 * @property {number} headroom_bps
 * @property {Traffic} total
 * @property {number} shed_frames
 * @property {number} title_count
 * @property {TitleStatus[]} titles In a large library, only those in use.
 * @property {import("./graph.js").RateSample[]} history
 */

const POLL_INTERVAL_MS = 1000;
const TIMEOUT_MS = 5000;
/** The table shows at most this many titles, since a large library has thousands of idle ones. */
const MAX_ROWS = 500;

const count = (/** @type {number} */ number) => number.toLocaleString();

/** Changes only the cells that differ, so that text stays selected. @param {HTMLTableRowElement} row @param {TitleStatus} title */
function fill(row, title) {
  const texts = [
    title.retired ? `${title.name} (withdrawn)` : title.name,
    title.scheme,
    count(title.viewers) + (title.open_to_listeners ? "+" : ""),
    ...[title.multicast_bps, title.unicast_bps, title.bound_bps, title.all_unicast_bps].map(rate),
    ...[title.repairs, title.refusals, title.late_frames].map(count),
  ];
  texts.forEach((text, place) => {
    const cell = row.cells[place] ?? row.insertCell();
    if (cell.textContent !== text) cell.textContent = text;
  });
  row.classList.toggle("idle", !title.viewers && !title.open_to_listeners);
}

/** Fills the table, the most watched first. @param {TitleStatus[]} titles @param {number} all The library's size. */
function list(titles, all) {
  const shown = [...titles].sort((a, b) => b.viewers - a.viewers).slice(0, MAX_ROWS);
  const body = element("titles", HTMLTableSectionElement);
  while (body.rows.length > shown.length) body.deleteRow(-1);
  shown.forEach((title, place) => fill(body.rows[place] ?? body.insertRow(), title));
  const hidden = all - shown.length;
  const rest = hidden > 0 ? `${count(hidden)} more titles are on offer.` : "";
  write("rest", all || titles.length ? rest : "The library is empty. Titles are offered as they are copied into it.");
}

/** @param {StatusSnapshot} snapshot */
function describe({ total, titles, history, ...sender }) {
  write("viewers", count(total.viewers) + (titles.some((title) => title.open_to_listeners) ? "+" : ""));
  write("sending", rate(total.multicast_bps + total.unicast_bps));
  write("headroom", rate(sender.headroom_bps));
  write("bound", rate(total.bound_bps));
  write("all-unicast", rate(total.all_unicast_bps));
  write("repairs", count(total.repairs));
  for (const [id, number] of Object.entries({ refusals: total.refusals, late: total.late_frames + sender.shed_frames })) {
    write(id, count(number));
    element(id, HTMLElement).classList.toggle("bad", number > 0);
  }
  const { files, bytes } = sender.indexing;
  write("indexing", `Indexing ${count(files)} ${files === 1 ? "file" : "files"}, with ${count(Math.ceil(bytes / 1e6))} MB to read.`);
  show("indexing", files > 0);
  draw(history);
  list(titles, sender.title_count);
  const place = `on ${sender.interface}, capped at ${rate(sender.max_rate_bps)}`;
  write("about", `Fuzzycast ${sender.version} ${place}, up for ${clock(sender.uptime_s)}. Its key is ${sender.key}`);
}

async function refresh() {
  /** @type {StatusSnapshot | null} */
  const snapshot = await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((response) => response.json())
    .catch(() => null);
  const trouble = snapshot ? snapshot.trouble : "the sender does not answer, so these figures are old";
  write("trouble", trouble ? sentence(trouble) : "");
  show("trouble", Boolean(trouble));
  if (snapshot) describe(snapshot);
  setTimeout(refresh, POLL_INTERVAL_MS);
}

refresh();
