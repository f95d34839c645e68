// SPDX-License-Identifier: GPL-2.0

//! Parity and checksums against their definitions, computed bit by bit.

use fastrand::Rng;
use raif_core::error::Error;
use raif_core::format::chunk::{self, Cell, Checksum};
use raif_core::sys;

/// Whole blocks, and lengths that end within a vector.
const LENGTHS: [usize; 7] = [1, 15, 33, 191, 4096, 4099, 3 * 4096];

fn noise(rng: &mut Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| rng.u8(..)).collect()
}

/// Multiplies two polynomials, and takes the rest modulo x^8 + x^4 + x^3 + x^2 + 1.
fn times(left: u8, right: u8) -> u8 {
    let terms = (0..8).filter(|bit| (right >> bit) & 1 == 1).map(|bit| u16::from(left) << bit);
    let product = terms.fold(0, |sum, term| sum ^ term);
    let reduce = |rest: u16, bit: u32| rest ^ (((rest >> bit) & 1) * (0x11d << (bit - 8)));
    (8..15).rev().fold(product, reduce) as u8
}

/// Random data columns, followed by their P and Q.
fn row(rng: &mut Rng, data: usize, length: usize) -> Vec<Vec<u8>> {
    let mut columns: Vec<_> = (0..data).map(|_| noise(rng, length)).collect();
    let (mut p, mut q, mut weight) = (vec![0; length], vec![0; length], 1);
    for column in &columns {
        for (index, &byte) in column.iter().enumerate() {
            p[index] ^= byte;
            q[index] ^= times(byte, weight);
        }
        weight = times(weight, 2);
    }
    columns.extend([p, q]);
    columns
}

fn slices(columns: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    columns.iter_mut().map(Vec::as_mut_slice).collect()
}

#[test]
fn p_and_q_are_those_of_raid_6() {
    let mut rng = Rng::with_seed(1);
    for (data, length) in [2, 3, 4, 5, 14, 62].into_iter().flat_map(|it| LENGTHS.map(|to| (it, to)))
    {
        let expected = row(&mut rng, data, length);
        let mut columns = expected.clone();
        columns[data..].fill(vec![0xa5; length]);
        sys::syndromes(&mut slices(&mut columns)).unwrap();
        assert!(columns == expected, "{data} columns of {length}");

        let (mut sum, others) = (expected[0].clone(), &expected[1..data]);
        sys::xor(&mut sum, &Vec::from_iter(others.iter().map(Vec::as_slice))).unwrap();
        assert!(sum == expected[data], "{data} columns of {length}");
    }
}

#[test]
fn any_two_columns_are_recovered() {
    let mut rng = Rng::with_seed(2);
    let narrow = [2, 3, 6].into_iter().flat_map(|data| LENGTHS.map(|length| (data, length)));
    for (data, length) in narrow.chain([(62, 191)]) {
        let expected = row(&mut rng, data, length);
        for (first, second) in (1..=data).flat_map(|second| (0..second).map(move |it| (it, second)))
        {
            let mut columns = expected.clone();
            (columns[first], columns[second]) = (noise(&mut rng, length), noise(&mut rng, length));
            sys::recover_two(&mut slices(&mut columns), first, second).unwrap();
            assert!(columns == expected, "{first} and {second} of {data} columns of {length}");
        }
    }
}

#[test]
fn a_row_that_makes_no_sense_is_refused() {
    let mut columns = row(&mut Rng::with_seed(3), 3, 64);
    for (first, second) in [(1, 1), (2, 1), (0, 4), (0, 9)] {
        assert_eq!(sys::recover_two(&mut slices(&mut columns), first, second), Err(Error::Invalid));
    }
    columns[1].pop();
    assert_eq!(sys::syndromes(&mut slices(&mut columns)), Err(Error::Invalid));
    assert_eq!(sys::recover_two(&mut slices(&mut columns), 0, 2), Err(Error::Invalid));
    assert_eq!(sys::xor(&mut [0; 64], &[&columns[1]]), Err(Error::Invalid));
}

#[test]
fn the_crc_is_castagnolis_at_any_length_and_alignment() {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    let plain = |crc: u32, bytes: &[u8]| {
        !bytes.iter().fold(!crc, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))
    };
    assert_eq!(sys::crc32c(0, b"123456789"), 0xe306_9283);
    let mut rng = Rng::with_seed(4);
    let bytes = noise(&mut rng, 70_000);
    for length in (0..1100).chain(LENGTHS).chain([16384, 65536]) {
        let (crc, part) = (rng.u32(..), &bytes[rng.usize(..64)..][..length]);
        assert_eq!(sys::crc32c(crc, part), plain(crc, part), "{length} bytes");
    }
}

#[test]
fn the_checksum_of_a_block_is_nh() {
    let mut state = 0u64;
    let split_mix = || {
        state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let value = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        value ^ (value >> 31)
    };
    let key: Vec<u64> = std::iter::repeat_with(split_mix).take(514).collect();
    let mut rng = Rng::with_seed(5);
    for block in (0..50).map(|_| noise(&mut rng, 4096)).chain([vec![0xff; 4096]]) {
        let word = |index: usize| u64::from_le_bytes(block[index * 8..][..8].try_into().unwrap());
        let factor = |index| u128::from(word(index).wrapping_add(key[index]));
        let products = (0..256).map(|pair| factor(2 * pair) * factor(2 * pair + 1));
        let fold = (u128::from(key[513]) << 64) | u128::from(key[512]) | 1;
        let expected = (products.fold(0, u128::wrapping_add).wrapping_mul(fold) >> 96) as u32;
        let stored = chunk::encode(&[Cell::checked(&block, Checksum::Nh)]).unwrap().unwrap();
        assert!(stored.windows(4).any(|bytes| bytes == expected.to_le_bytes()));
    }
}
