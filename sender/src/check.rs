//! `--check`: what the sender would do, worked out from the files' containers alone. It sends
//! nothing, and leaves the state folder as it is.

use std::sync::Arc;
use std::time::Duration;

use fuzzycast_common::program::print;
use fuzzycast_common::text::{plural, table};
use fuzzycast_common::units::{BitRate, ByteSize, PlayTime};
use rayon::prelude::*;

use crate::config::{Config, Network};
use crate::library::{Library, TitleSource, is_side_file, log_skipped, probe};
use crate::lineup::OverRateCap;
use crate::lineup::prepare::TitleSpec;
use crate::scheme::TitlePlan;

const HEADING: [&str; 9] =
    ["TITLE", "SCHEME", "LENGTH", "RATE", "WAIT", "VIEWER'S DISK", "IDLE", "100 VIEWERS", "BOUND"];
/// The arrivals per duration of a title that the last two columns assume. `BOUND` leaves out headers.
const VIEWERS: f64 = 100.0;
/// How long a library path may take to answer. A disk that has spun down needs about half of this to spin up.
const PATH_TIMEOUT: Duration = Duration::from_secs(20);

/// Prints a table of the titles' plans. Fails if the library is unusable, or the idle rate exceeds the cap.
pub(crate) fn run(config: &Config) -> anyhow::Result<()> {
    let network = config.options.network.outside_service().resolve()?;
    if let Some(path) = probe(&config.options.paths, PATH_TIMEOUT)? {
        anyhow::bail!("{} is not answering", path.display());
    }
    let exclusions = config.exclusions(config);
    let mut library = Library::scan(&config.options.paths, &exclusions);
    for pattern in exclusions.unmatched() {
        log::warn!(
            "exclude {pattern:?} matches nothing; give a name, or a path below the library's \
             folder, with * and ? as the only wildcards"
        );
    }
    for (path, why) in &library.poll().skipped {
        log_skipped(path, why);
    }
    library.warn_of_empty_paths();
    if let Some(trouble) = library.trouble() {
        anyhow::bail!("{trouble}");
    }
    config.warn_of_unused_tables(&library);
    let sources: Vec<_> = library.all().collect();
    let plan = |name, source| plans(&TitleSpec::new(name, source, config, network.packet_size)?);
    let plans: Vec<_> = sources.par_iter().map(|&(name, source)| plan(name, source)).collect();

    let mut rows = vec![HEADING.map(String::from).to_vec()];
    let mut idle = BitRate::ZERO;
    let mut titles = 0;
    for ((name, source), plans) in sources.into_iter().zip(plans) {
        let plans = match plans {
            Ok(plans) => plans,
            Err(_) if is_side_file(source.path()) => continue,
            Err(why) => {
                log_skipped(source.path(), why);
                continue;
            }
        };
        idle = idle + plans.iter().map(|(_, plan)| plan.wire_rate()).sum();
        if let TitleSource::Subtitles(..) = source {
            rows.push(vec![name.into(), "subtitles".into()]);
        } else {
            rows.extend(plans.iter().map(|(name, plan)| row(name, plan)));
            titles += 1;
        }
    }
    let Network { interface, port, ttl, groups, max_rate, .. } = &network;
    print(&format!(
        "{}\n{} on {} ({}), port {port}, TTL {ttl}, groups {groups}\n\
         {idle} while nobody watches, of {max_rate} at most\n",
        table(rows),
        plural(titles, "title"),
        interface.name,
        interface.address,
    ))?;
    anyhow::ensure!(titles > 0 || config.options.config.is_some(), "there is nothing to broadcast");
    Ok(OverRateCap::check(idle, *max_rate)?)
}

/// The plan of a film or of each portion of a story, by name.
fn plans(spec: &TitleSpec) -> anyhow::Result<Vec<(String, TitlePlan)>> {
    let (plans, story) = spec.plan(|material| Ok(Arc::new(material.survey()?.timeline)))?;
    let label = |place: usize| match &story {
        Some(story) => format!("{}: {}", spec.name, story.portions()[place].name),
        None => spec.name.clone(),
    };
    Ok((0..plans.len()).map(label).zip(plans).collect())
}

fn row(name: &str, plan: &TitlePlan) -> Vec<String> {
    let timeline = plan.timeline();
    vec![
        name.into(),
        plan.plan_options().scheme().to_string(),
        timeline.duration().to_string(),
        timeline.mean_rate().to_string(),
        PlayTime::from(plan.wait()).to_string(),
        ByteSize(plan.buffer_bytes()).to_string(),
        plan.wire_rate().to_string(),
        plan.expected_wire_rate(VIEWERS).to_string(),
        plan.bound_for(VIEWERS, plan.wait()).to_string(),
    ]
}
