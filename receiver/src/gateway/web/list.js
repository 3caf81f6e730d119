// The searchable list of titles.

import { element, write } from "./dom.js";
import { clock, fold } from "./text.js";

/** @import { Title } from "./gateway.js" */
/** @typedef {{title: Title, folded: string, item: HTMLLIElement, link: HTMLAnchorElement}} Row */

export const search = element("search", HTMLInputElement);
const list = element("titles", HTMLUListElement);
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

/** Every row by its key, in order. @type {Map<string, Row>} */
let rows = new Map();
/** The rows that match the search. @type {Row[]} */
let matches = [];
/** The one row that Tab stops at, so that it takes one press to leave. @type {Row | undefined} */
let stop;
/** The key of the title that is showing. */
let chosen = "";

/** @param {Title} title */
export const keyOf = (title) => `${title.id}/${title.name}`;

/** The title with this name or id. @param {string} wanted */
export const find = (wanted) =>
  [...rows.values()].find(({ title }) => title.name === wanted || title.id === wanted)?.title;

/** @param {Title[]} titles */
export function setTitles(titles) {
  const old = rows;
  rows = new Map();
  for (const title of [...titles].sort((a, b) => byName(a.name, b.name))) {
    rows.set(keyOf(title), old.get(keyOf(title)) ?? makeRow(title));
  }
  for (const [key, row] of old) if (!rows.has(key)) row.item.remove();

  /** @type {Map<string, number>} */
  const namesakes = new Map();
  for (const { name } of titles) namesakes.set(name, (namesakes.get(name) ?? 0) + 1);
  for (const { title, link } of rows.values()) {
    const fragment = `#${encodeURIComponent(namesakes.get(title.name) === 1 ? title.name : title.id)}`;
    if (link.getAttribute("href") !== fragment) link.href = fragment;
  }
  rows.get(chosen)?.link.setAttribute("aria-current", "true");
  filter();
}

/** Marks the title that is showing. @param {Title | undefined} title */
export function mark(title) {
  rows.get(chosen)?.link.removeAttribute("aria-current");
  chosen = title ? keyOf(title) : "";
  const row = rows.get(chosen);
  if (!row) return;
  row.link.setAttribute("aria-current", "true");
  if (!row.item.isConnected) return;
  setStop(row);
  // On a phone the list scrolls with the page, and the video matters more.
  if (list.scrollHeight > list.clientHeight) row.item.scrollIntoView({ block: "nearest" });
}

/** @param {Title} title @returns {Row} */
function makeRow(title) {
  const [item, link] = [document.createElement("li"), document.createElement("a")];
  const [name, length] = [document.createElement("bdi"), document.createElement("span")];
  name.textContent = title.name;
  length.textContent = clock(title.duration_s);
  length.className = "length";
  link.tabIndex = -1;
  link.append(name, length);
  item.append(link);
  return { title, folded: fold(title.name), item, link };
}

/** Rows that stay are left in place, and so are focus and scrolling. */
function filter() {
  const words = fold(search.value).split(/\s+/).filter(Boolean);
  matches = [];
  for (const row of rows.values()) {
    // Chromium takes seconds to hide thousands of rows, and a moment to remove them.
    if (words.every((word) => row.folded.includes(word))) matches.push(row);
    else row.item.remove();
  }
  let next = list.firstElementChild;
  for (const { item } of matches) {
    if (item === next) next = item.nextElementSibling;
    else list.insertBefore(item, next);
  }
  if (!stop || !matches.includes(stop)) setStop(matches[0]);
  const all = `${rows.size.toLocaleString("en")} ${rows.size === 1 ? "title" : "titles"}`;
  const some = matches.length ? `${matches.length.toLocaleString("en")} of ${all}` : "No title matches";
  write("count", words.length && rows.size ? some : all);
}

/** @param {Row | undefined} row */
function setStop(row) {
  if (stop) stop.link.tabIndex = -1;
  stop = row;
  if (stop) stop.link.tabIndex = 0;
}

/** @param {EventTarget | null} link */
const placeOf = (link) => matches.findIndex((row) => row.link === link);

search.addEventListener("input", () => {
  filter();
  list.scrollTop = 0;
});

search.addEventListener("keydown", (event) => {
  if (event.isComposing || !["ArrowDown", "Enter"].includes(event.key)) return;
  event.preventDefault();
  matches[0]?.link.focus();
  if (event.key === "Enter") matches[0]?.link.click();
});

list.addEventListener("focusin", (event) => setStop(matches[placeOf(event.target)] ?? stop));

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
  (matches[Math.min(target, last)]?.link ?? search).focus();
});
