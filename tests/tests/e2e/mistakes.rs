//! Every mistake gets a message with its cause and its cure.

use fuzzycast::clip;
use fuzzycast_tests::{Process, Stage, binary, noise};

#[test]
fn an_operator_is_told_what_to_change() {
    let stage = Stage::loopback();
    stage.add("film.mp4", clip(2));
    std::fs::write(stage.path("noise"), noise(5000, 1)).unwrap();
    let send = |args| Process::spawn(stage.sender_command(0, args)).finish();
    Process::spawn(stage.command(0, binary("fuzzycast-sender"), "library"))
        .finish()
        .failed(2, &["--interface", "127.0.0.1"]);
    send("library --interface nonesuch0").failed(1, &["nonesuch0", "127.0.0.1"]);
    send("missing.mp4").failed(1, &["cannot read missing.mp4"]);
    send("noise").failed(1, &["--bitrate", "nothing to broadcast"]);
    send("library --scheme fuzzycast --wait 1s --max-rate 1M")
        .failed(1, &["needs", "--max-rate", "--wait"]);
    send("library --max-rate 1MB").failed(2, &["bits a second"]);
    send("library --wait 10").failed(2, &["10s"]);
    send("library --groups 10.0.0.0/8").failed(2, &["multicast"]);
    send("library --scheme fuzzycast --groups 239.0.0.0/24").failed(1, &["--groups"]);
    send("library --state-dir noise/below").failed(1, &["--state-dir"]);
}

#[test]
fn a_viewer_is_told_what_to_change() {
    let (stage, silent) = (Stage::loopback(), Stage::loopback());
    let unheard = silent.receive(0, "list");
    stage.add("alpha.mp4", clip(1));
    stage.add("alps.mp4", clip(2));
    let _sender = stage.broadcast("--wait 1s");
    let receive = |args| stage.receive(0, args).finish();
    receive("play beta -o out").failed(1, &["no title", "beta", "alpha.mp4"]);
    receive("play al -o out").failed(1, &["alpha.mp4", "alps.mp4", "more of the name"]);
    receive("play alps -o missing/out").failed(1, &["cannot write to missing/out"]);
    receive("play alps -o out --buffer-dir library/alps.mp4").failed(1, &["--buffer-dir"]);
    receive("play alps -o out --memory lots").failed(2, &["32MiB"]);
    receive("list --interface nonesuch0").failed(1, &["nonesuch0", "127.0.0.1"]);
    assert!(!stage.path("out").exists());
    unheard.finish().failed(1, &["no sender was heard", "--port"]);
}
