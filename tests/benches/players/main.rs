//! Real players through our gateway, beside the same players on nginx, in one run.
//!
//! `cargo bench --bench players [-- WORD...]`, as root. It makes a network of its own, and reaches
//! no other.

mod choice;
mod session;
mod table;
mod ways;

use std::process::ExitCode;

use fuzzycast_tests::{Sheet, on_path};

use choice::{Choice, USAGE};
use ways::{Campus, Way};

fn main() -> ExitCode {
    // Cargo adds `--bench`.
    let args: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if args.first().is_some_and(|arg| arg == ways::ROLE_FLAG) {
        ways::play_role(&args[1..]);
        return ExitCode::SUCCESS;
    }
    let choice = match Choice::parse(&args) {
        Ok(choice) => choice,
        Err(why) => {
            eprintln!("error: {why}\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    if let Some(tool) = choice.tools().find(|tool| on_path(tool).is_none()) {
        eprintln!(
            "{tool} is missing; as root: apt-get install chromium chromium-driver curl ffmpeg \
             firefox-esr iproute2 mpv nginx-light vlc-bin vlc-plugin-base"
        );
        return ExitCode::FAILURE;
    }

    let campus = Campus::new(&choice.films);
    let mut sheet = Sheet::default();
    table::print_head(choice.timing);
    for &kind in &choice.players {
        for &film in &choice.films {
            let measure = |way| campus.measure(kind, film, way, choice.timing);
            let nginx = measure(Way::Nginx);
            table::print_yardstick(&nginx);
            if !nginx.outcome.has_started() {
                println!("  {} does not open {} from nginx: no targets", kind.name(), film.name());
                continue;
            }
            for &way in choice.ways.iter().filter(|way| **way != Way::Nginx) {
                table::print_judged(&mut sheet, &measure(way), &nginx);
            }
        }
    }
    sheet.finish()
}
