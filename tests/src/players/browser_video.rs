//! Controls a page's `<video id="video">`, in Chromium or Firefox.

use serde_json::{Value, json};

use super::firefox::Firefox;
use super::{MediaInput, PlayerControls, bare_page};
use crate::{Browser, wait_until};

const VIDEO: &str = "document.getElementById('video')";

/// Evaluates a JavaScript expression in the page. The closure owns the browser.
type EvalInPage = Box<dyn FnMut(&str) -> Value>;

pub(super) struct BrowserVideo {
    eval: EvalInPage,
    /// The expression that starts the film.
    start: String,
}

impl BrowserVideo {
    pub(super) fn in_chromium(input: MediaInput) -> Self {
        Self::new(input, |url| {
            let browser = Browser::with_flags(url, &["--autoplay-policy=no-user-gesture-required"]);
            Box::new(move |expression| browser.eval(expression))
        })
    }

    pub(super) fn in_firefox(input: MediaInput) -> Self {
        Self::new(input, |url| {
            let mut firefox = Firefox::open(url);
            Box::new(move |expression| firefox.eval(expression))
        })
    }

    fn new(input: MediaInput, open: impl FnOnce(&str) -> EvalInPage) -> Self {
        match input {
            MediaInput::Url(url) => {
                let eval = open(bare_page::url());
                Self { eval, start: format!("({VIDEO}.src = {}, void {VIDEO}.play())", json!(url)) }
            }
            MediaInput::WebPlayer { gateway, title } => {
                let mut eval = open(&format!("http://{gateway}/"));
                let fragment = format!("'#' + encodeURIComponent({})", json!(title));
                let is_listed = format!("[...document.links].some((it) => it.hash == {fragment})");
                wait_until("the page to list the title", || eval(&is_listed) == true);
                Self { eval, start: format!("location.hash = {fragment}") }
            }
            MediaInput::Play(_) => panic!("`play` does not start browsers"),
        }
    }
}

impl PlayerControls for BrowserVideo {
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
