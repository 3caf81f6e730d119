//! The warning for a file that players read from end to end on opening.

use std::fmt::Write;
use std::path::{self, Path};

use fuzzycast_common::text::Printable;

/// A file whose index is in pieces among its samples, all of which players visit on opening. To
/// make those due at zero would be to send much of the title once in every wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ScatteredIndex {
    /// Fragments that no one `sidx` covers.
    Mp4,
    /// Such fragments in QuickTime, which must be remuxed as MOV because MP4 cannot hold some of its codecs.
    QuickTime,
    /// Many OpenDML index chunks.
    Avi,
    /// Body partitions.
    Mxf,
}

impl ScatteredIndex {
    /// A warning that names the file, its cost, and the command that writes a remuxed copy beside it.
    pub(super) fn warning(self, path: &Path) -> String {
        const FRAGMENTED_MP4: &str = "a fragmented MP4 with no index (sidx) of all its fragments";
        const FRAGMENTED_MOV: &str = "a fragmented MOV with no index (sidx) of all its fragments";
        let (kind, extension) = match self {
            Self::Mp4 => (FRAGMENTED_MP4, "mp4"),
            Self::QuickTime => (FRAGMENTED_MOV, "mov"),
            Self::Avi => ("an AVI whose index is in many pieces", "avi"),
            Self::Mxf => ("an MXF in several partitions", "mov"),
        };
        // FFmpeg cannot mistake an absolute path for an option or a URL.
        let input = path::absolute(path).unwrap_or_else(|_| Path::new(".").join(path));
        let output = input.with_extension(format!("remuxed.{extension}"));
        // FFmpeg cannot copy data tracks. It writes chapters and timecodes anew.
        format!(
            "{} is {kind}. A player reads nearly all of it on opening, so each viewer costs a copy \
             by unicast, and one who only listens waits a whole play time. Replace it with the \
             output of: ffmpeg -i {} -map 0 -dn -c copy {}",
            path.display(),
            quoted(&input),
            quoted(&output),
        )
    }
}

/// A path as one word of a shell command, with no character that the log would escape.
fn quoted(path: &Path) -> String {
    if let Some(text) = path.to_str().filter(|text| Printable(text).to_string() == *text) {
        return format!("'{}'", text.replace('\'', r"'\''"));
    }
    // Bash and zsh read these escapes. An older shell gets a wrong name, but still one word.
    let mut word = String::from("$'");
    for &byte in path.as_os_str().as_encoded_bytes() {
        if byte.is_ascii_alphanumeric() || b"/._- ".contains(&byte) {
            word.push(byte.into());
        } else {
            write!(word, r"\x{byte:02x}").expect("a string can be written to");
        }
    }
    word + "'"
}

#[cfg(all(test, unix))]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_shell_reads_any_logged_name_back_unchanged() {
        let names: [&[u8]; 4] = [
            b"/a b/it's \"$(echo x)\" `echo y` * \\ !;.mp4",
            "/é.mp4".as_bytes(),
            "/line\nfeed '\u{202e}\u{1b}[2J.mp4".as_bytes(),
            b"/caf\xe9a.mp4",
        ];
        for name in names {
            let word = quoted(Path::new(OsStr::from_bytes(name)));
            let script = format!("printf '%s|' {}", Printable(&word));
            let output = Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, [name, b"|"].concat(), "{word}");
        }
    }

    #[test]
    fn a_name_is_neither_an_option_nor_a_url() {
        let warning = ScatteredIndex::Mp4.warning(Path::new("-concat:a.mp4"));
        assert!(warning.starts_with("-concat:a.mp4 is a fragmented MP4"), "{warning}");
        assert!(warning.contains("-i '/") && warning.contains("copy '/"), "{warning}");
        assert!(warning.ends_with("/-concat:a.remuxed.mp4'"), "{warning}");
    }
}
