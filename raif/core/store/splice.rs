// SPDX-License-Identifier: GPL-2.0

//! Puts a page, a root or a commit together from copies that are bad in different blocks.

use crate::branch::Salvaged;
use crate::error::Result;
use crate::level::BLOCK_SIZE;
use crate::sys::Vec;
use core::ops::Range;

/// Where copies disagree, only the checksum of the whole can tell which is right. So many mixtures
/// are tried, which is all that three copies of a page allow.
const MIXTURES: usize = 81;

/// The bytes in `range`, which starts on a block, as some choice among `copies` has them that
/// `is_whole` accepts.
pub(super) fn splice(
    copies: &[Salvaged],
    range: Range<usize>,
    is_whole: impl Fn(&[u8]) -> bool,
) -> Result<Option<Vec<u8>>> {
    let end = range.end;
    let blocks = || range.clone().step_by(BLOCK_SIZE).map(|at| (at, BLOCK_SIZE.min(end - at)));
    if blocks().any(|(at, length)| versions(copies, at, length).next().is_none()) {
        return Ok(None);
    }
    let mut bytes = Vec::with_capacity(range.len())?;
    // First each copy as it is, with only its unreadable blocks taken from the others.
    for copy in copies {
        bytes.clear();
        for (at, length) in blocks() {
            let block = copy.block(at, length).or_else(|| versions(copies, at, length).next());
            bytes.extend_from_slice(block.unwrap_or_default())?;
        }
        if is_whole(&bytes) {
            return Ok(Some(bytes));
        }
    }
    for mixture in 0..MIXTURES {
        bytes.clear();
        // Each block takes one digit of the mixture's number.
        let mut digits = mixture;
        for (at, length) in blocks() {
            let count = versions(copies, at, length).count().max(1);
            let block = versions(copies, at, length).nth(digits % count);
            bytes.extend_from_slice(block.unwrap_or_default())?;
            digits /= count;
        }
        if digits > 0 {
            break;
        }
        if is_whole(&bytes) {
            return Ok(Some(bytes));
        }
    }
    Ok(None)
}

/// The same for the frame at `offset`. Given a first block, `length_of` says how long its frame is,
/// if that is one of those wanted.
pub(super) fn splice_frame(
    copies: &[Salvaged],
    offset: usize,
    length_of: impl Fn(&[u8]) -> Option<usize>,
    is_whole: impl Fn(&[u8]) -> bool,
) -> Result<Option<Vec<u8>>> {
    for length in copies.iter().filter_map(|copy| length_of(copy.bytes.get(offset..)?)) {
        let is_it = |bytes: &[u8]| length_of(bytes) == Some(length) && is_whole(bytes);
        if let Some(frame) = splice(copies, offset..offset + length, is_it)? {
            return Ok(Some(frame));
        }
    }
    Ok(None)
}

/// The bytes in `range`, if some copy has each block, and no other has it differently.
pub(super) fn undisputed(copies: &[Salvaged], range: Range<usize>) -> Result<Option<Vec<u8>>> {
    let mut blocks = range.clone().step_by(BLOCK_SIZE);
    let is_disputed = blocks.any(|at| versions(copies, at, BLOCK_SIZE).count() > 1);
    splice(copies, range, |_| !is_disputed)
}

/// The different contents that the copies have for one block.
fn versions(copies: &[Salvaged], at: usize, length: usize) -> impl Iterator<Item = &[u8]> {
    (0..copies.len()).filter_map(move |index| new_version(copies, index, at, length))
}

/// What one copy has for a block, unless an earlier copy has the same.
fn new_version(copies: &[Salvaged], index: usize, at: usize, length: usize) -> Option<&[u8]> {
    let block = copies.get(index)?.block(at, length)?;
    let is_known = copies.get(..index)?.iter().any(|copy| copy.block(at, length) == Some(block));
    (!is_known).then_some(block)
}
