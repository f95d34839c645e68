// SPDX-License-Identifier: GPL-2.0

//! Alerts. The kernel broadcasts a uevent that root hands it, so udev's rules cannot tell it from
//! the module's.

use raif_core::sys::Severity;
use rustix::net::netlink::{SocketAddrNetlink, KOBJECT_UEVENT};
use rustix::net::{sendto, socket_with, AddressFamily, SendFlags, SocketFlags, SocketType};

fn encode(volume: &str, variables: [&[u8]; 2]) -> Vec<u8> {
    let path = format!("/fs/raif/{volume}");
    let mut body =
        format!("change@{path}\0ACTION=change\0DEVPATH={path}\0SUBSYSTEM=raif\0").into_bytes();
    variables.iter().for_each(|variable| body.extend(variable.iter().chain(&[0])));
    let length = (size_of::<libc::nlmsghdr>() + body.len()) as u32;
    let [kind, flags] =
        [libc::NLMSG_MIN_TYPE, libc::NLM_F_REQUEST].map(|it| (it as u16).to_ne_bytes());
    // The sequence number and the port are 0.
    [&length.to_ne_bytes()[..], &kind, &flags, &[0; 8], &body].concat()
}

/// Anybody but root has only the log, which gets a line in any case.
pub(super) fn send(volume: &str, variables: [&[u8]; 2]) {
    let [health, event] = variables.map(String::from_utf8_lossy);
    super::log(Severity::Warning, format_args!("alert for volume {volume}: {event} {health}"));
    if rustix::process::geteuid().is_root() {
        let (message, kernel) = (encode(volume, variables), SocketAddrNetlink::new(0, 0));
        let (family, flags) = (AddressFamily::NETLINK, SocketFlags::CLOEXEC);
        let _ = socket_with(family, SocketType::DGRAM, flags, Some(KOBJECT_UEVENT))
            .and_then(|socket| sendto(&socket, &message, SendFlags::DONTWAIT, &kernel));
    }
}
