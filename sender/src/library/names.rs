//! Makes titles' names from paths, and pairs subtitle files with their films by name.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::Write;
use std::sync::Arc;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::subtitles::{language, owner, stem};
use unicode_normalization::UnicodeNormalization;

/// The names of folders that hold subtitles for the films in their parent folder.
const SUBTITLE_FOLDERS: [&str; 3] = ["subs", "sub", "subtitles"];
/// The words, apart from language tags, that may begin a subtitle file's *label*: the `en.forced` of
/// `film.en.forced.srt`. Any other word there is taken to be part of another film's name.
const LABELS: &str = "forced foreign default full signs sdh commentary captions subtitles transcript \
    arabic bulgarian catalan chinese croatian czech danish dutch english estonian finnish french \
    german greek hebrew hindi hungarian indonesian italian japanese korean latvian lithuanian \
    norwegian persian polish portuguese romanian russian serbian slovak slovenian spanish swedish \
    thai turkish ukrainian vietnamese welsh \
    dansk deutsch español français italiano nederlands norsk polski português suomi svenska русский";

/// Normalises to Unicode NFC, in which names and patterns are compared. macOS writes accents as separate characters.
pub(crate) fn nfc<'a>(text: impl Into<Cow<'a, str>>) -> Cow<'a, str> {
    let text = text.into();
    if text.is_ascii() { text } else { text.nfc().collect() }
}

/// A path component as text. Bytes that are not UTF-8 are written like `%E4`, so that such names stay distinct.
pub(super) fn text_of(part: &OsStr) -> Cow<'_, str> {
    if let Some(text) = part.to_str() {
        return text.into();
    }
    let mut text = String::new();
    for chunk in part.as_encoded_bytes().utf8_chunks() {
        text += chunk.valid();
        for byte in chunk.invalid() {
            write!(text, "%{byte:02X}").expect("a string takes any text");
        }
    }
    text.into()
}

/// Makes a name fit a listing. If it is too long, its middle is replaced by a hash of the whole name. The result is
/// short enough for a subtitle label to be added.
pub(super) fn shorten(name: &Arc<str>) -> Arc<str> {
    const HEAD_BYTES: usize = 80;
    const TAIL_BYTES: usize = 120;
    if name.len() <= Listing::MAX_NAME {
        return Arc::clone(name);
    }
    let head = name.floor_char_boundary(HEAD_BYTES);
    let tail = name.ceil_char_boundary(name.len() - TAIL_BYTES);
    let hash = blake3::hash(name.as_bytes()).to_hex();
    format!("{}…{}…{}", &name[..head], &hash[..8], &name[tail..]).into()
}

/// A library's films, for finding the one that a subtitle file belongs to. The names here are not shortened.
#[derive(Default)]
pub(super) struct FilmLookup<'a> {
    by_stem: HashMap<&'a str, &'a str>,
    /// For each folder with films: its only film, or `None` if it has several.
    only_film: HashMap<&'a str, Option<&'a str>>,
}

impl<'a> FilmLookup<'a> {
    pub(super) fn add(&mut self, name: &'a str) {
        self.by_stem.insert(stem(name), name);
        self.only_film.entry(split(name).0).and_modify(|film| *film = None).or_insert(Some(name));
    }

    /// The film that a subtitle file belongs to, and its label, such as `en.forced`.
    pub(super) fn owner_of(&self, name: &str) -> Option<(&'a str, String)> {
        self.beside(name).or_else(|| self.above(name))
    }

    /// Finds the film in the subtitle file's own folder, for `film.en.srt` and `film.mp4.en.srt`.
    fn beside(&self, name: &str) -> Option<(&'a str, String)> {
        let (film_stem, label) = owner(name, |stem| self.by_stem.contains_key(stem))?;
        let film = self.by_stem[film_stem];
        let (first, rest) = label.split_once('.').unwrap_or((label, ""));
        let extension = film[film_stem.len()..].trim_start_matches('.');
        let label = if first.eq_ignore_ascii_case(extension) { rest } else { label };
        is_label(label).then(|| (film, label.to_owned()))
    }

    /// Finds the film in a folder above, for `Subs/film.en.srt`, `Subs/film/English.srt` and `Subs/English.srt`.
    fn above(&self, name: &str) -> Option<(&'a str, String)> {
        let (folder, file) = split(name);
        // Rips number their tracks, as in `2_English.srt`.
        let label = stem(file);
        let unnumbered = label.trim_start_matches(|c: char| c.is_ascii_digit() || c == '_');
        if let Some(parent) = above_subtitles(folder) {
            let found = self.beside(&format!("{parent}{file}"));
            if found.is_some() || unnumbered.is_empty() || !is_label(unnumbered) {
                return found;
            }
            return Some((self.only_film.get(parent).copied().flatten()?, label.to_owned()));
        }
        let (subtitles, film_stem) = split(folder.strip_suffix('/')?);
        let film = self.by_stem.get(&*format!("{}{film_stem}", above_subtitles(subtitles)?))?;
        Some((film, label.to_owned()))
    }
}

/// A subtitle track's name, by which viewers pair it with its film: the film's stem, the label and `file`'s extension.
pub(super) fn subtitle_name(film: &str, label: &str, file: &str) -> String {
    let dot = if label.is_empty() { "" } else { "." };
    format!("{}{dot}{label}{}", stem(film), &file[stem(file).len()..])
}

/// Splits a name into its folder, which is empty or ends with `/`, and its last component.
fn split(name: &str) -> (&str, &str) {
    name.split_at(name.rfind('/').map_or(0, |slash| slash + 1))
}

/// The parent of `folder`, if `folder` is one of the [`SUBTITLE_FOLDERS`].
fn above_subtitles(folder: &str) -> Option<&str> {
    let (parent, own) = split(folder.strip_suffix('/')?);
    SUBTITLE_FOLDERS.iter().any(|known| own.eq_ignore_ascii_case(known)).then_some(parent)
}

fn is_label(label: &str) -> bool {
    let word = label.split(|c: char| !c.is_alphanumeric()).next().unwrap_or("").to_lowercase();
    let is_tag = language(label).is_some() && word.bytes().all(|byte| byte.is_ascii_alphabetic());
    word.is_empty() || is_tag || LABELS.split_whitespace().any(|known| known == word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subtitles_are_found_where_people_keep_them_and_go_to_no_other_film() {
        let mut films = FilmLookup::default();
        for name in ["Alien.mp4", "lecture.mp4", "rip/film.mkv"] {
            films.add(name);
        }
        let paired =
            |file| films.owner_of(file).map(|(film, label)| subtitle_name(film, &label, file));
        for (file, name) in [
            ("Alien.srt", "Alien.srt"),
            ("Alien.pt-BR.forced.vtt", "Alien.pt-BR.forced.vtt"),
            ("Alien.English (SDH).srt", "Alien.English (SDH).srt"),
            ("Alien.mp4.nl.srt", "Alien.nl.srt"),
            ("Alien.MP4.srt", "Alien.srt"),
            ("Subs/Alien.de.ass", "Alien.de.ass"),
            ("subs/lecture/3_French.srt", "lecture.3_French.srt"),
            ("rip/Subs/2_English.srt", "rip/film.2_English.srt"),
        ] {
            assert_eq!(paired(file).as_deref(), Some(name));
        }
        let unrelated = ["Alien.Resurrection.srt", "lecture.2.en.srt", "lecture.pt2.srt"];
        for file in unrelated.into_iter().chain(["Subs/English.srt", "rip/Subs/other.en.srt"]) {
            assert_eq!(paired(file), None, "{file}");
        }
    }

    #[test]
    fn long_names_fit_a_listing_keep_their_ends_and_stay_distinct() {
        let [one, other] = ["一", "二"]
            .map(|it| shorten(&format!("{}{it}/{}.mp4", "学".repeat(45), "生".repeat(45)).into()));
        assert!(one.starts_with("学学") && one.ends_with("生生.mp4") && one != other, "{one}");
        assert!(subtitle_name(&one, "pt-BR.forced", "a.srt").len() <= Listing::MAX_NAME);
    }

    #[cfg(unix)]
    #[test]
    fn bytes_that_are_not_utf8_are_spelled_out() {
        use std::os::unix::ffi::OsStrExt;
        assert_eq!(text_of(OsStr::from_bytes(b"\xe4\xee \xc3\xa9.mp4")), "%E4%EE é.mp4");
    }
}
