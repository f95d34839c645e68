// SPDX-License-Identifier: GPL-2.0

//! Checksums and parity, giving the same bytes as the kernel's routines.
//!
//! The slices of one call are whole blocks of a [`Buffer`](super::Buffer), all of one length.

use crate::error::{Checked, Error, Result};

/// Continues the CRC-32C `crc` over `bytes`. The CRC of nothing is 0, and that of `123456789` is
/// 0xe3069283.
pub fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    crc32c::crc32c_append(crc, bytes)
}

/// XORs each of `sources` into `target`.
pub fn xor(target: &mut [u8], sources: &[&[u8]]) -> Result {
    for source in sources {
        if source.len() != target.len() {
            return Err(Error::Invalid);
        }
        target.iter_mut().zip(*source).for_each(|(target, source)| *target ^= source);
    }
    Ok(())
}

/// Multiplies by the generator of RAID 6's field, GF(256) modulo 0x11d.
fn double(value: u8) -> u8 {
    (value << 1) ^ if value & 0x80 == 0 { 0 } else { 0x1d }
}

fn multiply(left: u8, right: u8) -> u8 {
    (0..8).rev().fold(0, |sum, bit| double(sum) ^ if (right >> bit) & 1 == 1 { left } else { 0 })
}

fn power_of_two(exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| double(power))
}

/// A table that divides by `divisor`.
fn division_by(divisor: u8) -> impl Fn(u8) -> u8 {
    let inverse = (1..=255).find(|&guess| multiply(guess, divisor) == 1).unwrap_or(0);
    let table: [u8; 256] = core::array::from_fn(|value| multiply(value as u8, inverse));
    move |value| table.get(usize::from(value)).copied().unwrap_or(0)
}

/// Sets the last two of `columns` to RAID 6's P and Q of the others. There are at least four.
pub fn syndromes(columns: &mut [&mut [u8]]) -> Result {
    let [data @ .., p, q] = columns else { return Err(Error::Invalid) };
    p.fill(0);
    q.fill(0);
    for column in data.iter().rev() {
        xor(p, &[column])?;
        q.iter_mut().zip(column.iter()).for_each(|(q, byte)| *q = double(*q) ^ byte);
    }
    Ok(())
}

/// Rebuilds the columns `first` and `second` of a RAID 6 row from the rest. `first` is a data
/// column, and `second` is a later data column or P.
pub fn recover_two(columns: &mut [&mut [u8]], first: usize, second: usize) -> Result {
    let p_index = columns.len().checked_sub(2).ok_or(Error::Invalid)?;
    let stored_p = columns.at(p_index)?.to_vec();
    let stored_q = columns.at(p_index + 1)?.to_vec();
    columns.at_mut(first)?.fill(0);
    columns.at_mut(second)?.fill(0);
    syndromes(columns)?;
    let (mut p_gap, mut q_gap) = (stored_p, stored_q);
    xor(&mut p_gap, &[columns.at(p_index)?])?;
    xor(&mut q_gap, &[columns.at(p_index + 1)?])?;

    let second_weight = if second == p_index { 0 } else { power_of_two(second) };
    let divide = division_by(power_of_two(first) ^ second_weight);
    for ((byte, p), q) in columns.at_mut(first)?.iter_mut().zip(&mut p_gap).zip(&q_gap) {
        *byte = divide(q ^ multiply(*p, second_weight));
        *p ^= *byte;
    }
    columns.at_mut(second)?.put(0, &p_gap)?;
    syndromes(columns)
}
