//! Corrupted files, which must give a survey or an error and never a panic.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;

fn originals() -> Vec<Vec<u8>> {
    vec![mp4::plain(), mp4::fragmented(), matroska::indexed(), matroska::live(), ts::spliced(0, 0)]
}

/// The offsets in and around headers, where damage matters. Samples are runs of one byte.
fn structure(file: &[u8]) -> Vec<usize> {
    let varied = file.windows(8).enumerate().filter(|(_, run)| run.iter().any(|b| *b != run[0]));
    varied.map(|(offset, _)| offset).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damage_gives_a_timeline_or_a_one_line_error(
        changes in prop::collection::vec(
            (any::<Index>(), prop_oneof![any::<u8>(), select(&[0, 1, 0x7f, 0x80, 0xff][..])], 1..9usize),
            0..6,
        ),
        cut in prop::option::weighted(0.2, any::<Index>()),
    ) {
        for mut file in originals() {
            let targets = structure(&file);
            for (at, byte, len) in &changes {
                file[*at.get(&targets)..][..*len].fill(*byte);
            }
            file.truncate(cut.map_or(usize::MAX, |at| *at.get(&targets)));
            match try_survey(&file) {
                Ok(survey) => prop_assert_eq!(survey.timeline.layout().size(), file.len() as u64),
                Err(error) => prop_assert_eq!(error.to_string().lines().count(), 1),
            }
        }
    }
}

#[test]
fn a_file_that_shrinks_is_an_error() {
    let film = TempFilm::holding("film", &mp4::plain());
    let mut file = film.open();
    fs::write(&film.path, &mp4::plain()[..1000]).unwrap();
    let error = parse(&mut file, None).err().unwrap();
    assert!(error.to_string().contains("shrank"));
}
