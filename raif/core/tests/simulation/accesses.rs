// SPDX-License-Identifier: GPL-2.0

//! What the disks are asked to do, in order.

use super::machine::Shared;
use raif_core::format::paths::PIECES;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Read(Range<u64>),
    Write,
    Sync,
}

#[derive(Clone, Debug)]
pub struct Access {
    pub bay: usize,
    pub inode: usize,
    pub action: Action,
}

impl Access {
    pub fn read(&self) -> Option<Range<u64>> {
        match &self.action {
            Action::Read(bytes) => Some(bytes.clone()),
            _ => None,
        }
    }
}

thread_local! {
    static ACCESSES: RefCell<Option<Vec<Access>>> = const { RefCell::new(None) };
}

pub fn note(access: Access) {
    ACCESSES.with_borrow_mut(|all| all.as_mut().map(|all| all.push(access)));
}

pub fn accesses_of(work: impl FnOnce()) -> Vec<Access> {
    ACCESSES.set(Some(Vec::new()));
    work();
    ACCESSES.take().unwrap()
}

/// Only its reads of pieces.
pub fn piece_reads(machine: &Shared, work: impl FnOnce()) -> Vec<Access> {
    let (mut accesses, mut pieces) = (accesses_of(work), BTreeSet::new());
    for (number, bay) in machine.lock().bays.iter().enumerate() {
        pieces.extend(bay.disk.walk(PIECES).into_iter().map(|(_, inode)| (number, inode)));
    }
    accesses.retain(|it| it.read().is_some() && pieces.contains(&(it.bay, it.inode)));
    accesses
}
