//! Surveys of MP4 and QuickTime files that are built here, box by box.

use super::*;

const SIZE: u32 = SAMPLE_BYTES as u32;
/// Where the samples start when `mdat` follows `ftyp`.
const DATA: u32 = 20;

fn boxed(kind: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32 + 8).to_be_bytes(), kind, &body[..]].concat()
}

/// A box of 32-bit fields, the first of which is its version and flags.
fn words(kind: &[u8; 4], fields: &[u32]) -> Vec<u8> {
    boxed(kind, &[&fields.iter().flat_map(|field| field.to_be_bytes()).collect::<Vec<_>>()])
}

/// A track whose ticks are milliseconds.
fn trak(id: u32, handler: &[u8; 4], edits: &[u8], tables: &[u8]) -> Vec<u8> {
    let hdlr = boxed(b"hdlr", &[&[0; 8], handler]);
    let minf = boxed(b"minf", &[&boxed(b"stbl", &[tables])]);
    let mdia = boxed(b"mdia", &[&words(b"mdhd", &[0, 0, 0, 1000]), &hdlr, &minf]);
    boxed(b"trak", &[&words(b"tkhd", &[0, 0, 0, id]), &boxed(b"edts", &[edits]), &mdia])
}

fn moov(parts: &[u8]) -> Vec<u8> {
    boxed(b"moov", &[&words(b"mvhd", &[0, 0, 0, 1000]), parts])
}

/// The `stts` and `stsc` for one chunk of `count` samples that each last `millis`.
fn timing(count: u32, millis: u32) -> Vec<u8> {
    [words(b"stts", &[0, 1, count, millis]), words(b"stsc", &[0, 1, 1, count, 1])].concat()
}

/// All the tables for such a chunk at `offset`, with samples of [`SIZE`].
fn chunk(offset: u32, count: u32, millis: u32) -> Vec<u8> {
    let sizes = words(b"stsz", &[0, SIZE, count]);
    [timing(count, millis), sizes, words(b"stco", &[0, 1, offset])].concat()
}

/// A file with its index at the end.
fn film(samples: usize, traks: &[Vec<u8>]) -> Vec<u8> {
    let mdat = boxed(b"mdat", &[&tagged().repeat(samples)]);
    [boxed(b"ftyp", &[b"isom"]), mdat, moov(&traks.concat())].concat()
}

/// Four pictures a second apart.
pub(super) fn plain() -> Vec<u8> {
    long_film(4, 1000, &[])
}

/// Two fragments of two pictures. The second states no start, and its own durations.
pub(super) fn fragmented() -> Vec<u8> {
    let mvex = boxed(b"mvex", &[&words(b"trex", &[0, 1, 1, 1000, SIZE, 0])]);
    let index = moov(&[trak(1, b"vide", &[], &[]), mvex].concat());
    let mut file = [boxed(b"ftyp", &[b"iso5"]), index].concat();
    let tfhd = words(b"tfhd", &[0x2_0000, 1]);
    let first = [words(b"tfdt", &[1 << 24, 0, 90_000]), words(b"trun", &[0x1, 2, 80])].concat();
    let second = words(b"trun", &[0x301, 2, 76, 500, SIZE, 700, SIZE]);
    for runs in [first, second] {
        file.extend(boxed(b"moof", &[&boxed(b"traf", &[&tfhd, &runs])]));
        file.extend(boxed(b"mdat", &[&tagged().repeat(2)]));
    }
    [file, boxed(b"mfra", &[&tagged()])].concat()
}

#[test]
fn an_index_at_the_end_is_due_at_zero() {
    let file = plain();
    let survey = bare_survey(&file);
    assert_eq!(due_by_tag(&file), [0, 1000, 2000, 3000]);
    assert_eq!((due(&survey, file.len() - 1), duration(&survey)), (0, 4000));
    assert_eq!((survey.media_type, survey.interleaved), ("video/mp4", true));
}

#[test]
fn wide_offsets_and_sizes_and_a_box_that_fills_the_file() {
    let sizes = (SIZE as u16).to_be_bytes().repeat(3);
    let tables = [
        words(b"stts", &[0, 2, 1, 100, 2, 300]),
        words(b"stsc", &[0, 2, 1, 2, 1, 2, 1, 1]),
        boxed(b"stz2", &[&[0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0, 3], &sizes]),
        words(b"co64", &[0, 2, 0, 16, 0, 16 + 2 * SIZE]),
    ];
    let mut index = moov(&trak(1, b"soun", &[], &tables.concat()));
    index[..4].fill(0);
    let mdat_bytes = u64::from(16 + 3 * SIZE).to_be_bytes();
    let file = [b"\0\0\0\x01mdat", &mdat_bytes[..], &tagged().repeat(3), &index].concat();
    assert_eq!(due_by_tag(&file), [0, 100, 400]);
    assert_eq!(bare_survey(&file).media_type, "video/quicktime");
}

#[test]
fn sizes_of_four_bits_are_unpacked() {
    let file = |sizes: u8| {
        let stz2 = boxed(b"stz2", &[&[0, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0, 2, sizes]]);
        let with_offset = |offset| {
            let tables = [timing(2, 50), stz2.clone(), words(b"stco", &[0, 1, offset])].concat();
            film(0, &[trak(1, b"soun", &[], &tables)])
        };
        // Leaves room for ten bytes of samples.
        with_offset(with_offset(0).len() as u32 - 10)
    };
    assert_eq!(bare_survey(&file(0x37)).media_type, "audio/mp4");
    assert_eq!(warnings(&file(0x37)), [""; 0]);
    assert_eq!(warnings(&file(0x47)), ["lacks its last byte"]);
}

#[test]
fn old_quicktime_sound_takes_its_sizes_from_its_description() {
    let tables = [
        words(b"stsd", &[0, 1, 36, 0, 0, 1, 0, 0, 2 << 16 | 16, 0, 0]),
        timing(4000, 1),
        words(b"stsz", &[0, 1, 4000]),
        words(b"stco", &[0, 1, DATA]),
    ];
    assert_eq!(due_by_tag(&film(2, &[trak(1, b"soun", &[], &tables.concat())])), [0, 2048]);
}

#[test]
fn an_empty_edit_delays_a_track() {
    let delay = words(b"elst", &[0, 2, 7000, u32::MAX, 1 << 16, 2000, 0, 1 << 16]);
    let video = trak(1, b"vide", &[], &chunk(DATA, 2, 1000));
    let audio = trak(2, b"soun", &delay, &chunk(DATA + 2 * SIZE, 2, 1000));
    assert_eq!(due_by_tag(&film(4, &[video, audio])), [0, 1000, 7000, 8000]);
}

#[test]
fn what_an_edit_cuts_takes_no_time() {
    let cuts = words(b"elst", &[0, 2, 2000, 2000, 1 << 16, 2000, 6000, 1 << 16]);
    let file = film(8, &[trak(1, b"vide", &cuts, &chunk(DATA, 8, 1000))]);
    assert_eq!(due_by_tag(&file), [0, 0, 0, 1000, 2000, 2000, 2000, 3000]);
}

#[test]
fn only_sound_or_pictures_at_the_end_make_a_pipe_pause() {
    let cases = [(b"soun", 3, false), (b"sbtl", 3, true), (b"vide", 1, true)];
    for (handler, count, interleaved) in cases {
        let first = trak(1, b"vide", &[], &chunk(DATA, 3, 10_000));
        let second = trak(2, handler, &[], &chunk(DATA + 3 * SIZE, count, 10_000));
        let file = film(3 + count as usize, &[first, second]);
        assert_eq!(due_by_tag(&file)[..4], [0, 10_000, 20_000, 0]);
        assert_eq!(bare_survey(&file).interleaved, interleaved);
    }
}

#[test]
fn fragments_follow_one_another() {
    assert_eq!(due_by_tag(&fragmented()), [0, 1000, 2000, 2500, 0]);
    assert_eq!(duration(&bare_survey(&fragmented())), 3200);
}

#[test]
fn a_copy_in_progress_is_reported_as_such() {
    let file = plain();
    let lacks_index = &file[..(DATA + 4 * SIZE) as usize];
    let lacks_samples = film(2, &[trak(1, b"vide", &[], &chunk(DATA, 4, 1000))]);
    for broken in [&file[..10_000], lacks_index, &lacks_samples] {
        assert!(try_survey(broken).unwrap_err().to_string().contains("still being copied"));
    }
}

/// A hundred samples of that codec, a second apart, after their index.
pub(super) fn index_first(codec: &[u8; 4]) -> Vec<u8> {
    let stsd = words(b"stsd", &[0, 1, 8, u32::from_be_bytes(*codec)]);
    let index = |at| moov(&trak(1, b"vide", &[], &[stsd.clone(), chunk(at, 100, 1000)].concat()));
    [index(index(0).len() as u32 + 8), boxed(b"mdat", &[&tagged().repeat(100)])].concat()
}

#[test]
fn a_film_that_lacks_its_last_bytes_plays_to_the_last_sample_that_it_has() {
    let file = index_first(b"avc1");
    for (lacks, millis) in [(2, 100_000), (SAMPLE_BYTES, 99_000), (20_000, 98_000)] {
        let cut = &file[..file.len() - lacks];
        assert_eq!(duration(&bare_survey(cut)), millis);
        assert_eq!(warnings(cut), [format!("lacks its last {lacks} bytes")]);
    }
    let error = try_survey(&file[..file.len() * 9 / 10]).unwrap_err();
    assert!(error.to_string().contains("stops well short"), "{error}");
}

#[test]
fn a_last_fragment_may_be_cut_short() {
    let file = fragmented();
    let cut = &file[..file.len() - (8 + SAMPLE_BYTES) - 100];
    assert_eq!(due_by_tag(cut), [0, 1000, 2000, 2500]);
    assert_eq!(warnings(cut), ["lacks its last 100 bytes"]);
}

#[test]
fn an_index_at_the_end_may_lack_its_tags_but_no_part_of_a_track() {
    let sound = trak(2, b"soun", &[], &chunk(DATA, 2, 1000));
    let file = long_film(4, 1000, &[sound, boxed(b"udta", &[&[1; 92]])].concat());
    for lacks in [1, 95, 100] {
        assert_eq!(due_by_tag(&file[..file.len() - lacks]), due_by_tag(&file), "{lacks}");
    }
    let error = try_survey(&file[..file.len() - 101]).unwrap_err();
    assert!(error.to_string().contains("index is cut short"), "{error}");
}

#[test]
fn zeros_after_the_last_sample_are_padding() {
    let zeros = vec![0; 500_000];
    let free = boxed(b"free", &[&zeros]);
    for file in [[index_first(b"avc1"), zeros].concat(), [fragmented(), free].concat()] {
        assert_eq!(warnings(&file), [""; 0]);
    }
}

#[test]
fn a_film_of_three_days_is_too_long() {
    assert!(matches!(try_survey(&long_film(3, 86_400_000, &[])), Err(SurveyError::TooLong)));
}

#[test]
fn billions_of_empty_samples_are_refused_at_once() {
    let runs = [words(b"tfhd", &[0, 1]), words(b"trun", &[0, u32::MAX])].concat();
    let file = [moov(&trak(1, b"vide", &[], &[])), boxed(b"moof", &[&boxed(b"traf", &[&runs])])];
    assert!(try_survey(&file.concat()).unwrap_err().to_string().contains("more samples"));
}

/// That many pictures, `millis` apart, and then an index with these other boxes.
fn long_film(pictures: u32, millis: u32, others: &[u8]) -> Vec<u8> {
    let video = trak(1, b"vide", &[], &chunk(DATA, pictures, millis));
    film(pictures as usize, &[video, others.to_vec()])
}

#[test]
fn an_index_at_the_end_is_due_at_zero_from_the_start_of_a_browsers_block() {
    let file = long_film(300, 1000, &[]);
    let block_start = (DATA + 300 * SIZE) as usize / 32_768 * 32_768;
    let survey = full_survey(&file);
    assert_eq!((due(&survey, block_start), head_due_at_zero(&file)), (0, 1000));
    assert!(due(&survey, block_start - SAMPLE_BYTES) > 290_000);
}

#[test]
fn a_browser_reads_on_to_an_index_that_is_near() {
    let file = long_film(100, 1000, &[]);
    assert_eq!(tail_due_at_zero(&full_survey(&file)), file.len());
}

#[test]
fn with_its_index_first_a_film_has_nothing_more_due_at_zero() {
    // So large that the end of the index shares a cell with the first picture, at some paddings.
    const PICTURES: u32 = 2200;
    let mdat = boxed(b"mdat", &[&tagged().repeat(PICTURES as usize)]);
    for padding in [0, 16] {
        let free = boxed(b"free", &[&vec![0; padding]]);
        let index = |offset| {
            moov(&[trak(1, b"vide", &[], &chunk(offset, PICTURES, 1000)), free.clone()].concat())
        };
        let file = [&index(index(0).len() as u32 + 8)[..], &mdat].concat();
        assert!(full_survey(&file) == bare_survey(&file), "{padding}");
    }
}

#[test]
fn cover_art_makes_a_minute_or_five_megabytes_due_at_zero() {
    let tags = |name, version: &[u8]| {
        let ilst = boxed(b"ilst", &[&boxed(name, &[b"picture"])]);
        boxed(b"udta", &[&boxed(b"meta", &[version, &ilst])])
    };
    let first = |millis, tags: Vec<u8>| head_due_at_zero(&long_film(900, millis, &tags));
    assert_eq!(first(1000, tags(b"covr", &[0; 4])), 63_000);
    assert_eq!(first(10, tags(b"covr", &[])) / 100, 66);
    assert_eq!(first(1000, tags(b"desc", &[0; 4])), 1000);
}

#[test]
fn the_titles_of_chapters_are_due_at_zero_and_subtitles_are_not() {
    let film = |reference| {
        let video = trak(1, b"vide", &[], &chunk(DATA, 3, 10_000));
        let video = boxed(b"trak", &[&video[8..], &boxed(b"tref", &[&words(reference, &[2])])]);
        film(6, &[video, trak(2, b"text", &[], &chunk(DATA + 3 * SIZE, 3, 10_000))])
    };
    assert_eq!(due_by_tag(&film(b"chap"))[3..], [0, 0, 0]);
    assert_eq!(due_by_tag(&film(b"subt"))[3..], [0, 10_000, 20_000]);
}

#[test]
fn fragments_that_no_sidx_lists_are_noted_and_keep_their_times() {
    let file = fragmented();
    assert_eq!(parsed(&file).scattered_index, Some(ScatteredIndex::Mp4));
    assert_eq!(full_survey(&file), bare_survey(&file));

    let start_of = |kind: &[u8]| file.windows(4).position(|bytes| bytes == kind).unwrap() - 4;
    let (head, rest) = file.split_at(start_of(b"moof"));
    let with_sidx = |bytes: usize| {
        let sidx = words(b"sidx", &[0, 1, 1000, 0, 0, 1, bytes as u32, 3200, 0]);
        parsed(&[head, &sidx, rest].concat()).scattered_index
    };
    let all = start_of(b"mfra") - head.len();
    assert_eq!((with_sidx(all), with_sidx(all / 2)), (None, Some(ScatteredIndex::Mp4)));
    assert_eq!(parsed(&plain()).scattered_index, None);
}
