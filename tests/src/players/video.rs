//! A page's `<video id="video">`, in either browser.

use serde_json::{Value, json};

use super::firefox::Firefox;
use super::{Player, Source, bare_page};
use crate::{Browser, eventually};

const VIDEO: &str = "document.getElementById('video')";

/// Gives the value of a JavaScript expression in the page. It owns the browser.
type Eval = Box<dyn FnMut(&str) -> Value>;

pub(super) struct Video {
    eval: Eval,
    /// The expression that starts the film.
    start: String,
}

impl Video {
    pub(super) fn in_chromium(source: Source) -> Self {
        Self::new(source, |url| {
            let browser = Browser::with_flags(url, &["--autoplay-policy=no-user-gesture-required"]);
            Box::new(move |expression| browser.eval(expression))
        })
    }

    pub(super) fn in_firefox(source: Source) -> Self {
        Self::new(source, |url| {
            let mut firefox = Firefox::open(url);
            Box::new(move |expression| firefox.eval(expression))
        })
    }

    fn new(source: Source, open: impl FnOnce(&str) -> Eval) -> Self {
        match source {
            Source::Url(url) => {
                let eval = open(bare_page::url());
                Self { eval, start: format!("({VIDEO}.src = {}, void {VIDEO}.play())", json!(url)) }
            }
            Source::WebPlayer { gateway, title } => {
                let mut eval = open(&format!("http://{gateway}/"));
                let fragment = format!("'#' + encodeURIComponent({})", json!(title));
                let is_listed = format!("[...document.links].some((it) => it.hash == {fragment})");
                eventually("the page to list the title", || {
                    (eval(&is_listed) == true).then_some(())
                });
                Self { eval, start: format!("location.hash = {fragment}") }
            }
            Source::Play(_) => panic!("`play` does not start browsers"),
        }
    }
}

impl Player for Video {
    fn start(&mut self) {
        (self.eval)(&self.start);
    }

    fn position(&mut self) -> Result<Option<f64>, String> {
        let state = (self.eval)(&format!(
            "(({{ error, seeking, videoWidth, currentTime }}) => ({{
                 error: error && `media error ${{error.code}}: ${{error.message}}`,
                 position: seeking || !videoWidth ? null : currentTime,
             }}))({VIDEO})"
        ));
        match state["error"].as_str() {
            Some(error) => Err(error.to_owned()),
            None => Ok(state["position"].as_f64()),
        }
    }

    fn seek(&mut self, seconds: u32) {
        (self.eval)(&format!("{VIDEO}.currentTime = {seconds}"));
    }

    fn set_speed(&mut self, speed: f64) {
        (self.eval)(&format!("{VIDEO}.playbackRate = {speed}"));
    }
}
