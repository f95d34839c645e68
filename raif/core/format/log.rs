// SPDX-License-Identifier: GPL-2.0

//! The catalog's checkpoints, and the log of the commits that follow each.

use super::codec::{claimed_length, frame, unframe, Reader, Writer, FRAME_HEADER};
use super::gap::Gap;
use super::key::{Key, MAX_VALUE};
use super::page::Pointer;
use crate::error::{Error, Result};
use crate::level::BLOCK_SIZE;
use crate::sys::Vec;

const ROOT_MAGIC: &[u8; 8] = b"RAIFROOT";
const COMMIT_MAGIC: &[u8; 8] = b"RAIFCOMT";

/// No root or log file is read beyond this many bytes.
pub const MAX_FILE_BYTES: u64 = 256 << 20;

/// The bits of the byte that says what a root has.
const HAS_TOP: u8 = 1;
const HAS_GAPS: u8 = 2;

const PUT: u8 = 1;
const DELETE: u8 = 2;
/// An entry with this bit in its kind may be skipped by code that does not know the kind.
const SKIPPABLE: u8 = 0x80;

/// A checkpoint: a whole tree, and where the log takes over.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RootRecord {
    /// Counts the checkpoints, and picks the root file and the log file.
    pub generation: u64,
    /// The sequence number of the first commit after this checkpoint.
    pub sequence: u64,
    /// The volume was closed here, so no commit follows and nothing was in flight.
    pub clean: bool,
    /// The tree's top page, unless it is empty.
    pub top: Option<Pointer>,
    /// The pages that were lost, the newest first.
    pub gaps: Vec<Gap>,
    /// One bit for each page of the tree file, set if this tree or one of its gaps uses it.
    pub used: Vec<u64>,
}

impl RootRecord {
    /// The contents of the root file.
    pub fn encode(&self, seed: u32) -> Result<Vec<u8>> {
        let mut writer = Writer::new(64 + self.used.len() * 8);
        writer.put(self.generation).put(self.sequence).put(self.clean);
        writer.put(self.top.map_or(0, |_| HAS_TOP) | self.gaps.first().map_or(0, |_| HAS_GAPS));
        if let Some(top) = self.top {
            writer.put(top);
        }
        if !self.gaps.is_empty() {
            writer.put(self.gaps.len() as u64);
        }
        for &gap in self.gaps.iter() {
            writer.put(gap);
        }
        for &word in self.used.iter() {
            writer.put(word);
        }
        frame(ROOT_MAGIC, seed, &writer.finish()?)
    }

    /// How long a root says that it is, going by its first block alone.
    pub(crate) fn claimed_length(bytes: &[u8]) -> Option<usize> {
        claimed_length(ROOT_MAGIC, bytes)
    }

    /// Decodes a root file.
    pub fn decode(bytes: &[u8], seed: u32) -> Result<Self> {
        let mut reader = Reader::new(unframe(ROOT_MAGIC, seed, bytes)?);
        let (generation, sequence, clean) = (reader.counter()?, reader.counter()?, reader.get()?);
        let has: u8 = reader.get()?;
        if has & !(HAS_TOP | HAS_GAPS) != 0 {
            return Err(Error::Damaged);
        }
        let top = (has & HAS_TOP != 0).then(|| reader.get()).transpose()?;
        let mut gaps = Vec::new();
        for _ in 0..if has & HAS_GAPS != 0 { reader.counter()? } else { 0 } {
            gaps.push(reader.get()?)?;
        }
        let used = Vec::with_capacity(reader.rest().len() / 8)?;
        let mut root = Self { generation, sequence, clean, top, gaps, used };
        while !reader.rest().is_empty() {
            root.used.push(reader.get()?)?;
        }
        Ok(root)
    }
}

/// Builds one commit of the log.
pub struct CommitWriter(Writer);

impl CommitWriter {
    /// Starts the commit `sequence` of the log that follows checkpoint `generation`.
    pub fn new(generation: u64, sequence: u64) -> Self {
        let mut writer = Writer::new(BLOCK_SIZE);
        writer.put(generation).put(sequence);
        Self(writer)
    }

    /// Adds a key's new value, or its deletion.
    pub fn add(&mut self, key: Key, value: Option<&[u8]>) {
        let kind = if value.is_some() { PUT } else { DELETE };
        let value = value.unwrap_or_default();
        self.0.put(kind).put((Key::SIZE + value.len()) as u16).put(key).bytes(value);
    }

    /// The encoded commit.
    pub fn finish(mut self, seed: u32) -> Result<Vec<u8>> {
        frame(COMMIT_MAGIC, seed, &self.0.finish()?)
    }
}

/// A commit whose checksum has been checked.
pub struct Commit<'a> {
    /// The checkpoint that it follows.
    pub generation: u64,
    /// Its number. The commits of one mount are numbered without a gap.
    pub sequence: u64,
    /// The bytes that it takes in the log. Each commit starts on a block of its own, so that a torn
    /// write cannot hurt the one before.
    pub footprint: usize,
    entries: &'a [u8],
}

/// What the first block of a commit says, before the checksum of the whole has been checked.
pub struct CommitHeader {
    /// See [`Commit::generation`].
    pub generation: u64,
    /// See [`Commit::sequence`].
    pub sequence: u64,
    /// The bytes of the commit, without its padding.
    pub length: usize,
}

impl CommitHeader {
    /// Decodes the header that `bytes` start with, if they do.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let length = claimed_length(COMMIT_MAGIC, bytes)?;
        let mut reader = Reader::new(bytes.get(FRAME_HEADER..)?);
        Some(Self { generation: reader.get().ok()?, sequence: reader.get().ok()?, length })
    }
}

impl<'a> Commit<'a> {
    /// Decodes the commit that `bytes` start with.
    pub fn decode(bytes: &'a [u8], seed: u32) -> Result<Self> {
        let payload = unframe(COMMIT_MAGIC, seed, bytes)?;
        let mut reader = Reader::new(payload);
        Ok(Self {
            generation: reader.counter()?,
            sequence: reader.counter()?,
            footprint: (FRAME_HEADER + payload.len()).next_multiple_of(BLOCK_SIZE),
            entries: reader.rest(),
        })
    }

    /// Calls `visit` with each key and its new value, or `None` if it was deleted.
    pub fn replay(&self, mut visit: impl FnMut(Key, Option<&[u8]>) -> Result) -> Result {
        let mut reader = Reader::new(self.entries);
        while !reader.rest().is_empty() {
            let (kind, length): (u8, u16) = (reader.get()?, reader.get()?);
            let mut entry = Reader::new(reader.bytes(length.into())?);
            match kind {
                PUT if usize::from(length) <= Key::SIZE + MAX_VALUE => {
                    visit(entry.get()?, Some(entry.rest()))?;
                }
                DELETE => visit(entry.get()?, None)?,
                _ if kind & SKIPPABLE != 0 => {}
                _ => return Err(Error::Damaged),
            }
        }
        Ok(())
    }
}
