use encoding_rs::{
    BIG5, EUC_KR, GBK, KOI8_R, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1253,
};
use proptest::prelude::*;

use super::*;

fn read(name: &str, bytes: &[u8], legacy: Option<&'static Encoding>) -> anyhow::Result<String> {
    Ok(Subtitles::parse(&encoding::decode(bytes, name, legacy)?.0)?.0)
}

fn cue(words: &str) -> (String, String) {
    (
        format!("1\n00:00:01,000 --> 00:00:02,500\n{words}\n"),
        format!("WEBVTT\n\n00:00:01.000 --> 00:00:02.500\n{words}\n"),
    )
}

#[test]
fn every_way_of_saving_unicode_gives_the_same_track() {
    let (srt, vtt) = cue("Déjà vu, señor.\n日本語");
    for text in [srt, vtt.clone(), vtt.replace("WEBVTT", "WebVTT")] {
        for (mark, line_end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r"), ("", "\r\r\n")] {
            let text = format!("{mark}{}", text.replace('\n', line_end));
            let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in [text.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
            {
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

#[test]
fn what_cannot_be_read_says_why() {
    let why = |bytes: &[u8], legacy| read("a.srt", bytes, legacy).unwrap_err().to_string();
    assert!(why(b"", None).contains("no cues") && why(b"WEBVTT\n", None).contains("no cues"));
    assert!(why(b"1\n0:01 --> 0:02\na\n\n2\n0:03 -> 0:04\nb", None).starts_with("line 6:"));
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
    fn no_text_makes_a_tag_or_a_cue_of_its_own(words in r"[<>/{}\\&ié1:,\- \n]{0,60}") {
        if let Ok(Subtitles(vtt)) = Subtitles::parse(&cue(&words).0) {
            let plain = vtt.replace("<i>", "").replace("</i>", "");
            prop_assert!(!plain.contains('<'), "{vtt}");
            prop_assert_eq!(vtt.matches("\n\n").count(), vtt.matches("-->").count());
        }
    }
}
