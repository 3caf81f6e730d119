//! Subtitles travel as small titles of their own, in WebVTT. Their names say whose they are:
//! `film.srt` and `film.pt-BR.vtt` belong to `film.mp4`.

/// The media type of a listing that holds subtitles.
pub const MEDIA_TYPE: &str = "text/vtt";

/// A title's name without its extension. A story has no subtitles, but keeps its `.story`.
pub fn stem(name: &str) -> &str {
    name.rsplit_once('.').filter(|(_, end)| !end.contains('/')).map_or(name, |(stem, _)| stem)
}

/// The stem of the titles that a subtitle file belongs to, and the label between that and its own
/// extension. The longest stem that `is_title` knows wins.
pub fn owner(name: &str, is_title: impl Fn(&str) -> bool) -> Option<(&str, &str)> {
    let whole = stem(name);
    let mut stems =
        std::iter::successors(Some(whole), |last| Some(stem(last)).filter(|it| it != last));
    let stem = stems.find(|stem| is_title(stem))?;
    Some((stem, whole[stem.len()..].trim_start_matches('.')))
}

/// The language tag that a label such as `en.forced` or `pt_BR` begins with, if it looks like one.
pub fn language(label: &str) -> Option<String> {
    let tag = label.split('.').next()?.replace('_', "-");
    let is_word = |part: &str| part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let fits = matches!(tag.split('-').next()?.len(), 2 | 3) && tag.split('-').all(is_word);
    (fits && tag.starts_with(|c: char| c.is_ascii_alphabetic())).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_belongs_to_the_title_with_the_longest_stem() {
        let owner = |name| owner(name, |stem| ["a.b/film", "a.b/film.2", "a"].contains(&stem));
        assert_eq!(owner("a.b/film.srt"), Some(("a.b/film", "")));
        assert_eq!(owner("a.b/film.en.forced.srt"), Some(("a.b/film", "en.forced")));
        assert_eq!(owner("a.b/film.2.de.vtt"), Some(("a.b/film.2", "de")));
        assert_eq!(owner("a.b/other.srt"), None);
        assert_eq!(language("pt_BR.forced").as_deref(), Some("pt-BR"));
        assert_eq!([language("English"), language("<b>"), language("")], [None, None, None]);
    }
}
