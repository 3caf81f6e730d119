//! Measures real players through Fuzzycast, and the same players on nginx, in one run.
//!
//! `cargo bench --bench players [-- WORD...]`, as root. It makes a network of its own, and reaches
//! no other.

mod args;
mod delivery;
mod session;
mod table;

use std::process::ExitCode;

use fuzzycast_tests::{BenchResults, bench_args, has_tools};

use args::{Selection, USAGE};
use delivery::{DeliveryPath, PlayerLan};

const PACKAGES: &str = "chromium chromium-driver curl ffmpeg firefox-esr iproute2 mpv nginx-light \
                        vlc-bin vlc-plugin-base";

fn main() -> ExitCode {
    let args = bench_args();
    if args.first().is_some_and(|arg| arg == delivery::CHILD_FLAG) {
        delivery::run_child(&args[1..]);
        return ExitCode::SUCCESS;
    }
    let selection = match Selection::parse(&args) {
        Ok(selection) => selection,
        Err(why) => {
            eprintln!("error: {why}\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    if !has_tools(&selection.tools(), PACKAGES) {
        return ExitCode::FAILURE;
    }

    let lan = PlayerLan::new(&selection.films);
    let mut results = BenchResults::default();
    table::print_head(selection.timing);
    for &app in &selection.players {
        for &film in &selection.films {
            let measure = |delivery| lan.measure(app, film, delivery, selection.timing);
            let nginx = measure(DeliveryPath::Nginx);
            table::print_baseline(&nginx);
            if !nginx.result.has_started() {
                println!("  {} does not open {} from nginx: no targets", app.name(), film.name());
                continue;
            }
            for &delivery in selection.deliveries.iter().filter(|it| **it != DeliveryPath::Nginx) {
                table::print_judged(&mut results, &measure(delivery), &nginx);
            }
        }
    }
    results.finish()
}
