// A title's subtitles. The browser fetches a track only once it is chosen.

import { element } from "./dom.js";

/** @import { Title, Track } from "./gateway.js" */

const menu = element("subtitles", HTMLSelectElement);
/** The label of the track that the viewer last chose, which is chosen again for the next title that has it. */
let preferredLabel = "";

/** Such as "German (forced)" for `de.forced`. @param {Track} track */
function nameOf({ label, language }) {
  try {
    const name = language && new Intl.DisplayNames(navigator.languages, { type: "language", fallback: "none" }).of(language);
    const rest = label.split(".").slice(1).join(", ");
    if (name) return rest ? `${name} (${rest})` : name;
  } catch {
    // The language tag is not valid, so the label is shown as it is.
  }
  return label || "Subtitles";
}

const tracks = () => [...document.querySelectorAll("track")];

function choose() {
  tracks().forEach(({ track }, place) => {
    track.mode = place + 1 === menu.selectedIndex ? "showing" : "disabled";
  });
}

/** Gives a video this title's tracks, and no others. @param {HTMLVideoElement} video @param {Title} title */
export function offerSubtitles(video, title) {
  for (const old of tracks()) old.remove();
  menu.replaceChildren(new Option("No subtitles", ""));
  for (const track of title.subtitles) {
    const [label, src, srclang] = [nameOf(track), `titles/${track.id}`, track.language ?? ""];
    video.append(Object.assign(document.createElement("track"), { kind: "subtitles", label, src, srclang }));
    menu.append(new Option(label, label, false, label === preferredLabel));
  }
  menu.hidden = !title.subtitles.length;
  choose();
  // The video's own controls have a menu too.
  video.textTracks.onchange = () => {
    menu.selectedIndex = 1 + tracks().findIndex(({ track }) => track.mode === "showing");
  };
}

menu.addEventListener("change", () => {
  preferredLabel = menu.value;
  choose();
});
