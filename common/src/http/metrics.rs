//! Writes metrics in Prometheus's text format. The `prometheus-client` crate is not used, because it writes OpenMetrics
//! and leaves labels unescaped.

use std::fmt::Write;

use hyper::StatusCode;

use super::{Response, respond};

/// A metrics page that is being written.
#[derive(Debug)]
pub struct Metrics {
    prefix: &'static str,
    text: String,
}

/// A sample's labels, as pairs of name and value. Values are escaped on output.
pub type Labels<'a> = &'a [(&'static str, &'a str)];

impl Metrics {
    /// Starts a page whose metric names all begin with `prefix`. Its first metric, `build_info`, gives the version.
    pub fn new(prefix: &'static str) -> Self {
        let mut page = Self { prefix, text: String::new() };
        let version: Labels<'_> = &[("version", env!("CARGO_PKG_VERSION"))];
        page.family("build_info", "The release that is running.", [(version, 1.0)]);
        page
    }

    /// Adds a metric with one value. It is a counter if its name ends in `_total`, and otherwise a gauge.
    pub fn single(&mut self, name: &str, help: &str, value: f64) {
        self.family(name, help, [(&[][..], value)]);
    }

    /// As [`Self::single`], with one value for each set of labels.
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
            let labels: Vec<_> = labels.iter().map(label).collect();
            let labels =
                if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            // An empty `f64` sum is -0.0, which would print as `-0`. Adding 0.0 removes the sign.
            let _ = writeln!(self.text, "{name}{labels} {}", value + 0.0);
        }
    }

    /// The finished page, as an HTTP response.
    pub fn respond(self) -> Response {
        respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn label_values_are_escaped() {
        let mut page = Metrics::new("x");
        page.family("seen_total", "Help.", [(&[("title", "a\"} 1\n\\")][..], 2.0)]);
        assert!(page.text.ends_with("counter\nx_seen_total{title=\"a\\\"} 1\\n\\\\\"} 2\n"));
    }
}
