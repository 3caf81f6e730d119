//! nginx, the plain web server that the benchmarks compare Fuzzycast with.

use crate::{Process, TestBed};

/// Serves the library from a host of the LAN, on port 80.
pub fn nginx(bed: &TestBed, host: usize) -> Process {
    let config =
        "daemon off; master_process off; user root; pid nginx.pid; error_log stderr notice;
        events {}
        http {
            access_log off; sendfile on;
            types { video/mp4 mp4; video/x-matroska mkv; }
            server { listen 80; root library; }
        }";
    bed.write("nginx.conf", config);
    let mut nginx = bed.spawn(host, "nginx", "-p . -e stderr -c nginx.conf");
    // nginx logs its file limit after it has opened its listening socket.
    nginx.wait_for("getrlimit");
    nginx
}
