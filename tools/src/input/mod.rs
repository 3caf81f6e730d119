//! Loads the SOURCE argument of `plan`, `simulate` and `smooth`: a media file, a story file, a trace of picture sizes,
//! or a synthetic title or story.

mod trace;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use fuzzycast_common::program::UsageError;
use fuzzycast_common::story::{Choice, Portion, PortionIndex, Snoop, Story};
use fuzzycast_common::title::{Layout, Timeline};
use fuzzycast_common::units::{BitRate, parse_duration};
use fuzzycast_sender::StoryFile;
use fuzzycast_sender::container::{self, Sample};
use fuzzycast_sender::scheme::{PlanOptions, TitlePlan};
use fuzzycast_sender::smoothing::PlayoutCurve;
use trace::read_trace;

const UNUSABLE_TRACE: &str = "it is empty, too long or too large";

/// A story, and the timeline of each of its portions.
type LoadedStory = (Story, Vec<Arc<Timeline>>);

/// How sources are cut into frames.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct InputOptions {
    /// The play rate of files that have no timeline
    #[arg(long, value_name = "RATE")]
    bitrate: Option<BitRate>,
    /// How long a frame plays; the sender uses 100ms, and the Fuzzycast paper 33ms
    #[arg(long, value_name = "DURATION", default_value = "100ms", value_parser = parse_duration)]
    frame_time: Duration,
}

impl InputOptions {
    /// Returns the plan of one title, or the plan of each portion of a story and the story itself.
    pub(crate) fn plan(
        &self,
        source: &str,
        options: &PlanOptions,
    ) -> anyhow::Result<(Vec<TitlePlan>, Option<Story>)> {
        options.check()?;
        let story = self.load_story(source, options.snoop());
        let cannot_send = || format!("cannot send {source}");
        if let Some((story, timelines)) = story.with_context(|| format!("cannot use {source}"))? {
            let plans = TitlePlan::for_portions(&story, &timelines, options);
            return Ok((plans.with_context(cannot_send)?, Some(story)));
        }
        let plan = TitlePlan::for_title(self.load(source)?, options).with_context(cannot_send)?;
        Ok((vec![plan], None))
    }

    /// `None` if the source is not a story.
    fn load_story(&self, source: &str, snoop: Snoop) -> anyhow::Result<Option<LoadedStory>> {
        if let Some(shape) = source.strip_prefix("tree:") {
            return self.tree(shape, snoop).map(Some).map_err(usage_error);
        }
        if !StoryFile::is_story(source) {
            return Ok(None);
        }
        let story_file = StoryFile::read(Path::new(source))?;
        let load = |(_, file, line)| {
            self.load(&Path::new(source).with_file_name(file).to_string_lossy())
                .with_context(|| format!("line {line}"))
        };
        let timelines = story_file.files().map(load).collect::<anyhow::Result<Vec<_>>>()?;
        let durations = timelines.iter().map(|it| it.duration().as_duration());
        Ok(Some((story_file.story(durations, snoop)?, timelines)))
    }

    /// Builds `HEIGHT:DURATION@RATE`, the example in Zhao, Eager and Vernon: a balanced binary tree whose paths each
    /// last that long. Its endings are Zipf-popular, in an order that is shuffled but always the same.
    fn tree(&self, shape: &str, snoop: Snoop) -> anyhow::Result<LoadedStory> {
        let usage = "give a height from 1 to 5 and a title, such as tree:3:2h@4M";
        let (height, title) = shape.split_once(':').context(usage)?;
        let height = height.parse().ok().filter(|it| (1..=5u32).contains(it)).context(usage)?;
        let (length, rate) = title.split_once('@').context(usage)?;
        let duration = parse_duration(length)? / (height + 1);
        let timeline = Arc::new(constant_rate(duration, rate, self.frame_time)?);
        // Node n leads to 2n + 1 and 2n + 2. Its weight is the popularity of all the endings below it.
        let count: usize = (2 << height) - 1;
        let first_ending = count / 2;
        let mut weights = vec![0.0; first_ending];
        weights.extend((1..=count - first_ending).map(|rank| 1.0 / rank as f64));
        fastrand::Rng::with_seed(1).shuffle(&mut weights[first_ending..]);
        for node in (0..first_ending).rev() {
            weights[node] = weights[2 * node + 1] + weights[2 * node + 2];
        }
        let portion = |node: usize| {
            let choice = |to: usize| Choice {
                to: PortionIndex(to as u8),
                label: String::new(),
                share: weights[to] / weights[node],
            };
            let next = (2 * node + 1..count.min(2 * node + 3)).map(choice).collect();
            Portion { name: node.to_string(), duration, next }
        };
        let story = Story::new((0..count).map(portion).collect(), snoop).expect("it is a tree");
        Ok((story, vec![timeline; count]))
    }

    /// When a player needs each byte: picture by picture for a trace, and otherwise frame by frame.
    pub(crate) fn playout(&self, source: &str) -> anyhow::Result<PlayoutCurve> {
        let Some(path) = source.strip_prefix("trace:") else {
            return Ok(PlayoutCurve::of(&*self.load(source)?));
        };
        let curve = |samples: Vec<Sample>| {
            let start = samples.first().map_or(Duration::ZERO, |first| first.decode_time);
            let end = samples.last().map_or(start, |last| last.decode_time);
            ensure!(end - start <= Timeline::MAX_DURATION, UNUSABLE_TRACE);
            let pictures = samples.iter().map(|it| (it.decode_time - start, it.bytes));
            PlayoutCurve::new(pictures).context(UNUSABLE_TRACE)
        };
        read_trace(Path::new(path)).and_then(curve).with_context(|| format!("cannot use {source}"))
    }

    /// The timeline of a source that is not a story. A file whose name has an `@` is still read as a file.
    fn load(&self, source: &str) -> anyhow::Result<Arc<Timeline>> {
        let synthetic = |time, rate| constant_rate(parse_duration(time)?, rate, self.frame_time);
        let timeline = match (source.strip_prefix("trace:"), source.split_once('@')) {
            (Some(path), _) => read_trace(Path::new(path)).and_then(|samples| {
                container::timeline_of_samples(&samples, self.frame_time).context(UNUSABLE_TRACE)
            }),
            (_, Some((duration, rate))) if !Path::new(source).exists() => {
                synthetic(duration, rate).map_err(usage_error)
            }
            _ => container::survey(Path::new(source), self.bitrate, self.frame_time)
                .map(|survey| survey.timeline)
                .map_err(Into::into),
        };
        timeline.map(Arc::new).with_context(|| format!("cannot use {source}"))
    }
}

fn usage_error(why: anyhow::Error) -> anyhow::Error {
    UsageError(format!("{why:#}")).into()
}

/// The timeline of a synthetic title. `rate` is text, such as `4M`.
pub(crate) fn constant_rate(
    duration: Duration,
    rate: &str,
    frame_time: Duration,
) -> anyhow::Result<Timeline> {
    let rate: BitRate = rate.parse()?;
    Layout::choose(rate.bytes_in(duration), duration, frame_time)
        .and_then(|layout| Timeline::constant_rate(layout, duration.into()))
        .context("a title lasts from 1ms to 48h, and holds from one byte to a terabyte")
}
