//! What `plan` and `simulate` work on: a media file, a story, a trace of frame sizes, or a
//! constant rate.

mod trace;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use fuzzycast_common::program::UsageError;
use fuzzycast_common::story::{Choice, Portion, PortionIndex, Snoop, Story};
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, parse_duration};
use fuzzycast_sender::StoryFile;
use fuzzycast_sender::container::{self, Sample};
use fuzzycast_sender::scheme::{SchemeOptions, TitlePlan};
use fuzzycast_sender::smoothing::PlayoutCurve;
use trace::read_trace;

/// How sources are cut into frames.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct SourceOptions {
    /// The play rate of files that have no timeline
    #[arg(long, value_name = "RATE")]
    bitrate: Option<BitRate>,
    /// How long a frame plays; the sender uses 100ms, and the Fuzzycast paper 33ms
    #[arg(long, value_name = "DURATION", default_value = "100ms", value_parser = parse_duration)]
    frame_time: Duration,
}

impl SourceOptions {
    /// The plan of a title, or of each portion of a story.
    pub(crate) fn plan(
        &self,
        source: &str,
        options: &SchemeOptions,
    ) -> anyhow::Result<(Vec<TitlePlan>, Option<Story>)> {
        options.check()?;
        let (plans, story) = match self
            .story(source, options.snoop())
            .with_context(|| format!("cannot use {source}"))?
        {
            Some((story, timelines)) => {
                (TitlePlan::for_story(&story, &timelines, options), Some(story))
            }
            None => (TitlePlan::new(self.load(source)?, options).map(|plan| vec![plan]), None),
        };
        Ok((plans.with_context(|| format!("cannot send {source}"))?, story))
    }

    fn story(
        &self,
        source: &str,
        snoop: Snoop,
    ) -> anyhow::Result<Option<(Story, Vec<Arc<Timeline>>)>> {
        if let Some(tree) = source.strip_prefix("tree:") {
            return self
                .tree(tree, snoop)
                .map(Some)
                .map_err(|why| UsageError(format!("{why:#}")).into());
        }
        let Some(story_file) =
            StoryFile::is_story(source).then(|| StoryFile::read(Path::new(source))).transpose()?
        else {
            return Ok(None);
        };
        let load = |(_, file, line)| {
            self.load(&Path::new(source).with_file_name(file).to_string_lossy())
                .with_context(|| format!("line {line}"))
        };
        let timelines = story_file.files().map(load).collect::<anyhow::Result<Vec<_>>>()?;
        Ok(Some((
            story_file.story(timelines.iter().map(|it| it.duration().as_duration()), snoop)?,
            timelines,
        )))
    }

    /// The paper's example: a balanced binary tree of some height, whose paths each last as long as
    /// the given title. Its endings are Zipf-popular, in an order that is shuffled but always the same.
    fn tree(&self, shape: &str, snoop: Snoop) -> anyhow::Result<(Story, Vec<Arc<Timeline>>)> {
        let parts = shape.split_once(':').and_then(|(height, title)| {
            Some((
                height.parse().ok().filter(|it| (1..=5u32).contains(it))?,
                title.split_once('@')?,
            ))
        });
        let (height, (length, rate)) =
            parts.context("give a height from 1 to 5 and a title, such as tree:3:2h@4M")?;
        let duration = parse_duration(length)? / (height + 1);
        let timeline = Arc::new(constant_rate(duration, rate, self.frame_time)?);
        let (inner, count) = ((1 << height) - 1, (2 << height) - 1);
        let mut weights: Vec<f64> = (0..count)
            .map(|place: usize| {
                place.checked_sub(inner).map_or(0.0, |rank| 1.0 / (rank + 1) as f64)
            })
            .collect();
        fastrand::Rng::with_seed(1).shuffle(&mut weights[inner..]);
        (0..inner)
            .rev()
            .for_each(|place| weights[place] = weights[2 * place + 1] + weights[2 * place + 2]);
        let portion = |place: usize| {
            let choice = |to: usize| Choice {
                to: PortionIndex(to as u8),
                label: String::new(),
                share: weights[to] / weights[place],
            };
            Portion {
                name: place.to_string(),
                duration,
                next: (2 * place + 1..count.min(2 * place + 3)).map(choice).collect(),
            }
        };
        Ok((
            Story::new((0..count).map(portion).collect(), snoop).expect("it is a tree"),
            vec![timeline; count],
        ))
    }

    /// A trace by its pictures, or anything else by its frames.
    pub(crate) fn playout(&self, source: &str) -> anyhow::Result<PlayoutCurve> {
        let Some(path) = source.strip_prefix("trace:") else {
            return Ok(PlayoutCurve::of(&*self.load(source)?));
        };
        let of = |samples: Vec<Sample>| {
            let start = samples.first().map_or(Duration::ZERO, |first| first.decode_time);
            let fits = samples
                .last()
                .is_some_and(|last| last.decode_time - start <= Timeline::MAX_DURATION);
            PlayoutCurve::new(samples.iter().map(|it| (it.decode_time - start, it.bytes)))
                .filter(|_| fits)
                .context("it is empty, too long or too large")
        };
        read_trace(Path::new(path)).and_then(of).with_context(|| format!("cannot use {source}"))
    }

    fn load(&self, source: &str) -> anyhow::Result<Arc<Timeline>> {
        let timeline = match (source.strip_prefix("trace:"), source.split_once('@')) {
            (Some(path), _) => read_trace(Path::new(path)).and_then(|samples| {
                container::timeline_of_samples(&samples, self.frame_time)
                    .context("it is empty, too long or too large")
            }),
            (_, Some((duration, rate))) if !Path::new(source).exists() => parse_duration(duration)
                .map_err(Into::into)
                .and_then(|duration| constant_rate(duration, rate, self.frame_time))
                .map_err(|why| UsageError(format!("{why:#}")).into()),
            _ => container::survey(Path::new(source), self.bitrate, self.frame_time)
                .map(|survey| survey.timeline)
                .map_err(Into::into),
        };
        timeline.map(Arc::new).with_context(|| format!("cannot use {source}"))
    }
}

fn constant_rate(duration: Duration, rate: &str, frame_time: Duration) -> anyhow::Result<Timeline> {
    let rate: BitRate = rate.parse()?;
    Layout::choose(rate.bytes_in(duration), duration, frame_time)
        .and_then(|layout| Timeline::constant_rate(layout, duration.into()))
        .context("a title lasts from 1ms to 48h, and holds from one byte to a terabyte")
}
