//! The TOML files that operators write: the config, and stories.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{anyhow, ensure};
use fuzzycast_common::text::{line_at, unicode};

const MAX_BYTES: u64 = 1 << 20;

/// Reads a file of UTF-8 or UTF-16 text, as any editor may have saved it. Lines end in `\n`.
pub(crate) fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "the file may be 1 MiB at most");
    Ok(unicode(&bytes)?)
}

/// Words a TOML syntax error in `text` with its line number and, for common mistakes, how to correct them.
pub(crate) fn explain(text: &str, error: &toml::de::Error) -> anyhow::Error {
    let number = error.span().map_or(1, |span| line_at(text, span.start));
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let advice = match line {
        _ if line.contains(['“', '”', '‘', '’']) => "; use plain quotes",
        _ if line.contains('\u{a0}') => "; it has a no-break space",
        _ if line.contains('\\') => "; put a Windows path in 'single quotes'",
        _ if error.message().contains("number") && !line.contains('"') => {
            "; put a value that has a unit in quotes, such as \"10s\""
        }
        _ => "",
    };
    anyhow!("line {number}: {}{advice}", error.message().trim())
}
