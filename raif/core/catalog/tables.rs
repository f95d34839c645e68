// SPDX-License-Identifier: GPL-2.0

//! The tables of the catalog, each with the types of its keys and values.
//! `Documentation/format.md` says how they are stored.

use super::keys::{raw_key, Keys, QueuePlace, QueuedChunk, TableKey};
use super::PartialPiece;
use crate::error::Result;
use crate::format::assessment::Assessment;
use crate::format::event::{DiskRecord, Event, EventTotals};
use crate::format::items::{self, decode_field, encode_field, DeferredOp, Misplaced, StoredEntry};
use crate::format::job::{JobKind, JobRecord};
use crate::format::key::{Key, LaterTable as Later, Table as Stored};
use crate::format::record::{Attributes, BodyId, Content, NodeId};
use crate::format::scrub::ScrubRecord;
use crate::format::strays::StrayRecord;
use crate::format::watermark::Watermark;
use crate::layout::Layout;
use crate::set::BranchId;
use crate::sys::Vec;

/// A table of the catalog.
pub trait Table: Copy + 'static {
    /// The type of its keys.
    type Key: TableKey;
    /// The type of its values, which may borrow from the stored bytes.
    type Value<'a>;
    /// Where several tables are stored in one, the index that all keys of this one have.
    const INDEX: Option<u64> = None;

    /// The number of the stored table that has its items.
    fn stored_in(self) -> u8;
    /// Decodes a value.
    fn decode(bytes: &[u8]) -> Result<Self::Value<'_>>;
    /// Encodes a value.
    fn encode(value: &Self::Value<'_>) -> Result<Vec<u8>>;

    /// All its keys, on every branch.
    fn all(self) -> Keys<Self> {
        let first = Key { table: self.stored_in(), ..Key::default() };
        let is_per_branch =
            first.is_in(&[Stored::Staged, Stored::Missed, Stored::Chores, Stored::Frees]);
        let lane = if is_per_branch { u8::MAX } else { 0 };
        Keys::new(first..=Key { table: first.table, lane, ..Key::LAST })
    }

    /// The keys from `first` to the last, or to the last of its branch.
    fn starting_at(self, first: Self::Key) -> Keys<Self> {
        Keys::new(raw_key(self, first).to_end_of_lane())
    }

    /// The keys from `first` to the last of its node or body.
    fn rest_of(self, first: Self::Key) -> Keys<Self> {
        Keys::new(raw_key(self, first).to_end_of_id())
    }

    /// The keys from `first` to `last`.
    fn between(self, first: Self::Key, last: Self::Key) -> Keys<Self> {
        Keys::new(raw_key(self, first)..=raw_key(self, last))
    }
}

/// A table that follows from no other, and from which none follows. A transaction sets its items
/// directly, and has a method for each change to the others.
pub(crate) trait Independent: Table {}

/// A deferred operation as it is stored. One that cannot be decoded must not stop its queue.
#[derive(Clone, Copy)]
pub(crate) struct StoredOp<'a>(pub(crate) &'a [u8]);

impl<'a> StoredOp<'a> {
    pub(crate) fn decode(self) -> Result<DeferredOp<'a>> {
        DeferredOp::decode(self.0)
    }
}

macro_rules! tables {
    ($(
        $(#[$doc:meta])*
        $visibility:vis $name:ident in $among:ident::$stored:ident $([$index:literal])?:
            $key:ty => $value:ty, $decode:expr, $encode:expr;
    )*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy)]
        $visibility struct $name;

        impl Table for $name {
            type Key = $key;
            type Value<'a> = $value;
            $(const INDEX: Option<u64> = Some($index);)?

            #[inline]
            fn stored_in(self) -> u8 {
                $among::$stored as u8
            }

            #[inline]
            fn decode(bytes: &[u8]) -> Result<Self::Value<'_>> {
                $decode(bytes)
            }

            #[inline]
            fn encode(value: &Self::Value<'_>) -> Result<Vec<u8>> {
                $encode(value)
            }
        }
    )*};
}

tables! {
    /// The ids that have been given out.
    pub(super) Counters in Stored::Counters[0]: () => items::Counters, decode_field, field;
    /// Present while the stored census may be wrong.
    pub(super) CensusInDoubt in Stored::Counters[1]: () => (), nothing, empty;
    /// The root directory's attributes for as long as its own are lost. They are kept apart, so that
    /// its owner and mode come back with the page, unless they have been set meanwhile.
    pub(super) RootStandIn in Stored::Counters[2]: () => Attributes, Attributes::decode, Attributes::encode;
    /// Each node's attributes.
    pub Nodes in Stored::Nodes[0]: NodeId => Attributes, Attributes::decode, Attributes::encode;
    /// Each regular file's size and body.
    pub Contents in Stored::Nodes[1]: NodeId => Content, Content::decode, Content::encode;
    /// By directory and cookie, each name.
    pub Entries in Stored::Entries: (NodeId, u64) => StoredEntry<'a>, StoredEntry::decode, StoredEntry::encode;
    /// By node and cookie, the directory of each of its names. It follows from the entries.
    pub Links in Stored::Links: (NodeId, u64) => NodeId, decode_field, field;
    /// The fragments of each node's list of extended attributes.
    pub Xattrs in Stored::Xattrs: (NodeId, u64) => &'a [u8], Ok, bytes;
    /// The fragments of each symlink's target.
    pub Targets in Stored::Targets: (NodeId, u64) => &'a [u8], Ok, bytes;
    /// The encoded cells of each body, a chunk at a time.
    pub Chunks in Stored::Chunks: (BodyId, u64) => &'a [u8], Ok, bytes;
    /// The nodes without a name, which go when they are closed. It follows from the attributes.
    pub Orphans in Stored::Orphans: NodeId => (), nothing, empty;
    /// The files whose pieces may hold bytes that their chunks do not know of, and perhaps where.
    pub(crate) WriteIntents in Stored::Untidy:
        NodeId => Option<items::RowsInDoubt>, items::RowsInDoubt::decode, items::RowsInDoubt::encode;
    /// The bodies whose chunks are still to be deleted. It follows from the contents.
    pub Garbage in Stored::Garbage: BodyId => Layout, decode_field, field;
    /// The same items, with how far that has come.
    pub(super) GarbageLeft in Stored::Garbage: BodyId => items::LeftChunks, decode_field, field;
    /// The pieces that each branch is to remove. New entries follow from the contents.
    pub(crate) Frees in Stored::Frees: QueuePlace => BodyId, decode_field, field;
    /// What each branch is to do to its view and its pieces.
    pub(crate) DeferredOps in Stored::Chores: QueuePlace => StoredOp<'a>, stored_op, op_bytes;
    /// How many files have each class of layout. It follows from the contents.
    pub(super) Census in Stored::Census: (u64, u64) => items::Class, decode_field, field;
    /// The settings and progress of each kind of job.
    pub(crate) JobRecords in Stored::Jobs: JobKind => JobRecord, decode_field, field;
    /// The rule that a node, and all below it, is pinned to.
    pub Pins in Stored::Pins: NodeId => &'a [u8], Ok, bytes;
    /// By ring and place, the latest events.
    pub(super) EventRings in Later::Events: (u64, u64) => Event<'a>, Event::decode, Event::encode;
    /// What is known of all events.
    pub(super) EventSummary in Later::Records[0]: () => EventTotals, decode_field, field;
    /// How far the files have been compared with their rules.
    pub(super) AssessmentRecord in Later::Records[1]: () => Assessment, decode_field, field;
    /// What scrubs have covered.
    pub(crate) ScrubCoverage in Later::Records[2]: () => ScrubRecord, ScrubRecord::decode, ScrubRecord::encode;
    /// The directories that the scrub of a subtree is still to list, each from a cookie on.
    pub(crate) ScrubDirectories in Later::ScrubDirectories: NodeId => u64, decode_field, field;
    /// What each branch's disk has done.
    pub(super) DiskRecords in Later::Records[3]: BranchId => DiskRecord, decode_field, field;
    /// It is there once a replacement has been through all nodes, and has listed those that are left.
    pub(crate) ReplacementWalked in Later::Records[4]: () => (), nothing, empty;
    /// How far each blank branch has been marked as missed.
    pub(super) Watermarks in Later::Records[7]: BranchId => Watermark, decode_field, field;
    /// The file of each piece that is being copied to a branch which is no member yet.
    pub(crate) PartialPieces in Later::PartialPieces: PartialPiece => NodeId, decode_field, field;
    /// By body and part, where other disks still have some of its blocks.
    pub(super) FormerPlaces in Later::FormerPlaces: (BodyId, u64) => &'a [u8], Ok, bytes;
    /// By body and branch, the pieces that are not freed yet because former places lie in them.
    pub(super) KeptPieces in Later::KeptPieces: (BodyId, u64) => (), nothing, empty;
    /// What is known of each branch's strays.
    pub(crate) StrayRecords in Later::Strays[0]:
        BranchId => StrayRecord<'a>, StrayRecord::decode, StrayRecord::encode;
    /// By branch and number, the patterns of what is left out there.
    pub(crate) ExcludedPatterns in Later::Exclusions: (u64, u64) => &'a [u8], Ok, bytes;
}

impl Independent for Xattrs {}
impl Independent for Targets {}
impl Independent for WriteIntents {}
impl Independent for Frees {}
impl Independent for DeferredOps {}
impl Independent for JobRecords {}
impl Independent for Pins {}
impl Independent for StrayRecords {}
impl Independent for ExcludedPatterns {}
impl Independent for List {}
impl Independent for ReplacementWalked {}
impl Independent for Watermarks {}
impl Independent for PartialPieces {}
impl Independent for ScrubCoverage {}
impl Independent for ScrubDirectories {}

/// Each branch's chunks with blocks that are not in their piece. They follow from the chunks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChunkQueue {
    /// The blocks are in a stage file.
    Staged,
    /// The branch has missed them.
    Missed,
}

impl ChunkQueue {
    /// Both.
    pub const BOTH: [Self; 2] = [Self::Missed, Self::Staged];
}

impl Table for ChunkQueue {
    type Key = QueuedChunk;
    type Value<'a> = Misplaced;

    fn stored_in(self) -> u8 {
        match self {
            Self::Staged => Stored::Staged as u8,
            Self::Missed => Stored::Missed as u8,
        }
    }

    fn decode(bytes: &[u8]) -> Result<Misplaced> {
        decode_field(bytes)
    }

    fn encode(value: &Misplaced) -> Result<Vec<u8>> {
        field(value)
    }
}

/// A list of nodes. They are mostly empty, and then cost nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum List {
    /// The file, or all below the directory, may have come under another rule.
    Moving,
    /// The keys of [`Pins`].
    Pinned,
    /// The file had a bad block, so all its blocks are to be checked.
    Suspect,
    /// The file has blocks that no branch can supply.
    Lost,
    /// The file has less protection than its rule asks.
    Underprotected,
    /// That may have changed.
    Unassessed,
    /// The scrub of a subtree is to check it.
    ToScrub,
    /// A replacement has failed on it.
    Uncopied,
}

impl List {
    pub(super) const ALL: [Self; 8] = [
        Self::Moving,
        Self::Pinned,
        Self::Suspect,
        Self::Lost,
        Self::Underprotected,
        Self::Unassessed,
        Self::ToScrub,
        Self::Uncopied,
    ];
}

impl Table for List {
    type Key = NodeId;
    type Value<'a> = ();

    fn stored_in(self) -> u8 {
        match self {
            Self::Moving => Stored::Moves as u8,
            Self::Pinned => Stored::Pins as u8,
            Self::Suspect => Stored::Suspects as u8,
            Self::Lost => Stored::Lost as u8,
            Self::Underprotected => Later::Underprotected as u8,
            Self::Unassessed => Later::Unassessed as u8,
            Self::ToScrub => Later::ToScrub as u8,
            Self::Uncopied => Later::Uncopied as u8,
        }
    }

    fn decode(bytes: &[u8]) -> Result {
        nothing(bytes)
    }

    fn encode(value: &()) -> Result<Vec<u8>> {
        empty(value)
    }
}

fn field(value: &(impl crate::format::codec::Field + Copy)) -> Result<Vec<u8>> {
    encode_field(*value)
}

fn nothing(_: &[u8]) -> Result {
    Ok(())
}

fn empty(_: &()) -> Result<Vec<u8>> {
    Ok(Vec::new())
}

fn bytes(value: &&[u8]) -> Result<Vec<u8>> {
    Vec::from_slice(value)
}

fn stored_op(bytes: &[u8]) -> Result<StoredOp<'_>> {
    Ok(StoredOp(bytes))
}

fn op_bytes(op: &StoredOp<'_>) -> Result<Vec<u8>> {
    Vec::from_slice(op.0)
}
