//! Indexes and plans a library file, to make titles for the lineup: one for a film, or one for each portion of a story.

use std::sync::Arc;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::PortionInfo;
use fuzzycast_common::story::{PortionIndex, Story};
use fuzzycast_common::title::Timeline;
use fuzzycast_common::wire::Page;

use crate::calendar::LastSent;
use crate::config::TitleOptions;
use crate::library::{Candidate, Index, Indexer, Parity, StoryFile, Subtitles, TitleSource};
use crate::scheme::TitlePlan;
use crate::stats::Counters;
use crate::title::Title;

/// A title that is ready for the lineup. Only an always-on title has a `plan`, since it is transmitted at once.
pub(crate) struct Prepared {
    pub(crate) title: Title,
    pub(super) plan: Option<TitlePlan>,
    /// When the previous run last sent each frame. It is read from the journal just before transmission starts.
    pub(crate) history: Option<Vec<LastSent>>,
}

/// What a title's timeline comes from.
pub(crate) enum Material<'a> {
    /// A media file, and the salt for its title's id. The salt is empty except for a story's portions.
    Film(&'a Candidate, &'a str),
    Subtitles(&'a Subtitles),
}

/// The plan of a film, or of each portion of a story, each with the `T` that reading its file gave.
pub(crate) struct Planned<T> {
    pub(crate) parts: Vec<(T, TitlePlan)>,
    pub(crate) story: Option<Story>,
}

/// Plans a source. `read` gives each file's timeline, by indexing the file or, for `--check`, only surveying it.
pub(crate) fn plan<T>(
    name: &str,
    source: &TitleSource,
    options: &TitleOptions,
    read: impl Fn(Material<'_>) -> anyhow::Result<(T, Arc<Timeline>)>,
) -> anyhow::Result<Planned<T>> {
    let alone = |material, options| {
        let (found, timeline) = read(material)?;
        Ok(Planned { parts: vec![(found, TitlePlan::for_title(timeline, options)?)], story: None })
    };
    match source {
        TitleSource::Film(file) => alone(Material::Film(file, ""), &options.scheme),
        TitleSource::Subtitles(file, _) => {
            let subtitles = Subtitles::read(&file.path, options.subtitle_encoding)?;
            alone(Material::Subtitles(&subtitles), &options.scheme.for_subtitles())
        }
        TitleSource::Story(file, portions) => {
            let story_file = StoryFile::read(&file.path)?;
            ensure!(story_file.files().count() == portions.len(), "it has just changed");
            // A portion's schedule depends on its story, so the salt makes the same file a different title in each.
            let read = |((portion, file, line), candidate)| {
                read(Material::Film(candidate, &format!("{name}\0{portion}")))
                    .with_context(|| format!("line {line}: cannot use {file}"))
            };
            let (found, timelines): (Vec<_>, Vec<_>) =
                story_file.files().zip(portions).map(read).collect::<anyhow::Result<_>>()?;
            let durations = timelines.iter().map(|it| it.duration().as_duration());
            let story = story_file.story(durations, options.scheme.snoop())?;
            let plans = TitlePlan::for_portions(&story, &timelines, &options.scheme)?;
            Ok(Planned { parts: found.into_iter().zip(plans).collect(), story: Some(story) })
        }
    }
}

/// Indexes and plans a source. The counters of its titles also add to `total`.
pub(crate) fn prepare(
    name: &str,
    source: &TitleSource,
    options: &TitleOptions,
    indexer: &Indexer<'_>,
    total: &Arc<Counters>,
) -> anyhow::Result<Vec<Prepared>> {
    indexer.check_stop()?;
    let Planned { parts, story } = plan(name, source, options, |material| match material {
        Material::Film(file, salt) => indexer.film(file, options.bitrate, salt),
        Material::Subtitles(subtitles) => indexer.subtitles(name, subtitles),
    })?;
    let (first, count) = (parts[0].0.head.id, parts.len() as u8);
    let prepare = |(number, (index, plan)): (_, (Index, TitlePlan))| {
        let part = story.as_ref().map(|story| {
            let portion = story.portion(number).clone();
            Box::new(PortionInfo { first, index: number, count, snoop: story.snoop(), portion })
        });
        index.set_parity(Parity::prepare(indexer, &index, plan.fec())?);
        // Open every portion now, since viewers may reach one only after its file has been deleted or replaced.
        if part.is_some() {
            index.open_now()?;
        }
        let title = Title::new(name, index, &plan, part, total);
        ensure!(
            Page::has_room_for(&title.listing, options.scheme.packet_size),
            "its listing does not fit a packet; shorten its name or its labels"
        );
        Ok(Prepared { plan: (!title.is_leased()).then_some(plan), title, history: None })
    };
    (0..).map(PortionIndex).zip(parts).map(prepare).collect()
}
