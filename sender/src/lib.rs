//! Broadcasts a video library on demand over IP multicast.
