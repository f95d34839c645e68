// SPDX-License-Identifier: GPL-2.0

//! The core's surroundings in the kernel. `core/base/host` has the same names, and describes them.

// The core need not use all that the two have in common.
#![allow(dead_code, unused_imports)]

mod bugs;
mod map;
mod memory;
mod threads;

pub(crate) use crate::vfs::arithmetic::crc32c;
pub(crate) use crate::vfs::world::{monotonic_nanos, random, spare_memory};
pub(crate) use bugs::{set_bug_mark, take_bug_mark};
pub(crate) use map::Map;
pub(crate) use memory::{share, Arc, Buffer, IntoIter, Room, Vec};
pub(crate) use threads::{
    mutex, sleep, spawn, with_stack, Guard, Lane, Mutex, Signal, Task, Thread, Ticket,
};

use crate::error::Result;
use crate::lower::Time;
use crate::text::Text;
use crate::vfs::{arithmetic, world};
use core::fmt;
use kernel::{pr_err, pr_info, pr_warn};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Severity {
    Error,
    Warning,
    Info,
}

pub(crate) fn log(severity: Severity, line: fmt::Arguments<'_>) {
    // printk would format it with interrupts off, and some values take a lock to show themselves.
    let text = Text::format(line);
    let line = text.as_ref().map_or("a message was lost: out of memory", Text::as_str);
    match severity {
        Severity::Error => pr_err!("{}\n", line),
        Severity::Warning => pr_warn!("{}\n", line),
        Severity::Info => pr_info!("{}\n", line),
    }
}

pub(crate) fn wall_time() -> Time {
    world::wall_time().into()
}

pub(crate) fn xor(target: &mut [u8], sources: &[&[u8]]) -> Result {
    Ok(arithmetic::xor(target, sources)?)
}

pub(crate) fn syndromes(columns: &mut [&mut [u8]]) -> Result {
    Ok(arithmetic::syndromes(columns)?)
}

pub(crate) fn recover_two(columns: &mut [&mut [u8]], first: usize, second: usize) -> Result {
    Ok(arithmetic::recover_two(columns, first, second)?)
}
