// SPDX-License-Identifier: GPL-2.0

//! The typed keys of the tables, and ranges of them. Only this file knows how they are stored.

use super::Table;
use crate::error::{Error, Result};
use crate::format::job::JobKind;
use crate::format::key::Key;
use crate::format::record::{BodyId, NodeId};
use crate::set::BranchId;
use core::ops::RangeInclusive;

/// A key's branch, id and index, as the store has them.
type Parts = (u8, u64, u64);

/// The key of some table.
pub trait TableKey: Copy {
    /// What is stored of it.
    fn to_parts(self) -> Parts;
    /// The key that is stored like this.
    fn from_parts(parts: Parts) -> Result<Self>;
}

/// One chunk in one branch's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueuedChunk {
    /// Whose queue it is.
    pub branch: BranchId,
    /// The chunk's body.
    pub body: BodyId,
    /// Its number there.
    pub chunk: u64,
}

impl QueuedChunk {
    /// The start of a branch's queue.
    pub(crate) fn first_on(branch: BranchId) -> Self {
        Self { branch, body: BodyId(0), chunk: 0 }
    }

    pub(crate) fn next(self) -> Option<Self> {
        successor(self)
    }
}

/// A place in one branch's queue of deferred operations or of pieces to free.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueuePlace {
    /// Whose queue it is.
    pub branch: BranchId,
    /// The order of arrival, or a number below every ticket for an entry that has been moved.
    pub ticket: u64,
    /// Tells apart those with one ticket.
    pub index: u64,
}

impl QueuePlace {
    pub(crate) fn new(branch: BranchId, ticket: u64) -> Self {
        Self { branch, ticket, index: 0 }
    }

    pub(crate) fn next(self) -> Option<Self> {
        successor(self)
    }
}

/// The next key on the same branch.
fn successor<K: TableKey>(key: K) -> Option<K> {
    let (lane, id, index) = key.to_parts();
    let (index, carry) = index.overflowing_add(1);
    K::from_parts((lane, id.checked_add(carry.into())?, index)).ok()
}

macro_rules! table_keys {
    ($($type:ty: |$key:pat_param| $parts:expr, |$stored:pat_param| $typed:expr;)*) => {$(
        impl TableKey for $type {
            #[inline]
            fn to_parts(self) -> Parts {
                let $key = self;
                $parts
            }

            #[inline]
            fn from_parts($stored: Parts) -> Result<Self> {
                Ok($typed)
            }
        }
    )*};
}

table_keys! {
    (): |()| (0, 0, 0), |_| ();
    NodeId: |node| (0, node.0, 0), |(_, id, _)| NodeId(id);
    BodyId: |body| (0, body.0, 0), |(_, id, _)| BodyId(id);
    BranchId: |branch| (0, branch.number().into(), 0),
        |(_, id, _)| BranchId::new(u8::try_from(id).map_err(|_| Error::Damaged)?)?;
    (u64, u64): |(id, index)| (0, id, index), |(_, id, index)| (id, index);
    (NodeId, u64): |(node, index)| (0, node.0, index), |(_, id, index)| (NodeId(id), index);
    (BodyId, u64): |(body, index)| (0, body.0, index), |(_, id, index)| (BodyId(id), index);
    JobKind: |kind| (0, kind as u64, 0),
        |(_, id, _)| JobKind::ALL.into_iter().find(|&it| it as u64 == id).ok_or(Error::Damaged)?;
    QueuedChunk: |it| (it.branch.number(), it.body.0, it.chunk),
        |(lane, id, chunk)| QueuedChunk { branch: BranchId::new(lane)?, body: BodyId(id), chunk };
    super::PartialPiece: |it| (0, it.body.0, it.branch.number().into()),
        |(_, body, number)| Self { body: BodyId(body), branch: BranchId::from_parts((0, number, 0))? };
    QueuePlace: |it| (it.branch.number(), it.ticket, it.index),
        |(lane, ticket, index)| QueuePlace { branch: BranchId::new(lane)?, ticket, index };
}

#[inline]
pub(super) fn raw_key<T: Table>(table: T, key: T::Key) -> Key {
    let (lane, id, index) = key.to_parts();
    Key { table: table.stored_in(), lane, id, index: T::INDEX.unwrap_or(index) }
}

/// Gives `None` for the key of another table that is stored in the same one.
#[inline]
pub(super) fn typed_key<T: Table>(key: Key) -> Result<Option<T::Key>> {
    let is_own = T::INDEX.is_none_or(|index| index == key.index);
    is_own.then(|| T::Key::from_parts((key.lane, key.id, key.index))).transpose()
}

/// Some consecutive keys of the table `T`.
#[derive(Clone)]
pub struct Keys<T> {
    pub(super) raw: RangeInclusive<Key>,
    _table: core::marker::PhantomData<T>,
}

impl<T> Keys<T> {
    pub(super) fn new(raw: RangeInclusive<Key>) -> Self {
        Self { raw, _table: core::marker::PhantomData }
    }
}
