//! Tests of subtitle formats and encodings.

use encoding_rs::{
    BIG5, EUC_KR, GBK, KOI8_R, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1253,
};
use proptest::prelude::*;

use super::*;

fn read(name: &str, bytes: &[u8], legacy: Option<&'static Encoding>) -> anyhow::Result<String> {
    Ok(Subtitles::parse(&encoding::decode(bytes, name, legacy)?.0)?.0.0)
}

fn cue(words: &str) -> (String, String) {
    let srt = format!("1\n00:00:01,000 --> 00:00:02,500\n{words}\n");
    (srt, format!("WEBVTT\n\n00:00:01.000 --> 00:00:02.500\n{words}\n"))
}

#[test]
fn every_way_of_saving_unicode_gives_the_same_track() {
    let (srt, vtt) = cue("Déjà vu, señor.\n日本語");
    for text in [srt, vtt.clone(), vtt.replace("WEBVTT", "WebVTT")] {
        for (mark, line_end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r"), ("", "\r\r\n")] {
            let text = format!("{mark}{}", text.replace('\n', line_end));
            let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in [Vec::from(&*text), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(read("a.srt", &bytes, Some(KOI8_R)).unwrap(), vtt, "{text:?}");
            }
        }
    }
}

#[test]
fn code_pages_are_recognised_or_can_be_named() {
    let samples = [
        ("a.srt", WINDOWS_1252, "Où est passé l’été ? Ça dépend…"),
        ("a.cs.srt", WINDOWS_1250, "Příští týden půjdeme všichni do města."),
        ("a.srt", WINDOWS_1251, "Поезд уже ушёл, придётся ждать до утра."),
        ("a.EL.srt", WINDOWS_1253, "Το τρένο έφυγε νωρίς."),
        ("a.ja.srt", SHIFT_JIS, "電車はもう出てしまいました。"),
        ("a.ko.srt", EUC_KR, "기차는 벌써 떠났습니다."),
        ("a.zh.srt", GBK, "火车已经开走了。"),
        ("a.zh_TW.srt", BIG5, "火車已經開走了。"),
    ];
    for (name, encoding, words) in samples {
        let (srt, vtt) = cue(words);
        assert_eq!(read(name, &encoding.encode(&srt).0, None).unwrap(), vtt);
    }
    let (srt, vtt) = cue("Да");
    assert_eq!(read("a.fr.srt", &KOI8_R.encode(&srt).0, Some(KOI8_R)).unwrap(), vtt);
}

#[test]
fn subrip_as_it_is_found_keeps_its_words_and_its_italics() {
    let srt = "2\n0:00:05.5 --> 0:00:06,25  X1:10 X2:20\n{\\an8}<FONT color=\"red\"><I>a</I></font>\n\
               \n1984\n\n\n\u{feff}1\n00:01,000-->00:02,000\n<script>1 < 2 & x --> y</script>\n\
               3\n01:00:00 --> 01:00:01\n42\n";
    let vtt = "WEBVTT\n\n00:00:01.000 --> 00:00:02.000\n\
               &lt;script&gt;1 &lt; 2 &amp; x --&gt; y&lt;/script&gt;\n\
               \n00:00:05.500 --> 00:00:06.250\n<i>a</i>\n1984\n\
               \n01:00:00.000 --> 01:00:01.000\n42\n";
    assert_eq!(read("a.srt", srt.as_bytes(), None).unwrap(), vtt);
}

/// The cues of a file, with their times in seconds, and the lines at which one was left out.
fn cues(text: &str) -> (Vec<String>, Vec<usize>) {
    let (Subtitles(vtt), bad_lines) = Subtitles::parse(text).unwrap();
    let brief = |cue: &str| cue.replace("00:00:0", "").replace(".000", "");
    (vtt.trim_end().split("\n\n").skip(1).map(brief).collect(), bad_lines)
}

#[test]
fn a_number_after_a_blank_line_is_text_unless_times_follow() {
    let srt = "1\n0:01 --> 0:02\nThe year:\n\n1984\nor so\n\n2\n\n0:03 --> 0:04\n\n7\n\n0:05\n";
    let (cues, bad_lines) = cues(srt);
    assert_eq!(cues, ["1 --> 2\nThe year:\n1984\nor so", "3 --> 4\n7\n0:05"]);
    assert_eq!(bad_lines, [0; 0]);
}

#[test]
fn a_bad_cue_costs_only_itself() {
    for times in ["0:03 -> 0:04", "00:00:0x,000 --> 00:00:04,000", "00:00:03,000 00:00:04,000"] {
        for counter in ["2", ""] {
            let srt =
                format!("1\n0:01 --> 0:02\na\n\n{counter}\n{times}\nb\n\n3\n0:05 --> 0:06\nc");
            let (cues, bad_lines) = cues(&srt);
            assert_eq!(cues, ["1 --> 2\na", "5 --> 6\nc"], "{srt}");
            assert_eq!(bad_lines, [6], "{srt}");
        }
    }
}

#[test]
fn what_is_timed_before_zero_is_shown_from_zero_or_not_at_all() {
    for start in ["-00:00:01,500", "00:00:-1,-500", "00:00:00,-50", "-1:59:58,500"] {
        let srt = format!("1\n-0:09 --> {start}\ngone\n\n2\n{start} --> 00:00:02,000\na\n");
        assert_eq!(cues(&srt).0, ["0 --> 2\na"], "{start}");
    }
}

#[test]
fn a_cue_that_ends_before_it_starts_lasts_until_the_next() {
    assert_eq!(cues("0:03 --> 0:01\na\n\n0:05 --> 0:06\nb").0, ["3 --> 5\na", "5 --> 6\nb"]);
}

#[test]
fn breaks_end_lines_and_other_styles_go() {
    let words = r"<br>a<BR/>b<br /><br>c\N\N<s>d</s>\he{Y:i} <i >f</i> {g} <span id=x>h</span>\N";
    let (_, expected) = cue("a\nb\nc\nd\u{a0}e <i>f</i> {g} h");
    assert_eq!(read("a.srt", cue(words).0.as_bytes(), None).unwrap(), expected);
}

#[test]
fn advanced_substation_alpha_keeps_its_dialogue() {
    let ass = r"[Script Info]
Title: 0:01 --> 0:02

[V4+ Styles]
Format: Name, Fontname, Bold, Italic, Underline
Style: Default,Arial,0,0,0
Style: Thought,Arial,0,-1,0

[Events]
Format: Layer, Start, End, Style, Name, MarginL, MarginR, MarginV, Effect, Text
Dialogue: 0,0:00:03.50,0:00:04.00,Thought,Ann,0,0,0,,Well, {\i0}no{\r}\N<yes> {
Comment: 0,0:00:01.00,0:00:02.00,Default,,0,0,0,,A note
Dialogue: 0,0:00:01.00,0:00:02.00,Default,,0,0,0,,{\pos(1,2)\blur2\b1}a{\i1}b{\b0}c{note}\nd
Dialogue: 1,0:00:01.00,0:00:02.00,Default,,0,0,0,,{\bord0\b700}a{\i1}b{\b}c d
Dialogue: 0,0:00:05.00,0:00:06.00,Default,,0,0,0,,{\p1}m 0 0 l 9 9{\p0}
Dialogue: 0,0:00:07.00,later,Default,,0,0,0,,Lost
";
    let (cues, bad_lines) = cues(ass);
    let second = "3.500 --> 4\n<i>Well, </i>no\n<i>&lt;yes&gt; {</i>";
    assert_eq!(cues, ["1 --> 2\n<b>a<i>b</i></b><i>c d</i>", second]);
    assert_eq!(bad_lines, [16]);
}

#[test]
fn substation_alpha_goes_by_its_format_line_or_by_the_usual_one() {
    for events in [
        "Dialogue: Marked=0,0:00:01.00,0:00:02.00,*Default,,0000,0000,0000,,a, b",
        "Format: End, Start, Text\nDialogue: 0:00:02.00,0:00:01.00,a, b",
    ] {
        assert_eq!(cues(&format!("; Old\n[Script Info]\n[Events]\n{events}")).0, ["1 --> 2\na, b"]);
    }
    assert!(["a.ass", "a.en.SSA"].into_iter().all(Subtitles::is_subtitle_file));
    assert!(!Subtitles::is_subtitle_file("class"));
}

#[test]
fn what_cannot_be_read_says_why() {
    let why = |bytes: &[u8], legacy| read("a.srt", bytes, legacy).unwrap_err().to_string();
    assert!(why(b"", None).contains("no cues") && why(b"WEBVTT\n", None).contains("no cues"));
    assert!(why(b"1\n0:03 -> 0:04\nb", None).starts_with("line 2: this should read like 00:"));
    let ass = b"[Events]\nDialogue: 0,soon";
    assert!(why(ass, None).starts_with("line 2: this should read like Dialogue:"));
    assert!(why(b"\xef\xbb\xbf1\n0:01 --> 0:02\n\xe9", None).starts_with("line 3:"));
    let stray = ["1\n0:01 --> 0:02\nDéjà\n".as_bytes(), b"\xe9"].concat();
    assert!(why(&stray, None).starts_with("line 4:"));
    assert!(why(b"1\n0:01 --> 0:02\n\x82", Some(SHIFT_JIS)).contains("--subtitle-encoding"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_text_makes_a_tag_or_a_cue_of_its_own(words in r"[<>/{}\\&iNé1:,\- \n]{0,60}") {
        let ass = format!("[Events]\nDialogue: 0,0:01,0:02,,,,,,,a{words}");
        for text in [cue(&words).0, ass] {
            let (Subtitles(vtt), _) = Subtitles::parse(&text).unwrap();
            let plain = vtt.replace("<i>", "").replace("</i>", "");
            prop_assert!(!plain.contains('<'), "{vtt}");
            prop_assert_eq!(vtt.matches("\n\n").count(), vtt.matches("-->").count());
        }
    }
}
