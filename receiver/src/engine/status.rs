//! What the socket thread tells the gateway of its titles and its faults.

use fuzzycast_common::title::{FrameIndex, Layout};
use fuzzycast_common::units::Speed;

use crate::viewer::Viewer;

/// One title's reception, as the web player draws it.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub(crate) struct Status {
    /// For each of up to 400 equal stretches of the file, the percentage of its frames that are here.
    pub(crate) held: Vec<u8>,
    /// Where each reader is, as a share of the file.
    pub(crate) readers: Vec<f64>,
    pub(crate) layers: Vec<LayerStatus>,
    pub(crate) multicast_bytes: u64,
    pub(crate) unicast_bytes: u64,
    pub(crate) stalls: u64,
    pub(crate) stalled_s: f64,
    /// The speed that the fastest reader is provided for, if there is a reader.
    pub(crate) speed: Option<Speed>,
    /// Whether the sender can be asked for frames.
    pub(crate) unicast: bool,
    /// Whether a reader is waiting for a frame.
    pub(crate) waiting: bool,
    /// How long the title has been received.
    pub(crate) age_s: f64,
    /// What this host's port is held to, while that keeps some layers from being joined.
    pub(crate) port_bps: Option<u64>,
    /// What is wrong, in words for the viewer.
    pub(crate) trouble: Option<String>,
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub(crate) struct LayerStatus {
    pub(crate) end_s: f64,
    pub(crate) joined: bool,
}

/// What the system refuses the socket thread, in words for the operator.
#[derive(Debug)]
pub(crate) struct Faults {
    /// Why announcements cannot be listened for on one of the interfaces. The others may still work.
    pub(crate) discovery: Option<String>,
    /// Why a title that is being received cannot join its groups.
    pub(crate) joining: Option<String>,
}

impl Status {
    /// The fields that a viewer knows.
    pub(super) fn of(viewer: &Viewer, layout: Layout) -> Self {
        let frames = u64::from(layout.frame_count());
        let stretches = frames.min(400);
        let percent_held = |stretch: u64| {
            let [start, end] = [stretch, stretch + 1].map(|it| (it * frames / stretches) as u32);
            let held = (start..end).filter(|frame| viewer.holds(FrameIndex(*frame))).count();
            (held * 100 / (end - start) as usize) as u8
        };
        let (readers, stats) = (&viewer.readers, viewer.stats());
        Self {
            held: (0..stretches).map(percent_held).collect(),
            readers: readers.cursors().map(|frame| f64::from(frame.0) / frames as f64).collect(),
            multicast_bytes: stats.multicast_bytes,
            unicast_bytes: stats.unicast_bytes,
            stalls: stats.stalls,
            stalled_s: stats.stalled.as_secs_f64(),
            speed: readers.speed(),
            waiting: readers.cursors().any(|frame| viewer.wants(frame)),
            ..Self::default()
        }
    }
}
