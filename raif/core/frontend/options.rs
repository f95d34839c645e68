// SPDX-License-Identifier: GPL-2.0

//! Mount options.

use super::MountRequest;
use crate::error::{Error, Result};
use crate::raiftab::Raiftab;
use crate::text::Escaped;
use crate::volume::Options;
use core::fmt;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

const MAX_TIMEOUT_SECONDS: u32 = 86400;

/// The options that one mount or remount names.
#[derive(Default)]
pub struct Settings {
    create: bool,
    degraded: bool,
    balance: Option<bool>,
    timeout_seconds: Option<u32>,
    /// The digest of the raiftab that the last attempt to mount has read.
    pub(super) raiftab: AtomicU64,
}

fn parse_timeout(text: &[u8]) -> Option<u32> {
    let seconds = core::str::from_utf8(text).ok()?.parse().ok()?;
    (1..=MAX_TIMEOUT_SECONDS).contains(&seconds).then_some(seconds)
}

impl Settings {
    /// Keeps what [`Mount::join`](super::Mount::join) needs to know of the request's raiftab.
    pub fn note_raiftab(&self, raiftab: &Raiftab) {
        self.raiftab.store(raiftab.digest().whole, Relaxed);
    }

    /// Takes one option. Returns false for a name that is not RAIF's.
    pub fn parse(
        &mut self,
        request: &impl MountRequest,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<bool> {
        let refuse = |cure: fmt::Arguments<'_>| {
            let (name, equals) = (Escaped(name), if value.is_some() { "=" } else { "" });
            let value = Escaped(value.unwrap_or_default());
            request.explain(format_args!("bad option '{name}{equals}{value}': {cure}"));
            Error::Invalid
        };
        match (name, value) {
            (b"create", None) => self.create = true,
            (b"degraded", None) => self.degraded = true,
            // Always on, but common in fstab lines that were written for ext4.
            (b"acl" | b"user_xattr", None) => {}
            // For mount(8)'s helper, which may not be installed.
            (b"nofallback", None) => {}
            (b"create" | b"degraded", _) => return Err(refuse(format_args!("it takes no value"))),
            (b"balance", Some(b"on")) => self.balance = Some(true),
            (b"balance", Some(b"off")) => self.balance = Some(false),
            (b"balance", _) => return Err(refuse(format_args!("write balance=on or balance=off"))),
            (b"timeout", _) => {
                let seconds = value.and_then(parse_timeout).ok_or_else(|| {
                    refuse(format_args!("write timeout=SECONDS, from 1 to {MAX_TIMEOUT_SECONDS}"))
                })?;
                self.timeout_seconds = Some(seconds);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// These settings, with the rest taken from `base`.
    pub(super) fn over(&self, base: Options, read_only: bool) -> Options {
        Options {
            create: self.create,
            degraded: self.degraded || base.degraded,
            read_only,
            balance: self.balance.unwrap_or(base.balance),
            timeout_seconds: self.timeout_seconds.unwrap_or(base.timeout_seconds),
        }
    }
}

/// Shows each option after a comma, as `/proc/mounts` has them. It leaves out `create`, which
/// describes one moment and is dangerous in an fstab.
pub struct ShownOptions(pub(super) Options);

impl fmt::Display for ShownOptions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let degraded = if self.0.degraded { ",degraded" } else { "" };
        let balance = if self.0.balance { "on" } else { "off" };
        write!(out, "{degraded},balance={balance},timeout={}", self.0.timeout_seconds)
    }
}
