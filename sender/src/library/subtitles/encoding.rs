//! Works out how a subtitle file is encoded.

use std::str::Utf8Chunk;

use anyhow::bail;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::Encoding;
use fuzzycast_common::text::{line_at, unicode, with_plain_line_ends};

/// The detector takes a country's top-level domain as a hint. This gives one for each language tag in a file's name.
const COUNTRIES: [(&str, &[&str]); 16] = [
    ("fr", &["en", "eng", "fr", "fre", "fra", "de", "ger", "deu", "es", "spa", "it", "ita"]),
    ("pt", &["pt", "por", "pt-br", "nl", "dut", "nld", "sv", "swe", "da", "dan", "no", "fi"]),
    ("cz", &["cs", "cze", "ces", "sk", "slo", "slk", "hr", "hrv", "ro", "rum", "ron", "sl"]),
    ("pl", &["pl", "pol"]),
    ("hu", &["hu", "hun"]),
    ("ru", &["ru", "rus", "uk", "ukr", "bg", "bul", "mk"]),
    ("gr", &["el", "gre", "ell"]),
    ("tr", &["tr", "tur"]),
    ("il", &["he", "heb"]),
    ("eg", &["ar", "ara", "fa", "per", "fas"]),
    ("lt", &["lt", "lit", "lv", "lav"]),
    ("th", &["th", "tha"]),
    ("jp", &["ja", "jpn"]),
    ("kr", &["ko", "kor"]),
    ("cn", &["zh", "chi", "zho", "chs", "zh-cn", "zh-hans"]),
    ("tw", &["cht", "zh-tw", "zh-hant"]),
];

/// Returns the text, and its encoding if that had to be guessed. `legacy` is used only if the bytes are not Unicode.
pub(super) fn decode(
    bytes: &[u8],
    file_name: &str,
    legacy: Option<&'static Encoding>,
) -> anyhow::Result<(String, Option<&'static Encoding>)> {
    match unicode(bytes) {
        Ok(text) => return Ok((text, None)),
        Err(error) if Encoding::for_bom(bytes).is_some() || bytes.contains(&0) => Err(error)?,
        Err(error) if legacy.is_none() && is_mostly_utf8(bytes) => Err(error)?,
        Err(_) => {}
    }
    let encoding = legacy.unwrap_or_else(|| guess(bytes, file_name));
    let (text, damaged) = encoding.decode_without_bom_handling(bytes);
    let text = with_plain_line_ends(&text);
    if damaged {
        let line = line_at(&text, text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0));
        let name = encoding.name();
        bail!("line {line}: this is neither UTF-8 nor {name}; give its --subtitle-encoding");
    }
    Ok((text, legacy.is_none().then_some(encoding)))
}

/// Whether this is damaged UTF-8. Reading that as a code page would turn every accent into two wrong letters.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let right = |chunk: Utf8Chunk<'_>| chunk.valid().chars().filter(|c| !c.is_ascii()).count();
    let wrong = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    bytes.utf8_chunks().map(right).sum::<usize>() >= 2 * wrong
}

fn guess(bytes: &[u8], file_name: &str) -> &'static Encoding {
    let name = file_name.to_ascii_lowercase().replace('_', "-");
    let country = |word| COUNTRIES.iter().find(|(_, languages)| languages.contains(&word));
    let country = name.split('.').skip(1).filter_map(country).last();
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    detector.guess(country.map(|(domain, _)| domain.as_bytes()), Utf8Detection::Deny)
}
