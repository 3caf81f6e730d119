//! Runs the real `fuzzycast`, and prints each command with its figures.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

/// The film traces that the `--traces` folder must hold, as arguments for `fuzzycast`.
pub(crate) const TRACES: [&str; 3] =
    ["trace:jurassic-park.dat", "trace:star-wars-iv.dat", "trace:from-mars-to-china.dat"];

pub(crate) struct Runner {
    /// The `--traces` folder, if one was given.
    traces: Option<PathBuf>,
    /// The results that were skipped because there are no traces.
    pub(crate) left_out: Vec<&'static str>,
}

impl Runner {
    /// A relative `traces` folder is taken from the workspace's root, since Cargo runs a benchmark in its package.
    pub(crate) fn new(traces: Option<&str>) -> Result<Self, String> {
        let traces = traces.map(|folder| root().join(folder));
        let mut files =
            traces.iter().flat_map(|folder| TRACES.map(|it| folder.join(&it["trace:".len()..])));
        if let Some(missing) = files.find(|file| !file.is_file()) {
            return Err(format!("there is no {}", missing.display()));
        }
        Ok(Self { traces, left_out: Vec::new() })
    }

    /// Whether there are traces. If not, `results` is noted as left out.
    pub(crate) fn has_traces_for(&mut self, results: &'static str) -> bool {
        if self.traces.is_none() {
            self.left_out.push(results);
        }
        self.traces.is_some()
    }

    /// Runs `fuzzycast LINE --json`.
    pub(crate) fn run(&self, line: &str) -> JsonOutput {
        JsonOutput::of(&mut self.command(line))
    }

    /// Runs `fuzzycast LINE`, and has it draw its own plot as `docs/plots/PLOT.svg`.
    pub(crate) fn draw(&self, line: &str, plot: &str) {
        JsonOutput::of(self.command(line).arg("--plot").arg(plot_path(plot)));
    }

    fn command(&self, line: &str) -> Command {
        println!("fuzzycast {line}");
        let mut command = Command::new(fuzzycast_tests::binary("fuzzycast"));
        command.args(line.split_whitespace()).arg("--json");
        command.current_dir(self.traces.as_deref().unwrap_or(root()));
        command
    }
}

/// The JSON that a command printed, or one item of it.
pub(crate) struct JsonOutput(Value);

impl JsonOutput {
    fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let figures = Self(serde_json::from_slice(&output.stdout).unwrap());
        // Flag a run with stalls or late frames, since being late saves bandwidth and would flatter the result.
        for key in ["stalled_viewers", "late_frames"] {
            if figures.0[key].as_u64().is_some_and(|count| count > 0) {
                report(&format!("FAULT, {key}"), figures.get(key));
            }
        }
        figures
    }

    /// The number at a key, or at a path of keys such as `titles/0/wait_s`.
    pub(crate) fn get(&self, path: &str) -> f64 {
        self.at(path).as_f64().unwrap_or_else(|| panic!("{path} is no number"))
    }

    pub(crate) fn list(&self, path: &str) -> Vec<f64> {
        serde_json::from_value(self.at(path).clone()).unwrap()
    }

    /// The item of the array at `list` whose field `key` equals `name`.
    pub(crate) fn item(&self, list: &str, key: &str, name: &str) -> Self {
        let item = self.at(list).as_array().into_iter().flatten().find(|it| it[key] == name);
        Self(item.unwrap_or_else(|| panic!("{list} has no {name}")).clone())
    }

    /// The title's mean rate in bits a second, which the papers call one stream.
    pub(crate) fn stream(&self) -> f64 {
        let of_title = || self.get("titles/0/size_bytes") * 8.0 / self.get("titles/0/duration_s");
        self.0["stream_bps"].as_f64().unwrap_or_else(of_title)
    }

    /// The rate at `path`, as a multiple of the title's mean rate.
    pub(crate) fn streams(&self, path: &str) -> f64 {
        self.get(path) / self.stream()
    }

    /// The rate at `path`, as a multiple of the lower bound.
    pub(crate) fn over_bound(&self, path: &str) -> f64 {
        self.get(path) / self.get("bound_bps")
    }

    fn at(&self, path: &str) -> &Value {
        self.0.pointer(&format!("/{path}")).unwrap_or_else(|| panic!("no {path} in {}", self.0))
    }
}

/// Prints a figure under its command.
pub(crate) fn report(what: &str, figure: f64) {
    println!("    {what}: {}", (figure * 1e3).round() / 1e3);
}

pub(crate) fn plot_path(name: &str) -> PathBuf {
    root().join(format!("docs/plots/{name}.svg"))
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}
