//! The targets, and a row for each session.

use fuzzycast_tests::Sheet;

use crate::session::{Outcome, SPEEDS, Timing};
use crate::ways::Measured;

/// How much longer than from nginx a start or a seek may take.
const SLACK_S: f64 = 0.5;
/// The share of the speed asked for that a player must reach.
const SPEED_SHARE: f64 = 0.97;

const FIGURES: [&str; 7] = ["start", "skip", "10 skips", "seek", "1.5x", "2x", "stalls"];

/// For each of [`FIGURES`], whether it met its target.
type Verdicts = [bool; FIGURES.len()];

pub(crate) fn print_head(timing: Timing) {
    println!(
        "\nTargets: each wait at most {SLACK_S} s longer than from nginx; {:.0}% of each speed; no stall.\n\
         Waits are in seconds, and \"10 skips\" is the worst of them. ! marks a miss.\n\
         \"never\" is not within {} s, and - was not reached.\n",
        SPEED_SHARE * 100.0,
        timing.limit.as_secs(),
    );
    let figures = FIGURES.map(String::from);
    print_line(["player", "film", "way"], figures, [true; _], "sent MB", "");
}

/// nginx's row, which has no targets.
pub(crate) fn print_yardstick(nginx: &Measured) {
    print_row(nginx, [true; _]);
}

/// One of our rows. Its targets are counted on the sheet.
pub(crate) fn print_judged(sheet: &mut Sheet, ours: &Measured, nginx: &Measured) {
    let verdicts = judge(&ours.outcome, &nginx.outcome);
    for met in verdicts {
        sheet.count(met);
    }
    print_row(ours, verdicts);
}

fn judge(ours: &Outcome, nginx: &Outcome) -> Verdicts {
    let wait = |step: usize| {
        let allowed = nginx.waits[step].map_or(f64::INFINITY, |it| it + SLACK_S);
        ours.waits[step].is_some_and(|it| it <= allowed)
    };
    let speed = |step: usize| ours.speeds[step].is_some_and(|it| it >= SPEEDS[step] * SPEED_SHARE);
    let is_smooth = ours.speeds.iter().all(Option::is_some) && ours.stalls == 0;
    [wait(0), wait(1), wait(2), wait(3), speed(0), speed(1), is_smooth]
}

fn print_row(session: &Measured, verdicts: Verdicts) {
    let outcome = &session.outcome;
    let number = |figure: Option<f64>, otherwise: &str| {
        figure.map_or_else(|| otherwise.to_owned(), |it| format!("{it:.2}"))
    };
    let wait = |step: usize| {
        number(outcome.waits[step], if step == 0 || outcome.has_started() { "never" } else { "-" })
    };
    let speed = |step: usize| number(outcome.speeds[step], "-");
    let stalls = match outcome.stalls {
        _ if !outcome.has_started() => "-".to_owned(),
        0 => "0".to_owned(),
        count => format!("{count}, {:.1} s", outcome.stalled_s),
    };
    let discovery = outcome.discovery_s.map(|it| format!("discovery {it:.2} s"));
    let notes: Vec<_> = discovery.into_iter().chain(outcome.failure.clone()).collect();
    print_line(
        [session.kind.name(), session.film.name(), session.way.name()],
        [wait(0), wait(1), wait(2), wait(3), speed(0), speed(1), stalls],
        verdicts,
        &format!("{:.1}", session.sent_bytes as f64 / 1e6),
        &notes.join("; "),
    );
}

fn print_line(
    [player, film, way]: [&str; 3],
    figures: [String; FIGURES.len()],
    verdicts: Verdicts,
    sent: &str,
    notes: &str,
) {
    const WIDTHS: [usize; FIGURES.len()] = [6, 6, 9, 6, 5, 5, 11];
    let mut line = format!("{player:<9}{film:<10}{way:<6}");
    for ((figure, met), width) in figures.iter().zip(verdicts).zip(WIDTHS) {
        line += &format!("{figure:>width$}{}", if met { ' ' } else { '!' });
    }
    println!("{}", format!("{line}{sent:>8}  {notes}").trim_end());
}
