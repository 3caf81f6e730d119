use fuzzycast_common::units::Speed;

/// A picture of one title's reception, as the web player draws it.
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
    /// What this host's port is held to, while that limits what is heard.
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
    /// Why announcements cannot be listened for on one of the interfaces. Others may do.
    pub(crate) discovery: Option<String>,
    /// Why a title that is being received cannot join its groups.
    pub(crate) joining: Option<String>,
}

impl Status {
    pub(super) const STRETCHES: u64 = 400;
}
