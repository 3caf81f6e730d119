//! Prints the table of results, with a row for each session, and checks each row against its targets.

use fuzzycast_tests::BenchResults;

use crate::delivery::SessionRow;
use crate::session::{SPEEDS, SessionResult, SessionTiming};

/// How many seconds longer than from nginx a start or a seek may take.
const SLACK_S: f64 = 0.5;
/// The share of the speed asked for that a player must reach.
const SPEED_SHARE: f64 = 0.97;

const FIGURES: [&str; 7] = ["start", "skip", "10 skips", "seek", "1.5x", "2x", "stalls"];

/// For each of [`FIGURES`], whether it met its target.
type Verdicts = [bool; FIGURES.len()];

pub(crate) fn print_head(timing: SessionTiming) {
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

/// Prints nginx's row, which has no targets.
pub(crate) fn print_baseline(nginx: &SessionRow) {
    print_row(nginx, [true; _]);
}

/// Prints a row for Fuzzycast, and counts the targets that it meets and misses.
pub(crate) fn print_judged(results: &mut BenchResults, ours: &SessionRow, nginx: &SessionRow) {
    let verdicts = judge(&ours.result, &nginx.result);
    for met in verdicts {
        results.count(met);
    }
    print_row(ours, verdicts);
}

fn judge(ours: &SessionResult, nginx: &SessionResult) -> Verdicts {
    let wait = |step: usize| {
        let allowed = nginx.waits[step].map_or(f64::INFINITY, |it| it + SLACK_S);
        ours.waits[step].is_some_and(|it| it <= allowed)
    };
    let speed = |step: usize| ours.speeds[step].is_some_and(|it| it >= SPEEDS[step] * SPEED_SHARE);
    let is_smooth = ours.speeds.iter().all(Option::is_some) && ours.stalls == 0;
    [wait(0), wait(1), wait(2), wait(3), speed(0), speed(1), is_smooth]
}

fn print_row(session: &SessionRow, verdicts: Verdicts) {
    let result = &session.result;
    let number = |figure: Option<f64>, otherwise: &str| {
        figure.map_or_else(|| otherwise.to_owned(), |it| format!("{it:.2}"))
    };
    let wait = |step: usize| {
        number(result.waits[step], if step == 0 || result.has_started() { "never" } else { "-" })
    };
    let speed = |step: usize| number(result.speeds[step], "-");
    let stalls = match result.stalls {
        _ if !result.has_started() => "-".to_owned(),
        0 => "0".to_owned(),
        count => format!("{count}, {:.1} s", result.stalled_s),
    };
    let discovery = result.discovery_s.map(|it| format!("discovery {it:.2} s"));
    let notes: Vec<_> = discovery.into_iter().chain(result.failure.clone()).collect();
    let names = [session.app.name(), session.film.name(), session.delivery.name()];
    let figures = [wait(0), wait(1), wait(2), wait(3), speed(0), speed(1), stalls];
    let sent = format!("{:.1}", session.sent_bytes as f64 / 1e6);
    print_line(names, figures, verdicts, &sent, &notes.join("; "));
}

fn print_line(
    [player, film, delivery]: [&str; 3],
    figures: [String; FIGURES.len()],
    verdicts: Verdicts,
    sent: &str,
    notes: &str,
) {
    const WIDTHS: [usize; FIGURES.len()] = [6, 6, 9, 6, 5, 5, 11];
    let mut line = format!("{player:<9}{film:<10}{delivery:<6}");
    for ((figure, met), width) in figures.iter().zip(verdicts).zip(WIDTHS) {
        line += &format!("{figure:>width$}{}", if met { ' ' } else { '!' });
    }
    println!("{}", format!("{line}{sent:>8}  {notes}").trim_end());
}
