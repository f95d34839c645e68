// SPDX-License-Identifier: GPL-2.0

//! The NH hash of a block, in the 64-bit form that VMAC uses.
//!
//! It is universal: two blocks that were not made to fit its key collide only by chance, whatever
//! their structure. The kernel's XXH64 and CRC-64 both take more instructions.

use crate::level::BLOCK_SIZE;

const WORDS: usize = BLOCK_SIZE / 8;
/// So many sums run side by side, each in its own registers.
const LANES: usize = 4;

/// The `index`th number that SplitMix64 gives for the seed 0.
const fn split_mix(index: usize) -> u64 {
    let mut value = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

// An index that is out of bounds here would stop the compiler.
#[allow(clippy::indexing_slicing)]
static KEY: [u64; WORDS] = {
    let (mut key, mut index) = ([0; WORDS], 0);
    while index < WORDS {
        key[index] = split_mix(index);
        index += 1;
    }
    key
};

/// Odd, so that the top of a product with it depends on every bit of the sum.
const FOLD: u128 = ((split_mix(WORDS + 1) as u128) << 64) | split_mix(WORDS) as u128 | 1;

/// The hash of one whole block.
// Inlined, it would have to share the registers.
#[inline(never)]
pub(super) fn hash(block: &[u8]) -> u32 {
    let mut sums = [0u128; LANES];
    for (bytes, keys) in block.chunks_exact(LANES * 16).zip(KEY.chunks_exact(LANES * 2)) {
        let factor = |index: usize| {
            let word = bytes.get(index * 8..).and_then(<[u8]>::first_chunk).copied();
            let word = u64::from_le_bytes(word.unwrap_or_default());
            u128::from(word.wrapping_add(keys.get(index).copied().unwrap_or(0)))
        };
        for (lane, sum) in sums.iter_mut().enumerate() {
            *sum = sum.wrapping_add(factor(2 * lane).wrapping_mul(factor(2 * lane + 1)));
        }
    }
    (sums.into_iter().fold(0, u128::wrapping_add).wrapping_mul(FOLD) >> 96) as u32
}
