// SPDX-License-Identifier: GPL-2.0

//! The kernel's vectorised checksum and parity routines.

use super::c;
use core::ptr;
use kernel::ffi::c_void;
use kernel::prelude::*;

/// Columns start on a multiple of this, and are as long as one. It meets every routine's needs.
const GRAIN: usize = 4096;
const MAX_COLUMNS: usize = 64;

/// Continues the CRC-32C `crc` over `bytes`. The CRC of nothing is 0.
#[inline]
pub(crate) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    // SAFETY: It only reads the slice.
    !unsafe { c::crc32c(!crc, bytes.as_ptr().cast(), bytes.len()) }
}

/// The addresses of equally long, aligned columns.
struct Row {
    starts: [*mut c_void; MAX_COLUMNS],
    count: usize,
    length: usize,
}

impl Row {
    fn new(length: usize, columns: impl Iterator<Item = *mut [u8]>) -> Result<Self> {
        if length == 0 || length % GRAIN != 0 || u32::try_from(length).is_err() {
            return Err(EINVAL);
        }
        let mut row = Self { starts: [ptr::null_mut(); MAX_COLUMNS], count: 0, length };
        for column in columns {
            if column.len() != length || column.addr() % GRAIN != 0 {
                return Err(EINVAL);
            }
            *row.starts.get_mut(row.count).ok_or(EINVAL)? = column.cast();
            row.count += 1;
        }
        Ok(row)
    }

    fn with_two_parities(columns: &mut [&mut [u8]]) -> Result<Self> {
        let [first, _, _, _, ..] = columns else { return Err(EINVAL) };
        Self::new(first.len(), columns.iter_mut().map(|column| ptr::from_mut(*column)))
    }
}

/// XORs each of `sources` into `target`.
pub(crate) fn xor(target: &mut [u8], sources: &[&[u8]]) -> Result {
    if target.as_ptr().addr() % GRAIN != 0 {
        return Err(EINVAL);
    }
    for sources in sources.chunks(MAX_COLUMNS) {
        let columns = sources.iter().map(|source| ptr::from_ref(*source).cast_mut());
        let mut row = Row::new(target.len(), columns)?;
        let target = target.as_mut_ptr().cast();
        // SAFETY: `Row` checked the lengths and alignment, and only `target` is written.
        unsafe { c::xor_gen(target, row.starts.as_mut_ptr(), row.count as u32, row.length as u32) };
    }
    Ok(())
}

/// Sets the last two of `columns` to RAID 6's P and Q of the others.
pub(crate) fn syndromes(columns: &mut [&mut [u8]]) -> Result {
    let mut row = Row::with_two_parities(columns)?;
    // SAFETY: `Row` checked the count, lengths and alignment, and the columns are exclusive.
    unsafe { c::raid6_gen_syndrome(row.count as i32, row.length, row.starts.as_mut_ptr()) };
    Ok(())
}

/// Rebuilds the data column `first`, and `second`, which is a later data column or P.
pub(crate) fn recover_two(columns: &mut [&mut [u8]], first: usize, second: usize) -> Result {
    let mut row = Row::with_two_parities(columns)?;
    let p = row.count - 2;
    if first >= second || second > p {
        return Err(EINVAL);
    }
    // These routines stand the zero page in for a lost column, so they take a page at most.
    for _ in 0..row.length / GRAIN {
        let (count, starts) = (row.count as i32, row.starts.as_mut_ptr());
        // SAFETY: As in `syndromes`, and the indices were checked above.
        unsafe {
            if second == p {
                c::raid6_recov_datap(count, GRAIN, first as i32, starts);
            } else {
                c::raid6_recov_2data(count, GRAIN, first as i32, second as i32, starts);
            }
        }
        row.starts.iter_mut().for_each(|start| *start = start.wrapping_byte_add(GRAIN));
    }
    Ok(())
}
