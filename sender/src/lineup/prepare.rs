//! From a file in the library to titles for the lineup: one for a film, one a portion for a story.

use std::sync::Arc;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::PortionInfo;
use fuzzycast_common::story::{Portion, PortionIndex, Story};
use fuzzycast_common::title::Timeline;
use fuzzycast_common::wire::Page;

use crate::calendar::LastSent;
use crate::config::TitleOptions;
use crate::library::{Candidate, Index, Indexer, Parity, Source, StoryFile, Subtitles};
use crate::scheme::TitlePlan;
use crate::stats::Counters;
use crate::title::Title;

/// A title for the lineup, with its plan if it goes on the air at once.
pub(crate) struct Prepared {
    pub(crate) title: Title,
    pub(super) plan: Option<TitlePlan>,
    /// When an earlier run last sent each frame. It is read just before the title goes on the air.
    pub(crate) history: Option<Vec<LastSent>>,
}

/// What a title's timeline comes from.
pub(crate) enum Material<'a> {
    /// A file, and what makes it another title than it would be by itself.
    Film(&'a Candidate, &'a str),
    Subtitles(&'a Subtitles),
}

/// The plan of a film, or of each portion of a story, with whatever else came of reading it.
pub(crate) struct Planned<T> {
    pub(crate) parts: Vec<(T, TitlePlan)>,
    pub(crate) story: Option<Story>,
}

/// Plans a source, whose files `read` surveys or indexes.
pub(crate) fn plan<T>(
    name: &str,
    source: &Source,
    options: &TitleOptions,
    read: impl Fn(Material<'_>) -> anyhow::Result<(T, Arc<Timeline>)>,
) -> anyhow::Result<Planned<T>> {
    let alone = |material, options| {
        let (found, timeline) = read(material)?;
        Ok(Planned { parts: vec![(found, TitlePlan::new(timeline, options)?)], story: None })
    };
    match source {
        Source::Film(file) => alone(Material::Film(file, ""), &options.scheme),
        Source::Subtitles(file, _) => {
            let subtitles = Subtitles::read(&file.path, options.subtitle_encoding)?;
            alone(Material::Subtitles(&subtitles), &options.scheme.for_subtitles())
        }
        Source::Story(file, portions) => {
            let story_file = StoryFile::read(&file.path)?;
            ensure!(story_file.files().count() == portions.len(), "it has just changed");
            // A portion's schedule depends on its story, so the same file is another title in each.
            let read = |((portion, file, line), candidate)| {
                read(Material::Film(candidate, &format!("{name}\0{portion}")))
                    .with_context(|| format!("line {line}: cannot use {file}"))
            };
            let (found, timelines): (Vec<_>, Vec<_>) =
                story_file.files().zip(portions).map(read).collect::<anyhow::Result<_>>()?;
            let durations = timelines.iter().map(|it| it.duration().as_duration());
            let story = story_file.story(durations, options.scheme.snoop())?;
            let plans = TitlePlan::for_story(&story, &timelines, &options.scheme)?;
            Ok(Planned { parts: found.into_iter().zip(plans).collect(), story: Some(story) })
        }
    }
}

/// Indexes and plans a source. What its titles count is added to `total` too.
pub(crate) fn prepare(
    name: &str,
    source: &Source,
    options: &TitleOptions,
    indexer: &Indexer<'_>,
    total: &Arc<Counters>,
) -> anyhow::Result<Vec<Prepared>> {
    indexer.carry_on()?;
    let Planned { parts, story } = plan(name, source, options, |material| match material {
        Material::Film(file, salt) => indexer.film(file, options.bitrate, salt),
        Material::Subtitles(subtitles) => indexer.subtitles(name, subtitles),
    })?;
    let (first, count) = (parts[0].0.head.id, parts.len() as u8);
    let prepare = |(index, (files, plan)): (_, (Index, TitlePlan))| {
        let part = story.as_ref().map(|story| {
            let portion: Portion = story.portion(index).clone();
            Box::new(PortionInfo { first, index, count, snoop: story.snoop(), portion })
        });
        files.set_parity(Parity::prepare(indexer, &files, plan.fec())?);
        // A story's viewers will come to portions that nobody reads yet, and may outlast their files' names.
        if part.is_some() {
            files.open_now()?;
        }
        let title = Title::new(name, files, &plan, part, total);
        ensure!(
            Page::has_room_for(&title.listing, options.scheme.packet_size),
            "its listing does not fit a packet; shorten its name or its labels"
        );
        Ok(Prepared { plan: (!title.listing.pickup.leased).then_some(plan), title, history: None })
    };
    (0..).map(PortionIndex).zip(parts).map(prepare).collect()
}
