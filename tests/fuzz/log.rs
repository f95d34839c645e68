// SPDX-License-Identifier: GPL-2.0

//! Any bytes are refused, or are a checkpoint or commit that means the same when written again.

#![no_main]

use raif_core::error::Result;
use raif_core::format::codec::frame;
use raif_core::format::key::{Key, MAX_VALUE};
use raif_core::format::log::{Commit, CommitWriter, RootRecord};
use raif_core::level::BLOCK_SIZE;

const SEED: u32 = 7;

fn check_root(bytes: &[u8]) {
    if let Ok(root) = RootRecord::decode(bytes, SEED) {
        assert_eq!(RootRecord::decode(&root.encode(SEED).unwrap(), SEED), Ok(root));
    }
}

fn changes(commit: &Commit<'_>) -> Result<Vec<(Key, Option<Vec<u8>>)>> {
    let mut changes = Vec::new();
    commit.replay(|key, value| {
        assert!(value.is_none_or(|value| value.len() <= MAX_VALUE));
        changes.push((key, value.map(<[u8]>::to_vec)));
        Ok(())
    })?;
    Ok(changes)
}

fn check_commit(bytes: &[u8]) {
    let Ok(commit) = Commit::decode(bytes, SEED) else { return };
    // Recovery steps through a log by this much.
    assert!(commit.footprint > 0 && commit.footprint % BLOCK_SIZE == 0);
    let Ok(found) = changes(&commit) else { return };
    let mut writer = CommitWriter::new(commit.generation, commit.sequence);
    for (key, value) in &found {
        writer.add(*key, value.as_deref());
    }
    let encoded = writer.finish(SEED).unwrap();
    assert_eq!(changes(&Commit::decode(&encoded, SEED).unwrap()), Ok(found));
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check_root(bytes);
    check_commit(bytes);
    // The fuzzer cannot guess a checksum, but whoever forges a log can compute one.
    check_root(&frame(b"RAIFROOT", SEED, bytes).unwrap());
    check_commit(&frame(b"RAIFCOMT", SEED, bytes).unwrap());
});
