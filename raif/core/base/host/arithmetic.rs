// SPDX-License-Identifier: GPL-2.0

//! Checksums and parity, giving the same bytes as the kernel's routines.
//!
//! The slices of one call are whole blocks of a [`Buffer`](super::Buffer), all of one length.
//!
//! The compiler turns the loops over bytes into vector instructions. Every x86-64 has SSE2 and every
//! arm64 has NEON; `multiversion` adds a copy for AVX2, and picks it where the processor has that.

use crate::error::{Error, Result};
use crate::invariant::InBounds;
use crate::level::BLOCK_SIZE;
use core::iter::zip;
use multiversion::multiversion;

/// Continues the CRC-32C `crc` over `bytes`. The CRC of nothing is 0, and that of `123456789` is
/// 0xe3069283.
pub fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    crc32c::crc32c_append(crc, bytes)
}

/// XORs each of `sources` into `target`.
pub fn xor(target: &mut [u8], sources: &[&[u8]]) -> Result {
    if sources.iter().any(|source| source.len() != target.len()) {
        return Err(Error::Invalid);
    }
    for pair in sources.chunks(2) {
        match pair {
            [first, second] => add_two(target, first, second),
            _ => pair.iter().for_each(|only| add(target, only)),
        }
    }
    Ok(())
}

#[multiversion(targets("x86_64+avx2"))]
fn add(target: &mut [u8], source: &[u8]) {
    for (target, source) in zip(target, source) {
        *target ^= source;
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn add_two(target: &mut [u8], first: &[u8], second: &[u8]) {
    for (target, (first, second)) in zip(target, zip(first, second)) {
        *target ^= first ^ second;
    }
}

/// Multiplies by the generator of RAID 6's field, GF(256) modulo 0x11d.
#[inline(always)]
fn double(value: u8) -> u8 {
    (value << 1) ^ (((value as i8) >> 7) as u8 & 0x1d)
}

fn multiply(left: u8, right: u8) -> u8 {
    (0..8).rev().fold(0, |sum, bit| double(sum) ^ if (right >> bit) & 1 == 1 { left } else { 0 })
}

fn power_of_two(exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| double(power))
}

/// The 254th power, since the 255th of any element but zero is 1.
fn inverse(value: u8) -> u8 {
    let step = |power, _| multiply(multiply(power, power), value);
    let half = (0..6).fold(value, step);
    multiply(half, half)
}

/// One step of Horner's rule: takes the column before those that `p` and `q` are of.
#[multiversion(targets("x86_64+avx2"))]
fn absorb(p: &mut [u8], q: &mut [u8], column: &[u8]) {
    for ((p, q), byte) in zip(zip(p, q), column) {
        (*p, *q) = (*p ^ byte, double(*q) ^ byte);
    }
}

/// Sets `target` to the sum of `p` and `q`, each times its factor.
#[multiversion(targets("x86_64+avx2"))]
fn combine(target: &mut [u8], p: &[u8], q: &[u8], factors: [u8; 2]) {
    let mask = |factor: u8, bit: usize| (((factor << bit) as i8) >> 7) as u8;
    let masks: [[u8; 2]; 8] = core::array::from_fn(|bit| factors.map(|factor| mask(factor, bit)));
    for (target, (p, q)) in zip(target, zip(p, q)) {
        let step = |sum, [of_p, of_q]: [u8; 2]| double(sum) ^ (p & of_p) ^ (q & of_q);
        // Written out, since the compiler makes no vectors of a loop with a loop in it.
        let high = step(step(step(step(0, masks[0]), masks[1]), masks[2]), masks[3]);
        *target = step(step(step(step(high, masks[4]), masks[5]), masks[6]), masks[7]);
    }
}

/// The length that all columns of a RAID 6 row have.
fn length_of(columns: &[&mut [u8]]) -> Result<usize> {
    let [first, _, _, ..] = columns else { return Err(Error::Invalid) };
    let is_even = columns.iter().all(|column| column.len() == first.len());
    is_even.then_some(first.len()).ok_or(Error::Invalid)
}

/// Sets the last two of `columns` to RAID 6's P and Q of the others. There are at least four.
pub fn syndromes(columns: &mut [&mut [u8]]) -> Result {
    length_of(columns)?;
    let [data @ .., last, p, q] = columns else { return Err(Error::Invalid) };
    p.copy_from_slice(last);
    q.copy_from_slice(last);
    data.iter().rev().for_each(|column| absorb(p, q, column));
    Ok(())
}

/// Rebuilds the columns `first` and `second` of a RAID 6 row from the rest. `first` is a data
/// column, and `second` is a later data column or P.
pub fn recover_two(columns: &mut [&mut [u8]], first: usize, second: usize) -> Result {
    let (length, p_index) = (length_of(columns)?, columns.len() - 2);
    if first >= second || second > p_index {
        return Err(Error::Invalid);
    }
    let second_weight = if second == p_index { 0 } else { power_of_two(second) };
    let of_q = inverse(power_of_two(first) ^ second_weight);
    let factors = [multiply(second_weight, of_q), of_q];
    columns.at_mut(first)?.fill(0);
    columns.at_mut(second)?.fill(0);
    for start in (0..length).step_by(BLOCK_SIZE) {
        let part = start..length.min(start + BLOCK_SIZE);
        // What the lost columns had added to P and to Q.
        let (mut p, mut q) = ([0; BLOCK_SIZE], [0; BLOCK_SIZE]);
        for column in columns.span(0..p_index)?.iter().rev() {
            absorb(&mut p, &mut q, column.span(part.clone())?);
        }
        add(&mut p, columns.at(p_index)?.span(part.clone())?);
        add(&mut q, columns.at(p_index + 1)?.span(part.clone())?);
        let found = columns.at_mut(first)?.span_mut(part.clone())?;
        combine(found, &p, &q, factors);
        add(&mut p, found);
        columns.at_mut(second)?.put(start, p.span(0..part.len())?)?;
    }
    Ok(())
}
