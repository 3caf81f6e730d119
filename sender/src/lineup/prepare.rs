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

/// The plan of a film, or of each portion of a story, each with the `T` that reading its file gave.
pub(crate) struct Planned<T> {
    pub(crate) parts: Vec<(T, TitlePlan)>,
    pub(crate) story: Option<Story>,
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

    /// Plans the titles. `read` gives each file's timeline, by indexing the file or, for `--check`, only surveying it.
    pub(crate) fn plan<T>(
        &self,
        read: impl Fn(Material<'_>) -> anyhow::Result<(T, Arc<Timeline>)>,
    ) -> anyhow::Result<Planned<T>> {
        let Self { name, source, options: TitleOptions { bitrate, subtitle_encoding, scheme } } =
            self;
        let read_film = |file, salt: &str| read(Material::Film { file, bitrate: *bitrate, salt });
        let alone = |(found, timeline), scheme| {
            let plan = TitlePlan::for_title(timeline, scheme)?;
            Ok(Planned { parts: vec![(found, plan)], story: None })
        };
        match source {
            TitleSource::Film(file) => alone(read_film(file, "")?, scheme),
            TitleSource::Subtitles(file, _) => {
                let text = &Subtitles::read(&file.path, *subtitle_encoding)?;
                alone(read(Material::Subtitles { text, salt: name })?, &scheme.for_subtitles())
            }
            TitleSource::Story(file, portions) => {
                let story_file = StoryFile::read(&file.path)?;
                ensure!(story_file.files().count() == portions.len(), "it has just changed");
                // A portion's schedule depends on its story, so the salt makes one file a different title in each.
                let read_portion = |((portion, file, line), candidate)| {
                    read_film(candidate, &format!("{name}\0{portion}"))
                        .with_context(|| format!("line {line}: cannot use {file}"))
                };
                let results = story_file.files().zip(portions).map(read_portion);
                let (found, timelines): (Vec<_>, Vec<_>) =
                    results.collect::<anyhow::Result<_>>()?;
                let durations = timelines.iter().map(|it| it.duration().as_duration());
                let story = story_file.story(durations, scheme.snoop())?;
                let plans = TitlePlan::for_portions(&story, &timelines, scheme)?;
                Ok(Planned { parts: found.into_iter().zip(plans).collect(), story: Some(story) })
            }
        }
    }

    /// Indexes and plans the titles.
    pub(crate) fn prepare(&self, indexer: &Indexer<'_>) -> anyhow::Result<Vec<Prepared>> {
        indexer.check_stop()?;
        let Planned { parts, story } = self.plan(|material| indexer.index(material))?;
        let (first, count) = (parts[0].0.head.id, parts.len() as u8);
        let prepare = |(number, (index, plan)): (_, (Index, TitlePlan))| {
            index.set_parity(Parity::prepare(indexer, &index, &plan.fec)?);
            let mut title = Title::new(&self.name, index, &plan);
            if let Some(story) = &story {
                let portion = story.portion(number).clone();
                let info =
                    PortionInfo { first, index: number, count, snoop: story.snoop(), portion };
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
        (0..).map(PortionIndex).zip(parts).map(prepare).collect()
    }
}
