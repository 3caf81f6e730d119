// Helpers that find and update DOM elements by id.

/**
 * @template {Element} T
 * @param {string} id @param {new () => T} type
 */
export function element(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no ${type.name} #${id}`);
  return found;
}

/** @param {string} id @param {boolean} shown */
export function show(id, shown) {
  element(id, HTMLElement).hidden = !shown;
}

/**
 * Sets an element's text if it differs, since a screen reader repeats a live region at every write.
 * @param {string} id @param {string} text
 */
export function write(id, text) {
  const target = element(id, HTMLElement);
  if (target.textContent !== text) target.textContent = text;
}
