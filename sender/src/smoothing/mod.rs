//! Work-ahead smoothing: schedules that stay between two curves with few or small changes of rate.

mod taut;

pub(crate) use taut::taut_string;
