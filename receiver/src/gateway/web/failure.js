// The panel that is shown in place of a video that cannot play.

import { element, show, write } from "./dom.js";

const address = element("address", HTMLInputElement);

/**
 * @typedef {object} Failure
 * @property {string} heading
 * @property {string} text
 * @property {boolean} retry Whether trying again might help.
 * @property {boolean} elsewhere Whether another media player might play it.
 */

/** @type {Failure} */
export const UNPLAYABLE = {
  heading: "This browser cannot play this format",
  text: "The link gives you a small playlist, which opens the title in a media player.",
  retry: false,
  elsewhere: true,
};

/** @type {Failure} */
export const BROKE_OFF = {
  heading: "Playing broke off",
  text: "The title stopped arriving. Trying again carries on from the same place.",
  retry: true,
  elsewhere: true,
};

/** Shows a failure in place of the video, or with null, the video. @param {Failure | null} failure */
export function showFailure(failure) {
  show("video", !failure);
  show("failure", Boolean(failure));
  show("controls", !failure);
  show("link", !failure);
  show("reception", !failure);
  show("retry", failure?.retry ?? false);
  show("failure-link", failure?.elsewhere ?? false);
  show("address-row", failure?.elsewhere ?? false);
  write("failure-heading", failure?.heading ?? "");
  write("failure-text", failure?.text ?? "");
  write("copy", "Copy");
}

element("copy", HTMLButtonElement).addEventListener("click", async () => {
  address.select();
  try {
    await navigator.clipboard.writeText(address.value);
    write("copy", "Copied");
  } catch {
    // The Clipboard API needs a secure context, which plain HTTP from another machine is not.
    write("copy", document.execCommand("copy") ? "Copied" : "Selected");
  }
});
