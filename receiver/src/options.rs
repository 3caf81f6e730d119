//! A receiver's settings, which are also its command-line flags.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use fuzzycast_common::keys::PublicKey;
use fuzzycast_common::net::DEFAULT_PORT;
use fuzzycast_common::program::xdg_dir;
use fuzzycast_common::sys::disk_room;
use fuzzycast_common::units::{ByteSize, Speed, parse_duration};

use crate::catalogue::SenderUrl;
use crate::store::BufferPolicy;

/// Where a receiver looks for senders, and which it accepts. By default: any sender, on any interface.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Network")]
pub struct NetworkOptions {
    /// The network to listen on [default: wherever a sender is heard]
    #[arg(long, value_name = "NAME|ADDRESS")]
    pub interface: Option<String>,
    /// Ask this sender, or a cache in front of it, instead of listening for announcements
    #[arg(long, value_name = "URL")]
    pub sender: Vec<SenderUrl>,
    /// The sender's UDP port
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    pub port: u16,
    /// Only listen; never ask the sender for frames
    #[arg(long)]
    pub no_unicast: bool,
    /// Accept only the sender with this key, as `list` prints it; repeat it for more
    #[arg(long, value_name = "KEY")]
    pub trust: Vec<PublicKey>,
    /// Accept only senders that encrypt with the secret in this file
    #[arg(long, value_name = "FILE")]
    pub secret: Option<PathBuf>,
}

impl Default for NetworkOptions {
    fn default() -> Self {
        Self {
            interface: None,
            sender: Vec::new(),
            port: DEFAULT_PORT,
            no_unicast: false,
            trust: Vec::new(),
            secret: None,
        }
    }
}

/// How much memory and disk a receiver may use for frames, and where.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Store")]
pub struct StoreOptions {
    /// Memory for frames that arrive early; the rest wait on disk
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = parse_memory)]
    pub memory: ByteSize,
    /// Where frames wait on disk; up to a whole title [default: ~/.cache/fuzzycast]
    #[arg(long, value_name = "DIR")]
    pub(crate) buffer_dir: Option<PathBuf>,
    /// The most disk that one title may use [default: what is free]
    #[arg(long, value_name = "SIZE")]
    pub(crate) buffer_size: Option<ByteSize>,
    /// Which frames go to disk when memory is full
    #[arg(long, value_enum, value_name = "POLICY", default_value_t)]
    pub buffer_policy: BufferPolicy,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self {
            memory: ByteSize(32 << 20),
            buffer_dir: None,
            buffer_size: None,
            buffer_policy: BufferPolicy::default(),
        }
    }
}

/// A folder that a spill file can be made in.
#[derive(Clone, Debug)]
pub(crate) struct SpillDir {
    pub(crate) path: PathBuf,
    /// The bytes that one title may use there.
    pub(crate) room: u64,
}

impl StoreOptions {
    /// Finds a writable folder by making a file in it, so it may block while a disk spins up. By default the
    /// temporary folder is only the fallback, since it is often in memory.
    pub(crate) fn spill_dir(&self) -> anyhow::Result<SpillDir> {
        let try_dir = |path: PathBuf| {
            let file = std::fs::create_dir_all(&path).and_then(|()| tempfile::tempfile_in(&path));
            let file = file.map_err(|error| {
                anyhow!("cannot write to {}: {error}; give another --buffer-dir", path.display())
            })?;
            let limits = [disk_room(&file), self.buffer_size.map(|size| size.0)];
            let room = limits.into_iter().flatten().min().unwrap_or(u64::MAX / 2);
            Ok(SpillDir { path, room })
        };
        if let Some(dir) = &self.buffer_dir {
            return try_dir(dir.clone());
        }
        let cache = xdg_dir("XDG_CACHE_HOME", ".cache").and_then(|dir| try_dir(dir).ok());
        cache.map_or_else(|| try_dir(std::env::temp_dir()), Ok)
    }
}

fn parse_memory(text: &str) -> Result<ByteSize, String> {
    let size: ByteSize = text.parse().map_err(|error| format!("{error}"))?;
    if size.0 < 64 << 10 { Err("that is less than a frame; try 32MiB".into()) } else { Ok(size) }
}

fn parse_max_speed(text: &str) -> Result<Speed, &'static str> {
    let speed = text.parse().ok().filter(|speed| *speed >= Speed::NORMAL);
    speed.ok_or("give a speed from 1x to 4x, such as 1.5x")
}

/// The settings for [`Receiver::start`](crate::Receiver::start). Make them with [`Options::new`], or with clap.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// How long to gather frames before play begins [default: none where there is unicast, else the
    /// sender's wait]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(crate) wait: Option<Duration>,
    /// How much of what has been played is kept, so that a player can go back at no cost [default:
    /// all where there is ample room, else 60s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub(crate) rewind: Option<Duration>,
    /// The fastest play to provide for, in a player that does not tell its speed; 1x costs the least
    #[arg(long, value_name = "SPEED", default_value = "2x", value_parser = parse_max_speed)]
    pub(crate) max_speed: Speed,
    /// Whether each title has at most one reader, so that a frame can be dropped as soon as it has been read.
    #[arg(skip)]
    pub(crate) one_reader: bool,
    #[command(flatten)]
    pub(crate) network: NetworkOptions,
    #[command(flatten)]
    pub(crate) store: StoreOptions,
}

impl Options {
    /// Settings with the default store (32 MiB of memory, the rest in `~/.cache/fuzzycast`) that keep nothing for
    /// rewinding. `wait` is how long to gather frames before play begins. With `None`, play begins at once where
    /// there is unicast, and otherwise after the wait that the sender announces.
    pub fn new(network: NetworkOptions, wait: Option<Duration>) -> Self {
        Self {
            wait,
            rewind: Some(Duration::ZERO),
            max_speed: Speed::from(2.0),
            one_reader: false,
            network,
            store: StoreOptions::default(),
        }
    }
}
