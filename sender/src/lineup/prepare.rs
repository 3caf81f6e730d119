//! Indexes and plans a library file, to make titles for the lineup: one for a film, or one for each portion of a story.

use std::sync::Arc;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::PortionInfo;
use fuzzycast_common::story::{PortionIndex, Story};
use fuzzycast_common::title::{PacketSize, Timeline};
use fuzzycast_common::wire::Page;

use crate::calendar::LastSent;
use crate::config::{Config, TitleOptions};
use crate::library::{Index, Indexer, Material, Parity, StoryFile, Subtitles, TitleSource};
use crate::scheme::TitlePlan;
use crate::title::Title;

/// A title that is ready for the lineup. Only an always-on title has a `plan`, since it is transmitted at once.
pub(crate) struct Prepared {
    pub(crate) title: Title,
    pub(super) plan: Option<TitlePlan>,
    /// When the previous run last sent each frame. It is read from the journal just before transmission starts.
    pub(crate) history: Option<Vec<LastSent>>,
}

/// A name in the library, with its files and the options that the config gives it.
pub(crate) struct TitleSpec {
    pub(crate) name: String,
    pub(crate) source: TitleSource,
    pub(crate) options: TitleOptions,
}

impl TitleSpec {
    pub(crate) fn new(
        name: &str,
        source: &TitleSource,
        config: &Config,
        packet_size: PacketSize,
    ) -> anyhow::Result<Self> {
        let mut options = config.for_title(&source.names(name))?;
        options.scheme.packet_size = packet_size;
        Ok(Self { name: name.into(), source: source.clone(), options })
    }

    /// Returns the plan of the film or of each portion, and the story if there is one. `read` gives each file's
    /// timeline in turn, by indexing the file or, for `--check`, only surveying it.
    pub(crate) fn plan(
        &self,
        mut read: impl FnMut(Material<'_>) -> anyhow::Result<Arc<Timeline>>,
    ) -> anyhow::Result<(Vec<TitlePlan>, Option<Story>)> {
        let TitleOptions { bitrate, subtitle_encoding, ref scheme } = self.options;
        match &self.source {
            TitleSource::Film(file) => {
                let timeline = read(Material::Film { file, bitrate, salt: "" })?;
                Ok((vec![TitlePlan::for_title(timeline, scheme)?], None))
            }
            TitleSource::Subtitles(file, _) => {
                let text = &Subtitles::read(&file.path, subtitle_encoding)?;
                let timeline = read(Material::Subtitles { text, salt: &self.name })?;
                Ok((vec![TitlePlan::for_title(timeline, &scheme.for_subtitles())?], None))
            }
            TitleSource::Story(file, portions) => {
                let story_file = StoryFile::read(&file.path)?;
                ensure!(story_file.files().count() == portions.len(), "it has just changed");
                let mut timelines = Vec::new();
                for ((portion, name, line), file) in story_file.files().zip(portions) {
                    // A portion's schedule depends on its story, so the salt makes one file a different title in each.
                    let salt = &format!("{}\0{portion}", self.name);
                    let timeline = read(Material::Film { file, bitrate, salt });
                    timelines.push(timeline.context(format!("line {line}: cannot use {name}"))?);
                }
                let durations = timelines.iter().map(|it| it.duration().as_duration());
                let story = story_file.story(durations, scheme.snoop())?;
                Ok((TitlePlan::for_portions(&story, &timelines, scheme)?, Some(story)))
            }
        }
    }

    /// Indexes and plans the titles.
    pub(crate) fn prepare(&self, indexer: &Indexer<'_>) -> anyhow::Result<Vec<Prepared>> {
        indexer.check_stop()?;
        let mut indexes = Vec::new();
        let (plans, story) = self.plan(|material| {
            let (index, timeline) = indexer.index(material)?;
            indexes.push(index);
            Ok(timeline)
        })?;
        let (first, count) = (indexes[0].head.id, indexes.len() as u8);
        let prepare = |(number, (index, plan)): (_, (Index, TitlePlan))| {
            index.set_parity(Parity::prepare(indexer, &index, &plan.fec)?);
            let mut title = Title::new(&self.name, index, &plan);
            if let Some(story) = &story {
                let (snoop, portion) = (story.snoop(), story.portion(number).clone());
                let info = PortionInfo { first, index: number, count, snoop, portion };
                title.listing.part = Some(Box::new(info));
                // Open every portion now, since viewers may reach one only after its file has been deleted or replaced.
                title.index.open_now()?;
            }
            ensure!(
                Page::has_room_for(&title.listing, self.options.scheme.packet_size),
                "its listing does not fit a packet; shorten its name or its labels"
            );
            Ok(Prepared { plan: (!title.is_leased()).then_some(plan), title, history: None })
        };
        (0..).map(PortionIndex).zip(indexes.into_iter().zip(plans)).map(prepare).collect()
    }
}
