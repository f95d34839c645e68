// SPDX-License-Identifier: GPL-2.0

//! Memory that direct I/O can use.

use super::huge::{Slot, SLOT_BYTES};
use super::memory::may_allocate;
use super::mode::is_server;
use super::pool::lock;
use crate::error::{Error, Result};
use crate::level::BLOCK_SIZE;
use core::ops::{Deref, DerefMut, Range, RangeInclusive};
use std::sync::Mutex;
use std::vec::Vec;

/// Buffers of up to 2^8 blocks are recycled.
const ORDERS: usize = 9;
const MOST_SPARE_BYTES: usize = 24 << 20;
/// Buffers of these lengths lie on huge pages, while there are any.
const LARGE: RangeInclusive<usize> = SLOT_BYTES / 8..=SLOT_BYTES;

/// Allocations that are not in use. A fresh one costs a page fault for each of its pages.
struct Spares {
    by_order: [Vec<Vec<u8>>; ORDERS],
    bytes: usize,
}

static SPARES: Mutex<Spares> = Mutex::new(Spares::new());

fn order_of(length: usize) -> usize {
    (length / BLOCK_SIZE).next_power_of_two().trailing_zeros() as usize
}

impl Spares {
    const fn new() -> Self {
        Self { by_order: [const { Vec::new() }; ORDERS], bytes: 0 }
    }

    fn take(&mut self, order: usize) -> Option<Vec<u8>> {
        self.by_order.get_mut(order)?.pop().inspect(|memory| self.bytes -= memory.len())
    }

    /// Takes `memory` away if there is room for it.
    fn keep(&mut self, order: usize, memory: &mut Vec<u8>) {
        let fits = self.bytes + memory.len() <= MOST_SPARE_BYTES;
        if let Some(spares) = self.by_order.get_mut(order).filter(|_| fits) {
            self.bytes += memory.len();
            spares.push(core::mem::take(memory));
        }
    }
}

/// Memory with `length` bytes after its first block boundary.
fn allocate(length: usize, filler: u8) -> Result<Vec<u8>> {
    let mut memory = Vec::<u8>::new();
    memory.try_reserve_exact(length.saturating_add(BLOCK_SIZE)).map_err(|_| Error::NoMemory)?;
    memory.resize(padding(&memory) + length, filler);
    Ok(memory)
}

fn padding(memory: &[u8]) -> usize {
    memory.as_ptr().addr().wrapping_neg() % BLOCK_SIZE
}

/// Whole blocks of private memory for I/O to a branch. It starts on a multiple of the block size.
pub struct Buffer {
    memory: Memory,
    used: Range<usize>,
}

enum Memory {
    Heap(Vec<u8>),
    Huge(Slot),
}

impl Buffer {
    /// A buffer of `blocks` blocks, at least one. The module and the server recycle buffers, so the
    /// bytes are arbitrary; elsewhere they are a pattern that shows up if one is used unset.
    pub fn new(blocks: usize) -> Result<Self> {
        let length = blocks.max(1).checked_mul(BLOCK_SIZE).ok_or(Error::NoMemory)?;
        may_allocate()?;
        if let Some(slot) = (is_server() && LARGE.contains(&length)).then(Slot::take).flatten() {
            return Ok(Self { memory: Memory::Huge(slot), used: 0..length });
        }
        let memory = match order_of(length) {
            _ if !is_server() => allocate(length, 0xa5)?,
            ORDERS.. => allocate(length, 0)?,
            order => {
                let spare = lock(&SPARES).take(order);
                spare.map_or_else(|| allocate(BLOCK_SIZE << order, 0), Ok)?
            }
        };
        let start = padding(&memory);
        Ok(Self { memory: Memory::Heap(memory), used: start..start + length })
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let (Memory::Heap(memory), order) = (&mut self.memory, order_of(self.used.len())) else {
            return;
        };
        // One from before the switch may be shorter than its order.
        if is_server() && memory.len() - self.used.start == BLOCK_SIZE << order {
            lock(&SPARES).keep(order, memory);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let memory: &[u8] = match &self.memory {
            Memory::Heap(memory) => memory,
            Memory::Huge(slot) => slot.0,
        };
        memory.get(self.used.clone()).unwrap_or_default()
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let memory: &mut [u8] = match &mut self.memory {
            Memory::Heap(memory) => memory,
            Memory::Huge(slot) => slot.0,
        };
        memory.get_mut(self.used.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_so_many_bytes_are_kept() -> Result {
        let mut spares = Spares::new();
        for _ in 0..2 * MOST_SPARE_BYTES / (BLOCK_SIZE << 8) {
            spares.keep(8, &mut allocate(BLOCK_SIZE << 8, 0)?);
        }
        assert!(spares.take(7).is_none());
        let kept: usize = core::iter::from_fn(|| spares.take(8)).map(|memory| memory.len()).sum();
        assert!((MOST_SPARE_BYTES / 2..=MOST_SPARE_BYTES).contains(&kept));
        assert_eq!(spares.bytes, 0);
        Ok(())
    }
}
