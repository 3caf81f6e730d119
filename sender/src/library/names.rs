//! Titles' names: from paths, and for subtitles from their films.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::Write;
use std::sync::Arc;

use fuzzycast_common::catalogue::Listing;
use fuzzycast_common::subtitles::{language, owner, stem};
use unicode_normalization::UnicodeNormalization;

/// Folders that hold the subtitles of the films beside them.
const SUBTITLE_FOLDERS: [&str; 3] = ["subs", "sub", "subtitles"];
/// What a subtitle file's name may begin its label with, apart from a language tag. Any other word is taken
/// for the rest of another film's name.
const LABELS: &str = "forced foreign default full signs sdh commentary captions subtitles transcript \
    arabic bulgarian catalan chinese croatian czech danish dutch english estonian finnish french \
    german greek hebrew hindi hungarian indonesian italian japanese korean latvian lithuanian \
    norwegian persian polish portuguese romanian russian serbian slovak slovenian spanish swedish \
    thai turkish ukrainian vietnamese welsh \
    dansk deutsch español français italiano nederlands norsk polski português suomi svenska русский";

/// The form in which names and patterns are compared. A Mac writes accents as separate characters.
pub(crate) fn nfc<'a>(text: impl Into<Cow<'a, str>>) -> Cow<'a, str> {
    let text = text.into();
    if text.is_ascii() { text } else { text.nfc().collect() }
}

/// One part of a path. Bytes that are not UTF-8 are written as `%E4`, so that such names stay distinct.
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

/// A name that fits a listing. If it does not, its middle gives way to a hash of the whole, which leaves
/// room for a subtitle file's label.
pub(super) fn shorten(name: &Arc<str>) -> Arc<str> {
    const HEAD: usize = 80;
    const TAIL: usize = 120;
    if name.len() <= Listing::MAX_NAME {
        return Arc::clone(name);
    }
    let is_boundary = |place: &usize| name.is_char_boundary(*place);
    let head = (0..=HEAD).rev().find(is_boundary).unwrap_or(0);
    let tail = (name.len() - TAIL..name.len()).find(is_boundary).unwrap_or(name.len());
    let hash = blake3::hash(name.as_bytes()).to_hex();
    format!("{}…{}…{}", &name[..head], &hash[..8], &name[tail..]).into()
}

/// The films of a library, to which subtitles are paired. Names are as in the paths, and not shortened.
#[derive(Default)]
pub(super) struct Films<'a> {
    by_stem: HashMap<&'a str, &'a str>,
    /// For each folder, its film if it has only one.
    alone: HashMap<&'a str, Option<&'a str>>,
}

impl<'a> Films<'a> {
    pub(super) fn add(&mut self, name: &'a str) {
        self.by_stem.insert(stem(name), name);
        self.alone.entry(split(name).0).and_modify(|film| *film = None).or_insert(Some(name));
    }

    /// The film that a subtitle file belongs to, and its label, such as `en.forced`.
    pub(super) fn owner_of(&self, name: &str) -> Option<(&'a str, String)> {
        self.beside(name).or_else(|| self.above(name))
    }

    /// For `film.en.srt` and `film.mp4.en.srt`.
    fn beside(&self, name: &str) -> Option<(&'a str, String)> {
        let (film_stem, label) = owner(name, |stem| self.by_stem.contains_key(stem))?;
        let film = self.by_stem[film_stem];
        let (first, rest) = label.split_once('.').unwrap_or((label, ""));
        let extension = film[film_stem.len()..].trim_start_matches('.');
        let label = if first.eq_ignore_ascii_case(extension) { rest } else { label };
        is_label(label).then(|| (film, label.to_owned()))
    }

    /// For `Subs/film.en.srt`, `Subs/film/English.srt`, and `Subs/English.srt` beside a lone film.
    fn above(&self, name: &str) -> Option<(&'a str, String)> {
        let (folder, file) = split(name);
        // Rips number their tracks, as in `2_English.srt`.
        let label = stem(file);
        let unnumbered = label.trim_start_matches(|c: char| c.is_ascii_digit() || c == '_');
        if let Some(parent) = above_subtitles(folder) {
            let lone = self.alone.get(parent).copied().flatten();
            let lone = lone.filter(|_| !unnumbered.is_empty() && is_label(unnumbered));
            return self
                .beside(&format!("{parent}{file}"))
                .or(lone.map(|it| (it, label.to_owned())));
        }
        let (subtitles, film_stem) = split(folder.strip_suffix('/')?);
        let film = self.by_stem.get(&*format!("{}{film_stem}", above_subtitles(subtitles)?))?;
        Some((film, label.to_owned()))
    }
}

/// The name under which viewers pair subtitles with a film: its stem, their label and their extension.
pub(super) fn subtitle_name(film: &str, label: &str, file: &str) -> String {
    let dot = if label.is_empty() { "" } else { "." };
    format!("{}{dot}{label}{}", stem(film), &file[stem(file).len()..])
}

/// A name's folder, which is empty or ends with `/`, and the rest.
fn split(name: &str) -> (&str, &str) {
    name.split_at(name.rfind('/').map_or(0, |slash| slash + 1))
}

/// The folder above this one, if this one is for subtitles.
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
        let mut films = Films::default();
        ["Alien.mp4", "lecture.mp4", "rip/film.mkv"].into_iter().for_each(|name| films.add(name));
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
        let strays = ["Alien.Resurrection.srt", "lecture.2.en.srt", "lecture.pt2.srt"];
        for file in strays.into_iter().chain(["Subs/English.srt", "rip/Subs/other.en.srt"]) {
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
