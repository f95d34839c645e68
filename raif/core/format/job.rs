// SPDX-License-Identifier: GPL-2.0

//! What the catalog keeps of the long jobs, so that each goes on after a reboot.

use super::codec::{Field, Reader, Writer};
use super::key::{Key, Table};
use super::record::NodeId;
use crate::error::Result;

/// The kinds of job, the most urgent first. There is one job of each kind at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum JobKind {
    /// Lists all that a new disk lacks, or gives a lost branch's share of each file to a spare.
    Handover = 1,
    /// Writes the blocks that branches lack.
    Rebuild = 2,
    /// Checks the files in which a read met a bad block.
    Repair = 3,
    /// Moves every file off the branches that are leaving.
    Drain = 4,
    /// Moves the files that have come under another rule.
    Move = 5,
    /// Moves every file to the layout that its rule asks for.
    Apply = 6,
    /// Moves files from full branches to emptier ones.
    Rebalance = 7,
    /// Looks for files that have gone idle or cold.
    Search = 8,
    /// Checks everything.
    Scrub = 9,
}

impl JobKind {
    /// Every kind, the most urgent first.
    pub const ALL: [Self; 9] = [
        Self::Handover,
        Self::Rebuild,
        Self::Repair,
        Self::Drain,
        Self::Move,
        Self::Apply,
        Self::Rebalance,
        Self::Search,
        Self::Scrub,
    ];

    /// The name that users see and type.
    pub fn name(self) -> &'static str {
        match self {
            Self::Handover => "handover",
            Self::Rebuild => "rebuild",
            Self::Repair => "repair",
            Self::Drain => "drain",
            Self::Move => "move",
            Self::Apply => "apply",
            Self::Rebalance => "rebalance",
            Self::Search => "search",
            Self::Scrub => "scrub",
        }
    }

    /// The key of its [`JobRecord`].
    pub fn key(self) -> Key {
        Table::Jobs.key(self as u64, 0)
    }
}

/// How far a walk over all nodes has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// None is under way.
    #[default]
    Idle,
    /// It is adding up the work.
    Counting,
    /// It is doing the work.
    Working,
}

/// The settings of one kind of job, and the progress of the present or last one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct JobRecord {
    /// It does nothing until it is resumed.
    pub paused: bool,
    /// The most bytes a second, or 0 for no limit.
    pub rate: u64,
    /// How far it has come.
    pub phase: Phase,
    /// The nodes below this one are done.
    pub node: NodeId,
    /// So are this one's rows below this.
    pub row: u64,
    /// The work in all, in a unit that depends on the kind.
    pub total: u64,
    /// The work that is done.
    pub done: u64,
    /// The bytes that were checked or written.
    pub bytes: u64,
    /// The files that were dealt with.
    pub files: u64,
    /// The files that could not be.
    pub failures: u64,
    /// When the last one ended, in seconds since 1970, or 0.
    pub ended: i64,
}

impl JobRecord {
    /// Whether the job is at work on this node.
    pub(crate) fn is_at(&self, node: NodeId) -> bool {
        (self.phase, self.node) == (Phase::Working, node)
    }

    pub(crate) fn count_file(&mut self) {
        (self.files, self.done) = (self.files + 1, self.done.saturating_add(1));
    }

    /// Counts blocks that have been copied.
    pub(crate) fn count_blocks(&mut self, blocks: u64) {
        self.bytes += blocks * crate::layout::BLOCK_BYTES;
        self.done = self.done.saturating_add(blocks);
    }

    /// Has the walk come to `node` again.
    pub(crate) fn go_back_to(&mut self, node: NodeId) {
        (self.node, self.row) = (self.node.min(node), 0);
    }
}

impl Field for JobRecord {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            paused: reader.get()?,
            rate: reader.get()?,
            phase: match reader.get::<u8>()? {
                1 => Phase::Counting,
                2 => Phase::Working,
                _ => Phase::Idle,
            },
            node: reader.get()?,
            row: reader.counter()?,
            total: reader.get()?,
            done: reader.get()?,
            bytes: reader.counter()?,
            files: reader.counter()?,
            failures: reader.counter()?,
            ended: reader.get()?,
        })
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.paused).put(self.rate).put(self.phase as u8).put(self.node).put(self.row);
        writer.put(self.total).put(self.done).put(self.bytes).put(self.files).put(self.failures);
        writer.put(self.ended);
    }
}
