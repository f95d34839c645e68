// SPDX-License-Identifier: GPL-2.0

//! Where the machine's votes lie.

use raif_core::members::witness;
use rustix::process::geteuid;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

/// A user has a place of their own, which this makes.
pub fn witness_directory() -> PathBuf {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
    let state = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
    let Some(own) = state.filter(|_| !geteuid().is_root()).map(|state| state.join("raif")) else {
        return OsStr::from_bytes(witness::DIRECTORY).into();
    };
    // Without it the machine has no vote.
    let _ = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&own);
    own
}
