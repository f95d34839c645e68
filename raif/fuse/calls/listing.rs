// SPDX-License-Identifier: GPL-2.0

//! Listing a directory. An entry's position is its cookie, so it holds while others come and go.

use super::attributes::note_accessed;
use crate::errno::{for_kernel, Errno, Result};
use crate::inode::{file_type, Inode};
use fuser::{FileType, INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use raif_core::frontend;
use raif_core::volume::Entry;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// The positions before this belong to `.` and `..`.
const FIRST_POSITION: u64 = 2;

pub(crate) struct Line<'a> {
    number: INodeNo,
    kind: FileType,
    name: &'a OsStr,
    /// Where the listing goes on after it.
    next: u64,
}

/// A reply of limited size.
pub(crate) trait Page {
    /// False if there is no room.
    fn add(&mut self, directory: &Inode, line: Line<'_>) -> bool;
    fn send(self, outcome: Result);
}

impl Page for ReplyDirectory {
    fn add(&mut self, _: &Inode, Line { number, kind, name, next }: Line<'_>) -> bool {
        !self.add(number, next, kind, name)
    }

    fn send(self, outcome: Result) {
        match outcome {
            Ok(()) => self.ok(),
            Err(errno) => self.error(for_kernel(errno)),
        }
    }
}

impl Page for ReplyDirectoryPlus {
    /// The kernel takes a reference to each entry that has attributes.
    fn add(&mut self, directory: &Inode, Line { number, kind, name, next }: Line<'_>) -> bool {
        let server = &directory.server;
        let found = (next > FIRST_POSITION).then(|| server.inodes.look_up(server, number.0));
        let Some(Ok(inode)) = found else {
            return !self.add_without_attr(number, next, kind, name);
        };
        let stat = inode.stat();
        let is_full = self.add(next, name, &stat.life, &stat.attributes, stat.generation);
        if is_full {
            server.inodes.forget(number.0, 1);
        }
        !is_full
    }

    fn send(self, outcome: Result) {
        match outcome {
            Ok(()) => self.ok(),
            Err(errno) => self.error(for_kernel(errno)),
        }
    }
}

struct Listing<'a, P> {
    directory: &'a Inode,
    page: P,
    position: u64,
}

impl<P: Page> Listing<'_, P> {
    fn add_line(&mut self, number: u64, kind: FileType, name: &[u8], next: u64) -> bool {
        let line = Line { number: INodeNo(number), kind, name: OsStr::from_bytes(name), next };
        let has_room = self.page.add(self.directory, line);
        if has_room {
            self.position = next;
        }
        has_room
    }

    fn fill(&mut self) -> Result {
        let directory = self.directory;
        if self.position == 0 {
            self.add_line(directory.number(), FileType::Directory, b".", 1);
        }
        if self.position == 1 {
            self.add_line(directory.node().parent()?.0, FileType::Directory, b"..", FIRST_POSITION);
        }
        frontend::list(directory, self).map_err(Errno::from)
    }
}

impl<P: Page> frontend::Listing for Listing<'_, P> {
    fn resume_at(&self) -> u64 {
        if self.position <= FIRST_POSITION {
            0
        } else {
            self.position
        }
    }

    fn add(&mut self, entry: &Entry) -> bool {
        let kind = file_type(u16::from(entry.kind) << 12);
        self.add_line(entry.id.0, kind, &entry.name, entry.cookie + 1)
    }

    fn step_past_last(&mut self) {}

    fn finish(&mut self) {}
}

pub(crate) fn list(directory: &Inode, position: u64, page: impl Page) {
    note_accessed(directory);
    let mut listing = Listing { directory, page, position };
    let outcome = listing.fill();
    // After some entries, an error is left for the next request to meet.
    listing.page.send(if listing.position == position { outcome } else { Ok(()) });
}
