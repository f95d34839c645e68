// SPDX-License-Identifier: GPL-2.0

//! What this process may do on a branch.

use rustix::process::geteuid;
use rustix::thread::{capabilities, CapabilitySet};
use std::sync::LazyLock;

/// Whether its root is not the machine's.
pub fn is_in_user_namespace() -> bool {
    let has_all_ids = |map: &str| map.split_whitespace().eq(["0", "0", "4294967295"]);
    std::fs::read_to_string("/proc/self/uid_map").is_ok_and(|map| !has_all_ids(&map))
}

/// Whether it has all of `wanted` on the whole machine. A user namespace's root is some user, who
/// may come back without the namespace.
fn has(wanted: CapabilitySet) -> bool {
    geteuid().is_root()
        && capabilities(None).is_ok_and(|own| own.effective.contains(wanted))
        && !is_in_user_namespace()
}

/// No mode keeps it out, and it can give files to anyone.
pub(super) static IS_ROOT: LazyLock<bool> = LazyLock::new(|| {
    has(CapabilitySet::DAC_OVERRIDE | CapabilitySet::CHOWN | CapabilitySet::FOWNER)
});

/// It can use extended attributes named `trusted.*`. To anyone else they seem to be absent.
pub(super) static IS_TRUSTED: LazyLock<bool> = LazyLock::new(|| has(CapabilitySet::SYS_ADMIN));
