//! What holds for every format, and for files of none.

use std::ops::Range;

use super::*;

/// The second in which each block of a file is due, and whether the file is interleaved. A block is one frame long.
/// Each sample is a block's number, a decode time in seconds and a role. The blocks in `index` are read on opening.
fn resolve(blocks: u64, samples: &[(u64, i64, SampleRole)], index: Range<u64>) -> (Vec<u32>, bool) {
    let block = Layout::new(1, 2).unwrap().frame_bytes() as u64;
    let mut builder = SurveyBuilder::new(blocks * block);
    for &(at, second, role) in samples {
        let time = Timestamp::from_secs(second);
        builder.add_sample(at * block..(at + 1) * block, time, role).unwrap();
    }
    builder.read_on_opening(index.start * block..index.end * block);
    let survey = builder.build(Duration::ZERO).unwrap();
    ((0..blocks).map(|at| due(&survey, (at * block) as usize) / 1000).collect(), survey.interleaved)
}

fn back_to_back(seconds: &[i64]) -> Vec<(u64, i64, SampleRole)> {
    (0..).zip(seconds).map(|(at, second)| (at, *second, SampleRole::Main)).collect()
}

#[test]
fn the_bytes_before_a_sample_are_due_no_later_than_it() {
    let samples = back_to_back(&[100, 103, 104, 102, 105]);
    assert_eq!(resolve(5, &samples, 0..0), (vec![0, 2, 2, 2, 5], true));
}

#[test]
fn padding_is_due_with_what_follows_and_an_index_brings_nothing_forward() {
    let samples = [(1, 0, SampleRole::Main), (3, 2, SampleRole::Main), (4, 3, SampleRole::Main)];
    assert_eq!(resolve(7, &samples, 6..7), (vec![0, 0, 2, 2, 3, 3, 0], true));
}

#[test]
fn sound_after_all_the_pictures_keeps_its_time() {
    let samples = back_to_back(&[0, 10, 20, 0, 10, 20]);
    assert_eq!(resolve(6, &samples, 0..0), (vec![0, 10, 20, 0, 10, 20], false));
}

#[test]
fn subtitles_at_the_end_neither_bring_bytes_forward_nor_lengthen_the_title() {
    let mut samples = back_to_back(&[0, 10, 20]);
    samples.extend([(3, -500), (4, 7), (5, 9000)].map(|(at, time)| (at, time, SampleRole::Side)));
    assert_eq!(resolve(6, &samples, 0..0), (vec![0, 10, 20, 0, 7, 20], true));
}

#[test]
fn a_trace_becomes_a_timeline() {
    let sample = |bytes, millis| Sample { bytes, decode_time: Duration::from_millis(millis) };
    let trace = [sample(3000, 500), sample(0, 540), sample(6000, 580), sample(100, 620)];
    let timeline = timeline_of_samples(&trace, Duration::ZERO).unwrap();
    let times: Vec<_> = timeline.layout().frames().map(|frame| timeline.play_time(frame)).collect();
    assert_eq!(times, [0, 0, 80, 80].map(PlayTime::from_millis));
    assert_eq!(timeline.duration(), PlayTime::from_millis(160));

    let too_long = [sample(1, 0), sample(1, u64::MAX)];
    let too_large = [sample(u64::MAX - 1, 0), sample(1, 40)];
    for bad in [&[][..], &trace[..1], &[sample(0, 0), sample(0, 40)], &too_long, &too_large] {
        assert_eq!(timeline_of_samples(bad, Duration::ZERO), None);
    }
}

#[test]
fn noise_plays_only_at_a_given_rate() {
    let mut noise = vec![0; 100_000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    assert!(survey_file(&noise, None).unwrap_err().to_string().contains("--bitrate"));
    let survey = survey_file(&noise, Some(80_000.0)).unwrap();
    assert_eq!((duration(&survey), survey.media_type), (10_000, "application/octet-stream"));
    assert!(matches!(survey_file(&noise, Some(1.0)), Err(SurveyError::TooSlow(_))));
    assert_eq!(duration(&survey_file(b"x", Some(1e9)).unwrap()), 1);
}

#[test]
fn a_file_with_a_timeline_keeps_it() {
    let film = mp4::plain();
    assert_eq!(survey_file(&film, Some(1e3)).unwrap(), full_survey(&film));
}

#[test]
fn an_empty_file_or_a_folder_is_refused_at_any_rate() {
    assert!(matches!(survey_file(b"", Some(1e6)), Err(SurveyError::Empty)));
    let folder = tempfile::tempdir().unwrap();
    let result = survey(folder.path(), Some(BitRate::from_bps(1e6)), Duration::ZERO);
    assert!(matches!(result, Err(SurveyError::NotAFile)));
}

#[test]
fn text_is_not_mistaken_for_a_film() {
    for text in ["The free software notes".to_owned(), "G".repeat(5000)] {
        assert!(matches!(try_survey(text.as_bytes()), Err(SurveyError::UnknownFormat)));
    }
}
