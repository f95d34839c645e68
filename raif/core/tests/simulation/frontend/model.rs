// SPDX-License-Identifier: GPL-2.0

//! What files should hold, as plain byte vectors, and what they may hold after a power cut.

use raif_core::level::BLOCK_SIZE;
use raif_core::volume::NodeId;
use std::collections::BTreeMap;
use std::ops::Range;

/// Each state that one file has had.
pub struct History {
    versions: Vec<Vec<u8>>,
    /// The last that is known to be durable.
    durable: usize,
}

impl History {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { versions: vec![bytes], durable: 0 }
    }

    pub fn now(&self) -> &Vec<u8> {
        &self.versions[self.latest()]
    }

    pub fn latest(&self) -> usize {
        self.versions.len() - 1
    }

    pub fn push(&mut self, bytes: Vec<u8>) {
        self.versions.push(bytes);
    }

    pub fn note_sync(&mut self) {
        self.durable = self.latest();
    }

    /// Each block of `found` must be that of a version from `oldest` on, and not before the last sync.
    pub fn assert_allows(&self, found: &[u8], oldest: usize) {
        let versions = &self.versions[self.durable.max(oldest)..];
        let sizes = || versions.iter().map(Vec::len);
        let allowed = sizes().min().unwrap()..=sizes().max().unwrap();
        assert!(allowed.contains(&found.len()), "the size {} is not in {allowed:?}", found.len());
        for (index, block) in found.chunks(BLOCK_SIZE).enumerate() {
            let has_it = |version: &Vec<u8>| {
                let rest = version.get(index * BLOCK_SIZE..).unwrap_or_default();
                let (within, past_end) = block.split_at(block.len().min(rest.len()));
                rest.starts_with(within) && is_zero(past_end)
            };
            assert!(versions.iter().any(has_it), "block {index} is neither old nor new");
        }
    }
}

/// Each name's file, with the oldest version that the file may have under that name.
pub type Names = BTreeMap<&'static str, (NodeId, usize)>;

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

pub fn assert_same(found: &[u8], wanted: &[u8]) {
    assert_eq!(found.len(), wanted.len(), "the size is wrong");
    if found != wanted {
        let first = found.iter().zip(wanted).position(|(found, wanted)| found != wanted);
        panic!("byte {} is wrong", first.unwrap());
    }
}

/// The part of `bytes` that a file of this content has.
pub fn part(content: &[u8], bytes: Range<u64>) -> Range<usize> {
    let within = |offset: u64| offset.min(content.len() as u64) as usize;
    within(bytes.start)..within(bytes.end)
}

pub fn resized(content: &[u8], size: u64) -> Vec<u8> {
    let mut content = content.to_vec();
    content.resize(size as usize, 0);
    content
}

pub fn written(content: &[u8], position: u64, data: &[u8]) -> Vec<u8> {
    let end = if data.is_empty() { 0 } else { position + data.len() as u64 };
    let mut content = resized(content, end.max(content.len() as u64));
    let place = part(&content, position..end.max(position));
    content[place].copy_from_slice(data);
    content
}

pub fn noise(rng: &mut fastrand::Rng, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    rng.fill(&mut bytes);
    bytes
}
