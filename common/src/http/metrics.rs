//! Prometheus's text format. `prometheus-client` writes OpenMetrics instead, and leaves labels
//! unescaped.

use std::fmt::Write;

use hyper::StatusCode;

use super::{Response, respond};

/// A metrics page that is being written.
#[derive(Debug)]
pub struct Metrics {
    prefix: &'static str,
    text: String,
}

/// A sample's labels, each a name and any text.
pub type Labels<'a> = &'a [(&'static str, &'a str)];

impl Metrics {
    /// A page whose names all begin with `prefix`. It says which release this is.
    pub fn new(prefix: &'static str) -> Self {
        let mut page = Self { prefix, text: String::new() };
        let version: Labels<'_> = &[("version", env!("CARGO_PKG_VERSION"))];
        page.family("build_info", "The release that is running.", [(version, 1.0)]);
        page
    }

    /// A metric with one value. It is a counter if its name ends in `_total`, and else a gauge.
    pub fn single(&mut self, name: &str, help: &str, value: f64) {
        self.family(name, help, [(&[][..], value)]);
    }

    /// The same, with a value for each set of labels.
    pub fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format!("{}_{name}", self.prefix);
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        for (labels, value) in samples {
            let label = |(name, text): &(_, &str)| {
                let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
                format!("{name}=\"{text}\"")
            };
            // A sum of nothing is minus zero.
            let (labels, value) = (labels.iter().map(label).collect::<Vec<_>>(), value + 0.0);
            let _ = match labels.is_empty() {
                true => writeln!(self.text, "{name} {value}"),
                false => writeln!(self.text, "{name}{{{}}} {value}", labels.join(",")),
            };
        }
    }

    /// The page.
    pub fn respond(self) -> Response {
        respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_text() {
        let mut page = Metrics::new("x");
        page.family("seen_total", "Help.", [(&[("title", "a\"} 1\n\\")][..], 2.0)]);
        assert!(page.text.ends_with("counter\nx_seen_total{title=\"a\\\"} 1\\n\\\\\"} 2\n"));
    }
}
