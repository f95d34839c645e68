// SPDX-License-Identifier: GPL-2.0

//! The log: the kernel's where the server may write to it, and otherwise syslog.

use raif_core::sys::Severity;
use std::fmt;
use std::io::Write;
use std::os::unix::net::UnixDatagram;

/// The kernel refuses a longer line.
const LONGEST_LINE: usize = 960;

/// Logs one line, as the module would have.
pub fn log(severity: Severity, line: fmt::Arguments<'_>) {
    let level = match severity {
        Severity::Error => libc::LOG_ERR,
        Severity::Warning => libc::LOG_WARNING,
        Severity::Info => libc::LOG_INFO,
    };
    let mut line = format!("<{}>raif: {line}", libc::LOG_DAEMON | level);
    line.truncate((0..=LONGEST_LINE).rfind(|&end| line.is_char_boundary(end)).unwrap_or(0));
    line.push('\n');
    let kernel = std::fs::OpenOptions::new().append(true).open("/dev/kmsg");
    if kernel.and_then(|mut kernel| kernel.write_all(line.as_bytes())).is_err() {
        // A log that is missing or full must not hold up the volume.
        let _ = UnixDatagram::unbound().and_then(|socket| {
            socket.set_nonblocking(true)?;
            socket.send_to(line.as_bytes(), "/dev/log")
        });
    }
}
