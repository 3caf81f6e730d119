// The searchable list of titles. Only a contiguous run of the matches is in the page, since a browser takes seconds
// to build 50,000 rows. The run grows when either end comes into view, and moves when keyboard focus leaves it.

import { element, write } from "./dom.js";
import { clock, fold } from "./text.js";

/** @import { Title } from "./gateway.js" */

/**
 * @typedef {object} Row
 * @property {Title} title
 * @property {string} folded The title's name, in the form that the search compares.
 * @property {string} fragment Its URL fragment: the title's name, or its id if other titles have that name.
 * @property {{item: HTMLLIElement, link: HTMLAnchorElement}} [view] Its elements, made when it is first shown.
 */

/** How many rows are shown at first, and are added at a time: several screens. */
const STEP = 200;

export const search = element("search", HTMLInputElement);
const list = element("titles", HTMLUListElement);
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
/** Watches the first and the last row that are shown, if there are more beyond them. */
const ends = new IntersectionObserver(extend);

/** Every row by its key, in order. @type {Map<string, Row>} */
let rows = new Map();
/** The rows that match the search. @type {Row[]} */
let matches = [];
/** The run of matches that is in the page. @type {Row[]} */
let shown = [];
/** The index in `matches` of the first row that is shown. */
let first = 0;
/** The only row that Tab stops at, so that one press leaves the list. @type {Row | undefined} */
let tabStop;
/** The key of the title that is showing. */
let chosen = "";

/** @param {Title} title */
export const keyOf = (title) => `${title.id}/${title.name}`;

/** The title with this name or id. @param {string} wanted */
export const find = (wanted) =>
  [...rows.values()].find(({ title }) => title.name === wanted || title.id === wanted)?.title;

/** @param {Title[]} titles */
export function setTitles(titles) {
  /** @type {Map<string, number>} */
  const nameCounts = new Map();
  for (const { name } of titles) nameCounts.set(name, (nameCounts.get(name) ?? 0) + 1);
  const old = rows;
  rows = new Map();
  for (const title of [...titles].sort((a, b) => byName(a.name, b.name))) {
    const key = keyOf(title);
    const row = old.get(key) ?? { title, folded: fold(title.name), fragment: "" };
    row.fragment = nameCounts.get(title.name) === 1 ? title.name : title.id;
    rows.set(key, row);
  }
  filter();
  // A run from the middle of the list keeps its first row, even if rows before that were added or removed.
  const place = first > 0 ? matches.findIndex((row) => row === shown[0]) : -1;
  const start = place >= 0 ? place : Math.min(first, Math.max(matches.length - STEP, 0));
  showRun(start, start + Math.max(shown.length, STEP));
}

/** Marks the title that is showing. @param {Title | undefined} title */
export function mark(title) {
  rows.get(chosen)?.view?.link.removeAttribute("aria-current");
  chosen = title ? keyOf(title) : "";
  const row = rows.get(chosen);
  if (!row || !matches.includes(row)) return;
  // On a phone the list scrolls with the page, so scrolling to the row would hide the video.
  if (list.scrollHeight > list.clientHeight) reveal(row).item.scrollIntoView({ block: "nearest" });
  else showRun(0, first === 0 ? shown.length : STEP);
  if (shown.includes(row)) setTabStop(row);
}

/** @param {Row} row */
function viewOf(row) {
  if (row.view) return row.view;
  const [item, link] = [document.createElement("li"), document.createElement("a")];
  const [name, length] = [document.createElement("bdi"), document.createElement("span")];
  name.textContent = row.title.name;
  length.textContent = clock(row.title.duration_s);
  length.className = "length";
  link.tabIndex = -1;
  link.append(name, length);
  item.append(link);
  row.view = { item, link };
  return row.view;
}

function filter() {
  const words = fold(search.value).split(/\s+/).filter(Boolean);
  matches = [...rows.values()].filter((row) => words.every((word) => row.folded.includes(word)));
  const all = `${rows.size.toLocaleString("en")} ${rows.size === 1 ? "title" : "titles"}`;
  const some = matches.length ? `${matches.length.toLocaleString("en")} of ${all}` : "No title matches";
  write("count", words.length && rows.size ? some : all);
}

/**
 * Shows just the matches from `start` up to `end`. Rows that stay are not moved, which keeps focus and scrolling.
 * @param {number} start @param {number} end
 */
function showRun(start, end) {
  const old = shown;
  first = Math.max(start, 0);
  shown = matches.slice(first, end);
  const staying = new Set(shown);
  for (const row of old) if (!staying.has(row)) viewOf(row).item.remove();
  let next = list.firstElementChild;
  for (const row of shown) {
    const [{ item, link }, href] = [viewOf(row), `#${encodeURIComponent(row.fragment)}`];
    if (link.getAttribute("href") !== href) link.href = href;
    if (item === next) next = item.nextElementSibling;
    else list.insertBefore(item, next);
  }
  rows.get(chosen)?.view?.link.setAttribute("aria-current", "true");
  if (!tabStop || !staying.has(tabStop)) setTabStop(shown[0]);
  ends.disconnect();
  if (first > 0 && list.firstElementChild) ends.observe(list.firstElementChild);
  if (end < matches.length && list.lastElementChild) ends.observe(list.lastElementChild);
}

/** Shows more rows beyond an end that has come into view. @param {IntersectionObserverEntry[]} entries */
function extend(entries) {
  for (const { target } of entries.filter((it) => it.isIntersecting)) {
    if (target === list.lastElementChild) showRun(first, first + shown.length + STEP);
    else if (target === list.firstElementChild) {
      // Browsers do not keep the view still if rows are added above a list that is scrolled to its top.
      const top = target.getBoundingClientRect().top;
      showRun(first - STEP, first + shown.length);
      const scroller = list.scrollHeight > list.clientHeight ? list : window;
      scroller.scrollBy(0, target.getBoundingClientRect().top - top);
    }
  }
}

/** The elements of a match, after moving the run to it if it is not shown. @param {Row} row */
function reveal(row) {
  const place = matches.indexOf(row);
  if (place < first || place >= first + shown.length) showRun(place - STEP, place + STEP);
  else showRun(first, first + shown.length);
  return viewOf(row);
}

/** @param {Row | undefined} row */
function setTabStop(row) {
  if (tabStop) viewOf(tabStop).link.tabIndex = -1;
  tabStop = row;
  if (tabStop) viewOf(tabStop).link.tabIndex = 0;
}

/** The index in `matches` of the row with this link, or -1. @param {EventTarget | null} link */
const placeOf = (link) => matches.findIndex((row) => row.view?.link === link);

search.addEventListener("input", () => {
  filter();
  showRun(0, STEP);
  list.scrollTop = 0;
});

search.addEventListener("keydown", (event) => {
  if (event.isComposing || !["ArrowDown", "Enter"].includes(event.key)) return;
  event.preventDefault();
  if (!matches[0]) return;
  const { link } = reveal(matches[0]);
  link.focus();
  if (event.key === "Enter") link.click();
});

list.addEventListener("focusin", (event) => setTabStop(matches[placeOf(event.target)] ?? tabStop));

list.addEventListener("keydown", (event) => {
  const [place, last] = [placeOf(event.target), matches.length - 1];
  const target = {
    ArrowUp: place - 1,
    ArrowDown: place + 1,
    PageUp: Math.max(place - 10, 0),
    PageDown: place + 10,
    Home: 0,
    End: last,
  }[event.key];
  if (target === undefined || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const row = matches[Math.min(target, last)];
  (row ? reveal(row).link : search).focus();
});
