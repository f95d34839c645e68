// SPDX-License-Identifier: GPL-2.0

//! The blocks of a folio as the bits of its word.
//!
//! A bit is set for each block that is dirty and has space reserved, so a small overwrite in a
//! large folio writes only what changed.

use super::Folio;
use crate::level::BLOCK_SIZE;
use core::ops::Range;

/// The block size, for arithmetic on file offsets.
pub(super) const BLOCK: u64 = BLOCK_SIZE as u64;
/// A folio has at most as many blocks as a word has bits.
pub const MAX_FOLIO_SIZE: usize = u64::BITS as usize * BLOCK_SIZE;

#[inline]
pub(super) fn bytes_of(block: u64) -> Range<u64> {
    block.saturating_mul(BLOCK)..block.saturating_add(1).saturating_mul(BLOCK)
}

/// The blocks that hold any of `bytes`.
#[inline]
pub(super) fn covering(bytes: Range<u64>) -> Range<u64> {
    match bytes.is_empty() {
        true => 0..0,
        false => bytes.start / BLOCK..bytes.end.div_ceil(BLOCK),
    }
}

/// The number of the folio's first block.
#[inline]
fn first(folio: &impl Folio) -> u64 {
    folio.bytes().start / BLOCK
}

/// The bits of the folio's blocks that come before the block `end`.
#[inline]
pub(super) fn before(folio: &impl Folio, end: u64) -> u64 {
    match end.min(folio.bytes().end / BLOCK).saturating_sub(first(folio)) {
        count @ 0..64 => (1 << count) - 1,
        _ => u64::MAX,
    }
}

/// The bits of the folio's blocks that hold any of `bytes`.
#[inline]
pub(super) fn mask(folio: &impl Folio, bytes: Range<u64>) -> u64 {
    let blocks = covering(bytes);
    before(folio, blocks.end) & !before(folio, blocks.start)
}

#[inline]
pub(super) fn count(mask: u64) -> u64 {
    mask.count_ones().into()
}

/// The blocks of `mask`, as ascending runs.
pub(super) fn runs(folio: &impl Folio, mut mask: u64) -> impl Iterator<Item = Range<u64>> + '_ {
    core::iter::from_fn(move || {
        let skipped = mask.trailing_zeros();
        let start = first(folio) + u64::from(skipped);
        let end = start + u64::from(mask.checked_shr(skipped)?.trailing_ones());
        mask &= !before(folio, end);
        (start < end).then_some(start..end)
    })
}
