// SPDX-License-Identifier: GPL-2.0

//! The workload: random changes and syncs in one directory.

use crate::check::BLOCK;
use crate::journal::{pattern, Change, Name, Operation};
use anyhow::{Context, Result};
use fastrand::Rng;
use rustix::fs::{fadvise, syncfs, Advice};
use std::fs::{self, File};
use std::io::{stdout, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Few enough that each file is changed again and again, and synced bytes are always near.
const SLOTS: usize = 9;
/// A file that has passed this size is cut short before it grows again.
const LARGE: usize = 96 << 10;

struct Workload<'a> {
    directory: &'a Path,
    journal: File,
    random: Rng,
}

pub fn work(directory: &Path, journal: &Path, seed: u64) -> Result<()> {
    let journal = File::create(journal)?;
    let mut workload = Workload { directory, journal, random: Rng::with_seed(seed) };
    loop {
        workload.step().with_context(|| format!("an operation failed in {directory:?}"))?;
        stdout().write_all(b".\n")?;
    }
}

impl Workload<'_> {
    fn step(&mut self) -> Result<()> {
        let slot = self.random.usize(..SLOTS);
        let name = Name::published(slot);
        if !self.path(name).try_exists()? {
            return self.create(name);
        }
        let file = File::options().write(true).open(self.path(name))?;
        let size = file.metadata()?.len() as usize;
        match self.random.u32(..100) {
            0..34 => {
                let offset = self.amount_below(size + 1);
                self.write(name, &file, offset)
            }
            34..54 if size < LARGE => self.write(name, &file, size),
            54..57 if size < LARGE => {
                let gap = self.length();
                self.write(name, &file, size + gap)
            }
            34..60 => {
                let size = self.amount_below(size.min(LARGE) + 4 * BLOCK);
                self.note(Operation::Change(name, Change::Resize(size)))?;
                Ok(file.set_len(size as u64)?)
            }
            60..68 => self.replace(slot),
            68..72 => self.delete(name),
            // This starts writeback and promises nothing, so that unsynced writes are in flight.
            72..84 => Ok(fadvise(&file, 0, None, Advice::DontNeed)?),
            84..96 => self.sync(name, &file),
            96..99 => {
                File::open(self.directory)?.sync_all()?;
                self.note(Operation::SyncedDirectory)
            }
            _ => {
                syncfs(&file)?;
                self.note(Operation::SyncedAll)
            }
        }
    }

    fn path(&self, name: Name) -> PathBuf {
        self.directory.join(name.to_string())
    }

    fn note(&mut self, operation: Operation) -> Result<()> {
        Ok(self.journal.write_all(format!("{operation}\n").as_bytes())?)
    }

    /// Half of the time a whole number of blocks.
    fn amount_below(&mut self, limit: usize) -> usize {
        let amount = self.random.usize(..limit);
        amount - if self.random.bool() { amount % BLOCK } else { 0 }
    }

    /// From a byte to several stripes.
    fn length(&mut self) -> usize {
        let limit = 1 << self.random.u32(10..=16);
        self.amount_below(limit).max(1)
    }

    fn write(&mut self, name: Name, file: &File, offset: usize) -> Result<()> {
        let (length, seed) = (self.length(), self.random.u64(..));
        self.note(Operation::Change(name, Change::Write { offset, length, seed }))?;
        Ok(file.write_all_at(&pattern(seed, length), offset as u64)?)
    }

    fn sync(&mut self, name: Name, file: &File) -> Result<()> {
        if self.random.bool() {
            file.sync_all()?;
        } else {
            file.sync_data()?;
        }
        self.note(Operation::SyncedFile(name))
    }

    fn create(&mut self, name: Name) -> Result<()> {
        self.note(Operation::Create(name))?;
        let file = File::create_new(self.path(name))?;
        self.write(name, &file, 0)?;
        if self.random.u32(..4) == 0 {
            self.sync(name, &file)?;
        }
        Ok(())
    }

    fn delete(&mut self, name: Name) -> Result<()> {
        self.note(Operation::Delete(name))?;
        Ok(fs::remove_file(self.path(name))?)
    }

    fn replace(&mut self, slot: usize) -> Result<()> {
        let draft = Name::draft(slot);
        if self.path(draft).try_exists()? {
            self.delete(draft)?;
        }
        self.create(draft)?;
        self.note(Operation::Publish(slot))?;
        Ok(fs::rename(self.path(draft), self.path(Name::published(slot)))?)
    }
}
