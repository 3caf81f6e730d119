//! A progress bar for the indexing of the files that a sender finds when it starts. It is drawn only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::stats::Indexing;

const TEMPLATE: &str = "indexing {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";

/// The bar is cleared when this is dropped.
#[derive(Default)]
pub(super) struct IndexingBar(Option<ProgressBar>);

impl IndexingBar {
    pub(super) fn show(&mut self, left: Indexing) {
        if left.bytes == 0 && self.0.is_none() {
            return;
        }
        let bar = self.0.get_or_insert_with(|| {
            let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
            ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear)
        });
        // More files may have been found since the last call.
        let length = bar.length().unwrap_or(0).max(bar.position() + left.bytes);
        bar.set_length(length);
        bar.set_position(length - left.bytes);
    }
}
