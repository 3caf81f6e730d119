//! Runs ffprobe to list the samples of formats that have no parser here.

mod opening_reads;
mod restarts;

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;
use std::path::Path;
use std::process::{Command, Stdio};
use std::str::FromStr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::{BufferedFile, Result, SampleRole, SurveyBuilder, SurveyError, Timestamp};
use super::{UNKNOWN_MEDIA_TYPE, leading_zeros};
use opening_reads::ProbedFile;
use restarts::RestartDetector;

/// The only formats that ffprobe may open, by its names for them, and their media types. Without this list it also
/// takes notes, subtitles and pictures for films, and follows playlists to other files.
const FORMATS: &[(&str, &str)] = &[
    ("aac", "audio/aac"),
    ("ac3", "audio/ac3"),
    ("aiff", "audio/aiff"),
    ("amr", "audio/amr"),
    ("ape", UNKNOWN_MEDIA_TYPE),
    ("asf", "video/x-ms-asf"),
    ("au", "audio/basic"),
    ("avi", "video/x-msvideo"),
    ("caf", "audio/x-caf"),
    ("dts", "audio/vnd.dts"),
    ("dv", "video/dv"),
    ("eac3", "audio/eac3"),
    ("flac", "audio/flac"),
    ("flv", "video/x-flv"),
    ("ivf", UNKNOWN_MEDIA_TYPE),
    ("mp3", "audio/mpeg"),
    ("mpeg", "video/mpeg"),
    ("mpegvideo", "video/mpeg"),
    ("mxf", "application/mxf"),
    ("nut", UNKNOWN_MEDIA_TYPE),
    ("ogg", "application/ogg"),
    ("rm", "application/vnd.rn-realmedia"),
    ("w64", UNKNOWN_MEDIA_TYPE),
    ("wav", "audio/wav"),
    ("wtv", UNKNOWN_MEDIA_TYPE),
    ("wv", UNKNOWN_MEDIA_TYPE),
    ("yuv4mpegpipe", UNKNOWN_MEDIA_TYPE),
];
/// The formats in which silence or black can be a long run of zeros.
const UNCOMPRESSED: [&str; 6] = ["aiff", "au", "caf", "w64", "wav", "yuv4mpegpipe"];
/// The least `probe_score`, out of 100. Below it, ffprobe is going by the extension or by a chance pattern in noise.
const MIN_SCORE: u32 = 20;
/// A run of ffprobe gets this long, plus the time to read the file at [`SLOWEST_BYTES_PER_SECOND`] if it lists packets.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const SLOWEST_BYTES_PER_SECOND: u64 = 5_000_000;
/// A longer line is read in pieces, which match nothing.
const MAX_LINE_BYTES: u64 = 4096;

/// Runs ffprobe to identify and parse `file`, which was opened from `path`.
pub(super) fn parse(path: &Path, file: &mut BufferedFile<'_>) -> Result<SurveyBuilder> {
    // An MP3 after zeros is exempt from `MIN_SCORE`, since its score is the share of the start that its frames fill.
    let zeros = leading_zeros(file)?;
    let is_padded_mp3 =
        zeros > 0 && matches!(file.bytes(zeros, 3)?, b"ID3" | [0xff, 0xe0..=0xff, _]);
    // The format is asked for in a run of its own, so that noise is refused without being read to its end.
    let mut known = None;
    let mut has_cover_art = false;
    let entries = "stream_disposition=attached_pic:format=format_name,probe_score";
    run(command(path, entries), TIME_LIMIT, |line| {
        has_cover_art |= line.text("disposition:attached_pic") == Some("1");
        let is_expected = is_padded_mp3 && line.text("format_name") == Some("mp3");
        if is_expected || line.field("probe_score") >= Some(MIN_SCORE) {
            known = FORMATS.iter().find(|format| Some(format.0) == line.text("format_name"));
        }
        Ok(())
    })?;
    let &(format, media_type) = known.ok_or(SurveyError::UnknownFormat)?;

    let size = file.size;
    let mut restarts = RestartDetector::new(format);
    let (mut builder, mut probed) = read_packets(path, size, |packet| {
        restarts.note(&packet);
        Some(packet)
    })?;
    if let Some(mut retimer) = restarts.into_retimer() {
        (builder, probed) = read_packets(path, size, |packet| retimer.place(packet))?;
    }
    if UNCOMPRESSED.contains(&format) {
        builder.completeness.note_uncompressed(probed.samples.clone());
    }
    opening_reads::mark(&ProbedFile { format, has_cover_art, ..probed }, file, &mut builder)?;
    builder.media_type = media_type;
    Ok(builder)
}

/// What ffprobe says of a sample.
struct ProbedPacket {
    /// The number of its line in ffprobe's output.
    number: u64,
    stream: usize,
    role: SampleRole,
    /// The DTS, or else the PTS.
    time: Timestamp,
    duration: Timestamp,
    /// The sample's bytes in the file. `None` if it is not the first sample in one of its container's packets.
    span: Option<Range<u64>>,
}

impl ProbedPacket {
    /// `None` unless the line describes a packet with a time. The span is clipped to the file's `size`.
    fn parse(line: &OutputLine<'_>, number: u64, size: u64) -> Option<Self> {
        let is_main = matches!(line.text("codec_type"), Some("audio" | "video"));
        let extent = line.field::<u64>("pos").zip(line.field("size"));
        let span = |(start, len): (u64, u64)| start.min(size)..start.saturating_add(len).min(size);
        Some(Self {
            number,
            stream: line.field("stream_index")?,
            role: if is_main { SampleRole::Main } else { SampleRole::Side },
            time: line.time("dts_time").or_else(|| line.time("pts_time"))?,
            duration: line.time("duration_time").unwrap_or_default(),
            span: extent.map(span),
        })
    }
}

/// Makes one pass over the packets of a file of `size` bytes. `place` may change a packet's time, or drop the packet.
fn read_packets(
    path: &Path,
    size: u64,
    mut place: impl FnMut(ProbedPacket) -> Option<ProbedPacket>,
) -> Result<(SurveyBuilder, ProbedFile)> {
    let entries = "packet=codec_type,stream_index,pos,size,dts_time,pts_time,duration_time:format=format_name";
    let limit = TIME_LIMIT + Duration::from_secs(size / SLOWEST_BYTES_PER_SECOND);
    let mut builder = SurveyBuilder::new(size);
    let mut probed = ProbedFile::default();
    let mut finished = false;
    let mut number = 0;
    run(command(path, entries), limit, |line| {
        // ffprobe prints the format after the last packet.
        finished = line.text("format_name").is_some();
        number += 1;
        let Some(packet) = ProbedPacket::parse(&line, number, size).and_then(&mut place) else {
            return Ok(());
        };
        if packet.role == SampleRole::Main {
            builder.plays_until(packet.time + packet.duration);
        }
        let Some(span) = packet.span else { return Ok(()) };
        if probed.samples.end == 0 {
            probed.samples.start = span.start;
        }
        probed.samples.end = probed.samples.end.max(span.end);
        if packet.role == SampleRole::Main {
            probed.last_timestamps.note(packet.stream, span.start);
        }
        builder.add_sample(span, packet.time, packet.role)
    })?;
    if !finished {
        return Err(SurveyError::Broken("ffprobe stopped part of the way through"));
    }
    Ok((builder, probed))
}

/// The ffprobe command that prints `entries`, in the syntax of `-show_entries`, for the file at `path`.
fn command(path: &Path, entries: &str) -> Command {
    // With this prefix, no name can be an option or another protocol.
    let mut url = OsString::from("file:");
    url.push(path);
    let formats: Vec<_> = FORMATS.iter().map(|(name, _)| *name).collect();
    let mut command = Command::new("ffprobe");
    command.args(["-v", "quiet", "-protocol_whitelist", "file"]);
    command.args(["-format_whitelist", &formats.join(",")]);
    command.args(["-of", "compact", "-show_entries", entries, "-i"]).arg(url);
    command
}

/// Passes each line that `command` prints to `handle`, and kills the process after `limit`.
fn run(
    mut command: Command,
    limit: Duration,
    mut handle: impl FnMut(OutputLine<'_>) -> Result<()>,
) -> Result<()> {
    let spawned = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
    let mut child = spawned.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied => SurveyError::NoFfprobe,
        _ => io::Error::other(format!("ffprobe did not start: {error}")).into(),
    })?;
    let mut output = BufReader::new(child.stdout.take().expect("standard output is piped"));
    let (reading, until_read) = mpsc::channel::<()>();
    let watchdog = thread::spawn(move || {
        let timed_out = until_read.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
        // These fail only if the process has already exited.
        let _ = child.kill();
        let _ = child.wait();
        timed_out
    });
    let mut read_lines = || {
        let mut line = Vec::new();
        while output.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
            handle(OutputLine(String::from_utf8_lossy(&line).trim_end()))?;
            line.clear();
        }
        Ok(())
    };
    let result = read_lines();
    drop(reading);
    let timed_out = watchdog.join().expect("the watchdog does not panic");
    if timed_out { Err(SurveyError::FfprobeTimedOut(limit)) } else { result }
}

/// One line of ffprobe's `compact` output, such as `packet|dts_time=0.04|pos=N/A`.
struct OutputLine<'a>(&'a str);

impl OutputLine<'_> {
    fn text(&self, key: &str) -> Option<&str> {
        self.0.split('|').find_map(|field| field.strip_prefix(key)?.strip_prefix('='))
    }

    fn field<T: FromStr>(&self, key: &str) -> Option<T> {
        self.text(key)?.parse().ok()
    }

    fn time(&self, key: &str) -> Option<Timestamp> {
        self.field(key).map(Timestamp::from_secs_f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_program_is_named() {
        let result = run(Command::new("/no/such/ffprobe"), TIME_LIMIT, |_| Ok(()));
        assert!(result.unwrap_err().to_string().contains("install ffprobe"));
    }

    #[test]
    #[cfg(unix)]
    fn a_program_that_hangs_is_stopped() {
        let mut sleep = Command::new("sleep");
        sleep.arg("600");
        let result = run(sleep, Duration::from_millis(20), |_| Ok(()));
        assert!(matches!(result, Err(SurveyError::FfprobeTimedOut(_))));
    }

    #[test]
    fn a_file_name_is_neither_an_option_nor_a_protocol() {
        let command = command(Path::new("-concat:a|b"), "format");
        assert_eq!(command.get_args().last().unwrap(), "file:-concat:a|b");
    }
}
