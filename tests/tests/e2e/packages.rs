//! The Debian packages, unpacked in the test's folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use fuzzycast::clip;
use fuzzycast_tests::{Process, TestBed, assert_same, binary};

#[test]
#[ignore = "needs root, dpkg-dev, man-db and systemd"]
fn the_packages_broadcast_and_play_as_a_user_who_is_not_root() {
    let (bed, film) = TestBed::loopback().with_title("film.mp4", clip(2));
    fs::set_permissions(bed.path(""), Permissions::from_mode(0o777)).unwrap();
    let shell = |script: &str| {
        let mut command = bed.command(0, "sh", "-ec");
        command.arg(script).env("PROGRAMS", binary("fuzzycast").parent().unwrap());
        command.env("DEPLOY", concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy"));
        Process::spawn(command).text()
    };
    shell(r#""$DEPLOY/build-debs" "$PROGRAMS" debs"#);
    shell(r#"for deb in debs/*; do dpkg-deb -x "$deb" root; done"#);

    for program in ["fuzzycast", "fuzzycast-receiver", "fuzzycast-sender"] {
        let page = shell(&format!("man --warnings -l root/usr/share/man/man1/{program}.1.gz 2>&1"));
        assert!(page.contains("EXIT STATUS") && !page.contains("warning:"), "{page}");
        shell(&format!("bash -n root/usr/share/bash-completion/completions/{program}"));
    }
    // This fails if a unit's exposure, out of 100, is over the threshold.
    let units = "root/lib/systemd/system/*.service";
    shell(&format!("systemd-analyze security --offline=true --threshold=15 {units}"));

    let as_nobody = |args: &str| {
        let args = format!("--reuid=65534 --regid=65534 --clear-groups root/usr/bin/{args}");
        let network = format!("--interface 127.0.0.1 --port {}", bed.port);
        bed.spawn(0, "setpriv", &format!("{args} {network}"))
    };
    let config = "--config root/etc/fuzzycast/sender.toml";
    let mut sender = as_nobody(&format!("fuzzycast-sender {config} --http {} library", bed.port));
    sender.wait_for("1 title on air");
    assert_same(&as_nobody("fuzzycast-receiver play film -o -").output(), &film);
}
