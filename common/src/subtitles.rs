//! The naming of subtitles, which are sent as small WebVTT titles of their own. The name links them to a film:
//! `film.srt` and `film.pt-BR.vtt` belong to `film.mp4`.

/// The media type of a listing that holds subtitles.
pub const MEDIA_TYPE: &str = "text/vtt";

/// A name without its last extension. So `a.story.toml` gives `a.story`, and does not take the subtitles of `a.mp4`.
pub fn stem(name: &str) -> &str {
    name.rsplit_once('.').filter(|(_, end)| !end.contains('/')).map_or(name, |(stem, _)| stem)
}

/// Splits a subtitle file's name into its film's stem and a label: `film.en.srt` gives `film` and `en`. The longest
/// stem that `is_title` accepts is taken; `None` if it accepts none.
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
