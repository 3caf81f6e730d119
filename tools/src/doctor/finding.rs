//! The result of one of the doctor's checks.

/// How a check went, with the message for the user. A message about a problem names its cause, and then its cure.
#[derive(Debug)]
pub(super) enum Diagnosis {
    Pass(String),
    /// Titles play, but not as well as they could; or the check could not tell.
    Warning(String),
    Fault(String),
}

#[derive(Debug)]
pub(super) struct Finding {
    /// The check's name, as it is printed.
    pub(super) check: &'static str,
    pub(super) diagnosis: Diagnosis,
}

impl Finding {
    /// The columns that are printed: severity, check and message.
    pub(super) fn row(&self) -> [&str; 3] {
        match &self.diagnosis {
            Diagnosis::Pass(message) => ["ok", self.check, message],
            Diagnosis::Warning(message) => ["warning", self.check, message],
            Diagnosis::Fault(message) => ["FAULT", self.check, message],
        }
    }
}
