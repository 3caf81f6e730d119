//! From a file in the library to entries for the lineup: one for a film, one a portion for a story.

use std::sync::Arc;

use anyhow::{Context, ensure};
use fuzzycast_common::catalogue::Part;
use fuzzycast_common::story::PortionIndex;
use fuzzycast_common::title::TitleId;
use fuzzycast_common::wire::Page;

use crate::library::{Candidate, Index, Indexer, Parity, Source};
use crate::lineup::Entry;
use crate::scheme::{SchemeOptions, TitlePlan};
use crate::script::Script;
use crate::state::State;

pub(crate) struct Preparer<'a> {
    pub(crate) state: &'a State,
    pub(crate) indexer: &'a Indexer<'a>,
    pub(crate) options: &'a SchemeOptions,
}

impl Preparer<'_> {
    pub(crate) fn prepare(&self, name: &str, source: &Source) -> anyhow::Result<Vec<Entry>> {
        match source {
            Source::Film(file) => {
                let (index, timeline) = self.indexer.index(file, "")?;
                Ok(vec![self.entry(name, index, TitlePlan::new(timeline, self.options)?, None)?])
            }
            Source::Story(file, portions) => self.story(name, &Script::read(&file.path)?, portions),
        }
    }

    fn story(
        &self,
        name: &str,
        script: &Script,
        files: &[Candidate],
    ) -> anyhow::Result<Vec<Entry>> {
        ensure!(script.files().count() == files.len(), "it has just changed");
        // A portion's schedule depends on its story, so the same file is another title in each.
        let index = |((portion, file, line), candidate)| {
            self.indexer
                .index(candidate, &format!("{name}\0{portion}"))
                .with_context(|| format!("line {line}: cannot use {file}"))
        };
        let (indexes, timelines): (Vec<_>, Vec<Arc<_>>) =
            script.files().zip(files).map(index).collect::<anyhow::Result<_>>()?;
        let story = script
            .story(timelines.iter().map(|it| it.duration().as_duration()), self.options.snoop())?;
        let plans = TitlePlan::for_story(&story, &timelines, self.options)?;

        let first: TitleId = indexes[0].id;
        let entry = |(place, ((index, plan), portion)): (
            u8,
            ((_, _), &fuzzycast_common::story::Portion),
        )| {
            let part = Part {
                first,
                index: PortionIndex(place),
                count: files.len() as u8,
                snoop: story.snoop(),
                portion: portion.clone(),
            };
            self.entry(name, index, plan, Some(Box::new(part)))
        };
        (0..).zip(indexes.into_iter().zip(plans).zip(story.portions())).map(entry).collect()
    }

    fn entry(
        &self,
        name: &str,
        index: Index,
        plan: TitlePlan,
        part: Option<Box<Part>>,
    ) -> anyhow::Result<Entry> {
        let parity = Parity::prepare(self.state, &index, plan.carriage())?;
        let entry = Entry::new(name.into(), index, parity, plan, part);
        ensure!(
            Page::has_room_for(&entry.listing, self.options.packet_size),
            "its listing does not fit a packet; shorten its name or its labels"
        );
        Ok(entry)
    }
}
