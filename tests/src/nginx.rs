//! The plain web server that the benchmarks compare us with.

use crate::{Process, Stage};

/// Serves the library from a host of the LAN, on port 80.
pub fn nginx(stage: &Stage, host: usize) -> Process {
    let config =
        "daemon off; master_process off; user root; pid nginx.pid; error_log stderr notice;
        events {}
        http {
            access_log off; sendfile on;
            types { video/mp4 mp4; video/x-matroska mkv; }
            server { listen 80; root library; }
        }";
    std::fs::write(stage.path("nginx.conf"), config).unwrap();
    let mut nginx = Process::spawn(stage.command(host, "nginx", "-p . -e stderr -c nginx.conf"));
    nginx.wait_for("getrlimit");
    nginx
}
