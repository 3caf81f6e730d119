//! Surveys of Matroska and WebM files that are built here, element by element.

use super::*;

const SEGMENT: u32 = 0x1853_8067;
const CLUSTER: u32 = 0x1f43_b675;
const CUES: u32 = 0x1c53_bb6b;
const TAGS: u32 = 0x1254_c367;
const ATTACHMENTS: u32 = 0x1941_a469;

fn element(id: u32, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let id = &id.to_be_bytes()[id.leading_zeros() as usize / 8..];
    [id, &(body.len() as u32 | 1 << 28).to_be_bytes(), &body].concat()
}

fn unsized_element(id: u32, parts: &[&[u8]]) -> Vec<u8> {
    [&id.to_be_bytes()[..], &[0xff], &parts.concat()].concat()
}

fn uint(id: u32, value: u32) -> Vec<u8> {
    element(id, &[&value.to_be_bytes()])
}

/// The Info and Tracks of a file with one video track.
fn head(codec: &str, nanos_per_tick: u32) -> Vec<u8> {
    let codec = element(0x86, &[codec.as_bytes()]);
    let track = element(0xae, &[&uint(0xd7, 1), &uint(0x83, 1), &codec]);
    let info = element(0x1549_a966, &[&uint(0x2a_d7b1, nanos_per_tick)]);
    [info, element(0x1654_ae6b, &[&track])].concat()
}

fn block(id: u32, ticks: i16) -> Vec<u8> {
    element(id, &[&[0x81], &ticks.to_be_bytes(), &[0], &tagged()])
}

fn cluster(ticks: u32, blocks: &[i16]) -> Vec<u8> {
    let blocks: Vec<_> = blocks.iter().flat_map(|ticks| block(0xa3, *ticks)).collect();
    element(CLUSTER, &[&uint(0xe7, ticks), &blocks])
}

fn file(doc_type: &str, segment: &[u8]) -> Vec<u8> {
    [&element(0x1a45_dfa3, &[&element(0x4282, &[doc_type.as_bytes()])]), segment].concat()
}

fn mkv(parts: &[&[u8]]) -> Vec<u8> {
    file("matroska", &element(SEGMENT, parts))
}

fn seek_head(target: u32) -> Vec<u8> {
    element(0x114d_9b74, &[&element(0x4dbb, &[&uint(0x53ab, target)])])
}

/// A file that ends in Cues, Attachments that the SeekHead lists, and Tags that it does not.
pub(super) fn indexed() -> Vec<u8> {
    let trailer = [CUES, ATTACHMENTS, TAGS].map(|id| element(id, &[&tagged()])).concat();
    let clusters = [cluster(0, &[0, 40]), cluster(100, &[-20, 20])].concat();
    mkv(&[&seek_head(ATTACHMENTS), &head("V_VP9", 1_000_000), &clusters, &trailer])
}

/// A file as a browser records it, with unknown sizes and ticks of 10 ms.
pub(super) fn live() -> Vec<u8> {
    let group = element(0xa0, &[&block(0xa1, 10), &element(0x75a1, &[&tagged()])]);
    let first = unsized_element(CLUSTER, &[&uint(0xe7, 0), &block(0xa3, 0), &group]);
    let second = unsized_element(CLUSTER, &[&uint(0xe7, 20), &block(0xa3, 0), &block(0xa3, 10)]);
    file("webm", &unsized_element(SEGMENT, &[&head("V_VP8", 10_000_000), &first, &second]))
}

#[test]
fn what_players_seek_at_the_end_is_due_at_zero() {
    assert_eq!(due_by_tag(&indexed()), [0, 40, 80, 120, 0, 0, 120]);
    let survey = bare_survey(&indexed());
    assert_eq!((duration(&survey), survey.media_type), (160, "video/x-matroska"));
}

#[test]
fn unknown_sizes_and_block_groups() {
    assert_eq!(due_by_tag(&live()), [0, 100, 100, 200, 300]);
    assert_eq!(bare_survey(&live()).media_type, "video/webm");
}

#[test]
fn only_a_live_recording_may_stop_far_short() {
    let cut = |file: Vec<u8>| try_survey(&file[..file.len() - 6000]);
    assert_eq!(duration(&cut(live()).unwrap()), 300);
    assert!(matches!(cut(indexed()), Err(SurveyError::Broken(_))));
}

#[test]
fn a_film_that_lacks_its_last_bytes_plays_to_its_last_whole_block() {
    let file = long_film(&[], &[]);
    let cut = &file[..file.len() - 20_000];
    assert_eq!(duration(&bare_survey(cut)), 297_000);
    assert_eq!(warnings(cut), ["lacks its last 20000 bytes"]);
}

#[test]
fn what_is_left_of_the_cues_is_due_at_zero() {
    let file = long_film(&[], &element(CUES, &[&tagged().repeat(2)]));
    let cut = &file[..file.len() - 1];
    assert_eq!(duration(&bare_survey(cut)), 300_000);
    assert!(tail_due_at_zero(&bare_survey(cut)) >= 2 * SAMPLE_BYTES);
}

#[test]
fn zeros_in_a_void_or_after_the_segment_are_padding() {
    let zeros = vec![0; 500_000];
    let void = element(0xec, &[&zeros]);
    let trailing_zeros = [long_film(&[], &[]), zeros].concat();
    for file in [long_film(&[], &void), trailing_zeros, [live(), void].concat()] {
        assert_eq!(warnings(&file), [""; 0]);
    }
}

#[test]
fn reordered_pictures_are_decoded_before_they_are_shown() {
    let pictures = cluster(0, &[0, 400, 200, 100, 300, 800, 600, 500, 700]);
    let file = mkv(&[&head("V_MPEG4/ISO/AVC", 1_000_000), &pictures]);
    assert_eq!(due_by_tag(&file), [0, 0, 0, 100, 200, 300, 400, 500, 600]);
    assert_eq!(duration(&bare_survey(&file)), 900);
}

#[test]
fn a_head_that_was_moved_to_the_end_still_counts() {
    let file = mkv(&[&cluster(0, &[0, 1, 2]), &head("V_VP9", 500_000_000)]);
    assert_eq!(due_by_tag(&file), [0, 500, 1000]);
    assert_eq!(due(&bare_survey(&file), file.len() - 1), 0);
}

#[test]
fn parsing_resumes_after_damage() {
    let head = head("V_VP9", 1_000_000);
    let file = mkv(&[&head, &cluster(0, &[0, 40]), &vec![0; 200_000], &cluster(900, &[0, 40])]);
    assert_eq!(due_by_tag(&file), [0, 40, 900, 940]);
}

/// Five minutes of pictures, with these elements before and after them.
fn long_film(before: &[u8], after: &[u8]) -> Vec<u8> {
    let clusters: Vec<_> = (0..300).flat_map(|second| cluster(second * 1000, &[0])).collect();
    mkv(&[&head("V_VP9", 1_000_000), before, &clusters, after])
}

fn attachments(media_types: &[&str]) -> Vec<u8> {
    let file = |media_type: &&str| element(0x61a7, &[&element(0x4660, &[media_type.as_bytes()])]);
    element(ATTACHMENTS, &[&media_types.iter().flat_map(file).collect::<Vec<_>>()])
}

#[test]
fn cover_art_or_a_font_that_ffmpeg_does_not_know_makes_a_minute_due_at_zero() {
    for unknown in ["image/jpeg", "font/ttf"] {
        let file = long_film(&attachments(&["application/x-truetype-font", unknown]), &[]);
        assert_eq!(head_due_at_zero(&file), 63_000, "{unknown}");
    }
}

#[test]
fn cues_known_fonts_and_attachments_that_nothing_leads_to_add_nothing_at_zero() {
    for file in [
        long_film(&[], &element(CUES, &[&tagged()])),
        long_film(&attachments(&["application/x-truetype-font"]), &[]),
        long_film(&[], &attachments(&["image/jpeg"])),
    ] {
        assert_eq!(full_survey(&file), bare_survey(&file));
    }
}

#[test]
fn tags_at_the_end_are_due_at_zero_from_the_start_of_a_browsers_block() {
    let file = long_film(&seek_head(TAGS), &element(TAGS, &[b"title"]));
    let block_start = (file.len() - 13) / 32_768 * 32_768;
    assert!(due(&bare_survey(&file), block_start) > 290_000);
    assert_eq!(due(&full_survey(&file), block_start), 0);
}
