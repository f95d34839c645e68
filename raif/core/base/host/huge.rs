// SPDX-License-Identifier: GPL-2.0

//! Memory on huge pages, for the server's large buffers.
//!
//! Direct I/O pins each page, and hands the disk a segment for each that does not follow the last.
//! One huge page saves that for hundreds of small ones.

use super::pool::lock;
use memmap2::{Advice, MmapMut};
use std::boxed::Box;
use std::sync::Mutex;
use std::vec::Vec;

pub(super) const SLOT_BYTES: usize = 1 << 20;
const SLOTS: usize = 32;
const HUGE_PAGE: usize = 2 << 20;

/// The slots that are not in use, once they have been mapped. One takes memory from its first use
/// on, so the last to come back goes first.
static FREE: Mutex<Option<Vec<&'static mut [u8]>>> = Mutex::new(None);

fn map_slots() -> Vec<&'static mut [u8]> {
    let Ok(memory) = MmapMut::map_anon(SLOTS * SLOT_BYTES + HUGE_PAGE) else { return Vec::new() };
    // Small pages serve too.
    let _ = memory.advise(Advice::HugePage);
    let memory = &mut Box::leak(Box::new(memory))[..];
    let (_, aligned) = memory.split_at_mut(memory.as_ptr().addr().wrapping_neg() % HUGE_PAGE);
    aligned.chunks_exact_mut(SLOT_BYTES).take(SLOTS).collect()
}

/// [`SLOT_BYTES`] of arbitrary bytes.
pub(super) struct Slot(pub(super) &'static mut [u8]);

impl Slot {
    /// `None` if all are in use.
    pub(super) fn take() -> Option<Self> {
        lock(&FREE).get_or_insert_with(map_slots).pop().map(Self)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&FREE).get_or_insert_default().push(core::mem::take(&mut self.0));
    }
}
