// The web player. The URL's fragment names the chosen title, and the page follows it.

import { show, write } from "./dom.js";
import { Refusal, fetchTitles, poll } from "./gateway.js";
import * as list from "./list.js";
import * as screen from "./screen.js";
import { sentence } from "./text.js";

/** @import { Title } from "./gateway.js" */

const TITLES_PAUSE_MS = 3000;

/** The titles as last listed, or undefined at first. @type {{titles: Title[], tag: string} | undefined} */
let listed;
/** Why the last request for the titles failed, or empty. */
let refusal = "";
/** The chosen title. It keeps playing if it leaves the list, since its frames may be here. @type {Title | undefined} */
let current;

/** The name or id in the URL's fragment. */
function wanted() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    // Somebody typed a name with a bare percent sign.
    return location.hash.slice(1);
  }
}

function choose() {
  const title = wanted() ? list.find(wanted()) : undefined;
  const changed = (title && list.keyOf(title)) !== (current && list.keyOf(current));
  current = title;
  document.title = title ? `${title.name} – Fuzzycast` : "Fuzzycast";
  show("showing", Boolean(title));
  show("welcome", !title);
  const [heading, text] = greeting();
  write("welcome-heading", heading);
  write("welcome-text", text);
  if (!changed) return;
  list.mark(title);
  scrollTo(0, 0);
  if (title) screen.play(title);
  else screen.stop();
}

/** The heading and the text to show while no title is chosen. @returns {[string, string]} */
function greeting() {
  if (refusal) return ["Nothing is on offer", `${sentence(refusal)} This page keeps looking.`];
  if (!listed) return ["Looking for titles…", ""];
  if (!listed.titles.length) return ["No titles yet", "They appear here as the sender adds them."];
  if (wanted()) return ["That title is not on offer", "It will start if it comes back. Or pick another."];
  return ["Pick something to watch", "It plays from the start, whenever you join."];
}

async function refresh() {
  let fresh;
  try {
    fresh = await fetchTitles(listed?.tag ?? "");
    refusal = "";
  } catch (error) {
    fresh = { titles: [], tag: "" };
    refusal = error instanceof Refusal ? error.message : "the list of titles broke off";
  }
  if (fresh) list.setTitles(fresh.titles);
  listed = fresh ?? listed;
  if (!current) choose();
  write("refusal", current && refusal ? sentence(refusal) : "");
}

addEventListener("hashchange", choose);

/** @param {KeyboardEvent} event */
function handleKey(event) {
  const { key, target } = event;
  // The speed menu has no use for letters, so they still work as shortcuts while it has the focus.
  const isSpeedMenu = target instanceof HTMLSelectElement && target.id === "speed";
  const isField = target instanceof HTMLInputElement || target instanceof HTMLSelectElement;
  const typing = isSpeedMenu ? key.length > 1 || key === " " : isField;
  if (event.altKey || event.ctrlKey || event.metaKey || typing) return;
  const control = screen.controls[key.length === 1 ? key.toLowerCase() : key];
  // A button and the video's own controls use Space themselves.
  const taken = key === " " && (target instanceof HTMLButtonElement || target instanceof HTMLVideoElement);
  if (key === "/") {
    event.preventDefault();
    list.search.focus();
    list.search.select();
  } else if (control && screen.isShowing() && !taken) {
    // The video's own controls would skip as well, each browser by another amount.
    event.preventDefault();
    event.stopPropagation();
    control();
  }
}

addEventListener("keydown", handleKey, { capture: true });

poll(TITLES_PAUSE_MS, refresh);
