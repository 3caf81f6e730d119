//! The sender's options. The command line and the config file both get their names from here.

use std::path::PathBuf;

use encoding_rs::Encoding;
use fuzzycast_common::catalogue::Scheme;
use fuzzycast_common::program::UsageError;
use fuzzycast_common::units::{BitRate, Share};

use super::network::SenderNetworkOptions;
use crate::flow::FlowOptions;
use crate::scheme::PlanOptions;

/// Broadcasts a library of videos, so that any number of viewers can start any title at any time
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "fuzzycast-sender", version)]
pub(crate) struct SenderOptions {
    /// Files, or folders of files
    #[arg(value_name = "PATH")]
    pub(crate) paths: Vec<PathBuf>,
    /// Leave out matching files and folders, such as 'drafts' or '*.iso'; repeat it for more
    #[arg(long, value_name = "PATTERN")]
    pub(crate) exclude: Vec<String>,
    /// A TOML file with any of these options, and overrides for single titles; SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// Check the options and the library, print the plan, and send nothing
    #[arg(long)]
    pub(crate) check: bool,
    /// Where the signing key and the indexes are kept [default: ~/.local/state/fuzzycast]
    #[arg(long, value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) title: TitleOptions,
    #[command(flatten)]
    pub(crate) flow: FlowOptions,
    #[command(flatten)]
    pub(crate) network: SenderNetworkOptions,
}

/// What may differ from one title to the next.
#[derive(Clone, Debug, PartialEq, clap::Parser)]
pub(crate) struct TitleOptions {
    /// The play rate of files that have no timeline, such as 4M
    #[arg(long, value_name = "RATE")]
    pub(crate) bitrate: Option<BitRate>,
    /// The encoding of subtitles that are not Unicode, such as windows-1251 [default: the likeliest]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub(crate) subtitle_encoding: Option<&'static Encoding>,
    #[command(flatten)]
    pub(crate) scheme: PlanOptions,
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or(
        "give an encoding as browsers name it, such as windows-1251, iso-8859-2 or shift_jis",
    )
}

impl SenderOptions {
    /// Checks the scheme's options, after setting the defaults for `--http off`: a scheme that needs no leases, since
    /// viewers cannot take any, and parity, since they cannot ask for repairs.
    pub(super) fn choose_scheme(&mut self) -> Result<(), UsageError> {
        let options = &mut self.title.scheme;
        if self.network.is_one_way() {
            options.loss.get_or_insert(Share::percent(2));
            let scheme = *options.scheme.get_or_insert(Scheme::Fuzzycast);
            if options.needs_leases() {
                return Err(UsageError(format!(
                    "--scheme {scheme} needs HTTP; with --http off, use fuzzycast, or opb without --stop-idle"
                )));
            }
        }
        options.check()
    }
}
