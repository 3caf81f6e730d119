//! Each wrong command line gets a message that gives the cause and the fix.

use fuzzycast::clip;
use fuzzycast_tests::{TestBed, binary, noise};

#[test]
fn an_operator_is_told_what_to_change() {
    let (bed, _) = TestBed::loopback().with_title("film.mp4", clip(2));
    bed.write("noise", noise(5000, 1));
    let send = |args| bed.spawn_sender(args).finish();
    let no_interface = bed.spawn(0, binary("fuzzycast-sender"), "library").finish();
    no_interface.assert_exit(2, &["--interface", "127.0.0.1"]);
    send("library --interface nonesuch0").assert_exit(1, &["nonesuch0", "127.0.0.1"]);
    send("missing.mp4").assert_exit(1, &["cannot read missing.mp4"]);
    send("noise").assert_exit(1, &["--bitrate", "nothing to broadcast"]);
    send("library --scheme fuzzycast --wait 1s --max-rate 1M")
        .assert_exit(1, &["needs", "--max-rate", "--wait"]);
    send("library --max-rate 1MB").assert_exit(2, &["bits a second"]);
    send("library --wait 10").assert_exit(2, &["10s"]);
    send("library --groups 10.0.0.0/8").assert_exit(2, &["multicast"]);
    send("library --scheme fuzzycast --groups 239.0.0.0/24").assert_exit(1, &["--groups"]);
    send("library --state-dir noise/below").assert_exit(1, &["--state-dir"]);
}

#[test]
fn a_viewer_is_told_what_to_change() {
    let (bed, silent) = (TestBed::loopback(), TestBed::loopback());
    let no_sender = silent.receive(0, "list");
    bed.add("alpha.mp4", clip(1));
    bed.add("alps.mp4", clip(2));
    let _sender = bed.broadcast("--wait 1s");
    let receive = |args| bed.receive(0, args).finish();
    receive("play beta -o out").assert_exit(1, &["no title", "beta", "alpha.mp4"]);
    receive("play al -o out").assert_exit(1, &["alpha.mp4", "alps.mp4", "more of the name"]);
    receive("play alps -o missing/out").assert_exit(1, &["cannot write to missing/out"]);
    receive("play alps -o out --buffer-dir library/alps.mp4").assert_exit(1, &["--buffer-dir"]);
    receive("play alps -o out --memory lots").assert_exit(2, &["32MiB"]);
    receive("list --interface nonesuch0").assert_exit(1, &["nonesuch0", "127.0.0.1"]);
    assert!(!bed.path("out").exists());
    no_sender.finish().assert_exit(1, &["no sender was heard", "--port"]);
}
