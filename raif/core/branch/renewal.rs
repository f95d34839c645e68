// SPDX-License-Identifier: GPL-2.0

//! Gets one of RAIF's own files away from a sector that stays bad, and keeps such sectors out of
//! the lower file system's free space.
//!
//! A bad sector that is freed is soon used again, perhaps for the lower file system's own metadata,
//! and that would cost the whole branch.

use super::copies::Block;
use super::custody::Custody;
use super::rewrite::Rewriter;
use crate::error::{Error, Result};
use crate::format::paths::{self, BranchFile};
use crate::layout::BLOCK_BYTES;
use crate::lower::Open;
use crate::sys::{self, Vec};
use crate::text::{Escaped, Text};
use core::sync::atomic::Ordering::SeqCst;

/// A longer file is not copied, if its bad blocks can be punched out instead.
const LONGEST_COPY: u64 = 256 << 20;
/// So many new places are tried.
const ATTEMPTS: usize = 3;

impl Custody {
    /// Gives `blocks`, which cannot be written where they lie, new places.
    pub(super) fn renew(&self, which: BranchFile, mut blocks: Vec<Block<'_>>) -> Result {
        let path = which.path()?;
        for _ in 0..ATTEMPTS {
            let file = self.lower.open(path.as_bytes(), Open::Existing)?;
            let punch = |&(offset, _): &Block<'_>| file.punch(offset..offset + BLOCK_BYTES);
            if file.size()? <= LONGEST_COPY || blocks.iter().try_for_each(punch).is_err() {
                match self.replace_with_copy(which, &blocks) {
                    Ok(()) => return Ok(()),
                    Err(Error::Io) if self.is_alive() => continue,
                    // There may be no room for a copy.
                    Err(error) => blocks.iter().try_for_each(punch).or(Err(error))?,
                }
            }
            blocks = Rewriter::open(self, which, path.as_bytes())?.write(&blocks)?;
            if blocks.is_empty() {
                return Ok(());
            }
        }
        Err(Error::Io)
    }

    /// What cannot be read of the file becomes zeros, which its checksums will not pass. The file's
    /// next sync makes the change durable.
    fn replace_with_copy(&self, which: BranchFile, blocks: &[Block<'_>]) -> Result {
        let (path, new) = (which.path()?, which.path_of_renewal()?);
        let (path, new) = (path.as_bytes(), new.as_bytes());
        let fill = || {
            self.lower.open(new, Open::Create)?.set_size(0)?;
            let mut copy = Rewriter::open(self, which, new)?;
            copy.copy(&*self.lower.open(path, Open::Existing)?)?;
            copy.write(blocks)?.is_empty().then_some(()).ok_or(Error::Io)
        };
        if let Err(error) = fill() {
            if error == Error::Io {
                self.quarantine(new);
            }
            return self.lower.remove_file(new).and(Err(error));
        }
        self.quarantine(path);
        self.lower.rename_over(new, path)?;
        self.renewals.fetch_add(1, SeqCst);
        Ok(())
    }

    /// Comes before a piece is removed. If it has bad sectors, only those stay on the disk.
    pub(super) fn retire(&self, which: BranchFile) -> Result {
        let (stuck, path) = (self.defects.stuck_in(which)?, which.path()?);
        if stuck.is_empty() {
            return Ok(());
        }
        let (file, mut from) = (self.lower.open(path.as_bytes(), Open::Existing)?, 0);
        let end = file.size()?.next_multiple_of(BLOCK_BYTES);
        for offset in stuck.iter().copied().chain([end]) {
            if from < offset {
                file.punch(from..offset)?;
            }
            from = offset + BLOCK_BYTES;
        }
        self.quarantine(path.as_bytes());
        Ok(())
    }

    /// Gives a file one more name, so that its sectors are never freed. A branch can do without.
    fn quarantine(&self, path: &[u8]) {
        let _ = self.lower.make_directory(paths::QUARANTINE, 0o700);
        let name =
            Text::format(format_args!("{}/{:016x}", Escaped(paths::QUARANTINE), sys::random()));
        let _ = name.and_then(|name| self.lower.link(path, name.as_bytes()));
    }
}
