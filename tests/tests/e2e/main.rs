//! End-to-end tests of the real binaries, run as an operator and viewers run them.
//!
//! A test that needs root or an installed program is ignored by default, and says what it needs.

mod broadcast;
mod capacity;
mod catalogue;
mod demand;
mod doctor;
mod error_messages;
mod file_changes;
mod fixtures;
mod flows;
mod gateway;
mod host_settings;
mod library;
mod link_faults;
mod loss;
mod mounts;
mod multicast_groups;
mod packages;
mod player_startup;
mod players;
mod released;
mod repair;
mod restarts;
mod security;
mod service;
mod stable_names;
mod status;
mod storage;
mod stories;
mod subtitles;
mod thread_faults;
mod tools;
mod web_player;
