//! How titles' names are compared and ordered.

use unicode_normalization::UnicodeNormalization;

/// A name in Unicode NFC. macOS may store "é" as a letter and an accent, where a keyboard types one character.
pub(crate) fn composed(name: &str) -> String {
    if name.is_ascii() { name.into() } else { name.nfc().collect() }
}

/// A name in lower case and NFC.
pub(super) fn folded(name: &str) -> String {
    composed(&name.to_lowercase())
}

/// A key that orders names ignoring case and character width, with numbers by value and each folder's titles together.
pub(crate) fn sort_key(name: &str) -> Vec<u32> {
    let plain = name.nfkc().flat_map(char::to_lowercase);
    let plain: Vec<_> = plain.map(|c| if c == '/' { '\0' } else { c }).collect();
    let mut key = Vec::new();
    for mut run in plain.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            run = &run[run.iter().take_while(|digit| **digit == '0').count()..];
            // Of two numbers, the one with more digits is the larger.
            key.extend([u32::from('0'), run.len() as u32]);
        }
        key.extend(run.iter().copied().map(u32::from));
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_sort_by_number_in_any_case_and_by_folder() {
        let ordered = [
            "a/z",
            "a b",
            "lecture 0",
            "Lecture 1",
            "lecture 02",
            "LECTURE 2b",
            "Lecture 10",
            "lecture 99999999999999999999999999999999999999999",
            "lecture notes",
            "第２回",
            "第１０回",
        ];
        for pair in ordered.windows(2) {
            assert!(sort_key(pair[0]) < sort_key(pair[1]), "{pair:?}");
        }
    }
}
