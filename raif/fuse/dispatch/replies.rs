// SPDX-License-Identifier: GPL-2.0

//! Turns the outcome of a call into a reply to the kernel.

use crate::calls::file;
use crate::errno::{for_kernel, Errno, Result, ERANGE};
use crate::inode::{Inode, Stat, LONG_LIFE};
use fuser::{FileHandle, OpenFlags, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyXattr};
use std::sync::Arc;

/// Sends the result of a call with `send`, or its error.
macro_rules! answer {
    ($reply:ident, $outcome:expr, |$value:pat_param| $send:expr) => {
        match $outcome {
            Ok($value) => $send,
            Err(errno) => $reply.error(for_kernel(errno)),
        }
    };
}

pub(super) fn answer_empty(reply: ReplyEmpty, outcome: Result) {
    answer!(reply, outcome, |()| reply.ok());
}

pub(super) fn answer_entry(reply: ReplyEntry, outcome: Result<Arc<Inode>>) {
    answer!(reply, outcome.map(|inode| inode.stat()), |Stat { attributes, generation, life }| {
        reply.entry_with_ttls(&life, &LONG_LIFE, &attributes, generation)
    });
}

pub(super) fn answer_attributes(reply: ReplyAttr, outcome: Result<Arc<Inode>>) {
    answer!(reply, outcome.map(|it| it.stat()), |stat| reply.attr(&stat.life, &stat.attributes));
}

pub(super) fn answer_created(reply: ReplyCreate, how: OpenFlags, outcome: Result<Arc<Inode>>) {
    let opened = outcome.and_then(|inode| {
        let forget = |_: &Errno| inode.server.inodes.forget(inode.number(), 1);
        Ok((file::open(&inode, how).inspect_err(forget)?, inode))
    });
    answer!(reply, opened, |(treatment, inode)| {
        let (stat, handle) = (inode.stat(), FileHandle(inode.server.new_handle()));
        reply.created(&LONG_LIFE, &stat.attributes, stat.generation, handle, treatment)
    });
}

/// A `room` of 0 asks for the size.
pub(super) fn answer_xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    answer!(reply, outcome, |bytes| match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(for_kernel(ERANGE)),
        _ => reply.data(&bytes),
    });
}
