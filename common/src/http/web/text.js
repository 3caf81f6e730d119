// Formats text and numbers for display, and folds text for searching.

/** Letters that Unicode does not split into a base and an accent. @type {Record<string, string>} */
const PLAIN = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ı: "i", ς: "σ", "’": "'" };
const FANCY = new RegExp(`[${Object.keys(PLAIN).join("")}]`, "g");

/** Text without its case and accents. @param {string} text */
export const fold = (text) =>
  text
    .normalize("NFKD")
    .toLowerCase()
    .replace(/\p{M}/gu, "")
    .replace(FANCY, (letter) => PLAIN[letter] ?? letter);

/** A play time, such as 4:05 or 1:30:00. @param {number} seconds */
export function clock(seconds) {
  const whole = Math.round(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (/** @type {number} */ part) => String(part).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

/** A size, such as 4.1 MB. @param {number} bytes */
export function size(bytes) {
  if (bytes < 999_500) return `${Math.round(bytes / 1e3)} kB`;
  return bytes < 999_950_000 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(2)} GB`;
}

/** A rate, such as 4.10 Mb/s, or 0 below 1 kb/s. @param {number} bps */
export function rate(bps) {
  const [scale, unit] = bps >= 999.5e6 ? [1e9, "Gb/s"] : bps >= 999.5e3 ? [1e6, "Mb/s"] : [1e3, "kb/s"];
  return bps < 1e3 ? "0" : `${(bps / scale).toPrecision(3)} ${unit}`;
}

/** A share from 0 to 1 as a percentage. Only 0 gives 0%, and only 1 gives 100%. @param {number} share */
export function percent(share) {
  const rounded = Math.round(share * 100);
  return `${share > 0 && share < 1 ? Math.min(Math.max(rounded, 1), 99) : rounded}%`;
}

/** A program's message, with a capital and a full stop. @param {string} message */
export const sentence = (message) =>
  message.charAt(0).toUpperCase() + message.slice(1) + (/[.!?]$/.test(message) ? "" : ".");
