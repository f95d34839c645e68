// SPDX-License-Identifier: GPL-2.0

//! Uses a volume by paths, as the VFS and its page cache would.

use crate::disk::BLOCK;
use crate::oracle::{Bytes, Object, Reading, Tree};
use raif_core::error::{Error, Result};
use raif_core::format::record::mode;
use raif_core::volume::{Node, NodeId, Source, Volume};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub const XATTR: &[u8] = b"user.note";

pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.iter()
        .rposition(|&byte| byte == b'/')
        .map_or((b"", path), |slash| (&path[..slash], &path[slash + 1..]))
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() {
        return name.to_vec();
    }
    [directory, name].join(&b'/')
}

/// Each symlink has a target of its own, some of them long.
pub fn target_of(serial: u32) -> Vec<u8> {
    format!("{serial}/").repeat(if serial % 2 == 0 { 1 } else { 700 }).into_bytes()
}

pub fn open(volume: &Arc<Volume>, path: &[u8]) -> Result<Node> {
    let mut id = NodeId::ROOT;
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        id = volume.lookup(id, name)?.ok_or(Error::NotFound)?;
    }
    Node::load(volume.clone(), id)
}

struct Dirty<'a> {
    runs: &'a [Range<u64>],
    bytes: &'a Bytes,
}

impl Source for Dirty<'_> {
    fn runs(&self) -> &[Range<u64>] {
        self.runs
    }

    fn copy(&self, block: u64, into: &mut [u8]) {
        into.copy_from_slice(self.bytes.block(block));
    }
}

pub fn write(node: &Node, runs: &[Range<u64>], bytes: &Bytes) -> Result {
    node.write(&Dirty { runs, bytes }, bytes.size)
}

pub fn read(node: &Node) -> Reading {
    let mut bytes = Bytes { size: node.usage().size, ..Bytes::default() };
    let mut seen = vec![false; bytes.size.div_ceil(BLOCK) as usize];
    let outcome = node.read(0..seen.len() as u64, &mut |index, block| {
        assert!(!std::mem::replace(&mut seen[index as usize], true), "block {index} came twice");
        bytes.blocks.extend(block.map(|block| (index, Arc::new(block.try_into().unwrap()))));
    });
    let failed: Vec<u64> =
        (0..).zip(seen).filter(|(_, seen)| !seen).map(|(index, _)| index).collect();
    assert_eq!(outcome.is_ok(), failed.is_empty(), "a read gave {outcome:?} and lacked {failed:?}");
    Reading { bytes, failed }
}

/// Every name, and the bytes of every file.
pub fn read_all(volume: &Arc<Volume>) -> Result<(Tree, BTreeMap<u32, Reading>)> {
    let (mut tree, mut readings, mut links) = (Tree::new(), BTreeMap::new(), BTreeMap::new());
    let mut directories = vec![(Vec::new(), NodeId::ROOT)];
    while let Some((directory, id)) = directories.pop() {
        let mut subdirectories = 0;
        volume.each_entry(id, |entry| {
            let (node, path) =
                (Node::load(volume.clone(), entry.id)?, join(&directory, &entry.name));
            let attributes = node.attributes();
            let serial = attributes.gid;
            match attributes.kind() {
                mode::DIRECTORY => {
                    assert_eq!(node.parent()?, id);
                    directories.push((path.clone(), entry.id));
                    subdirectories += 1;
                }
                mode::SYMLINK => assert_eq!(*node.target()?, *target_of(serial)),
                _ => drop(readings.entry(serial).or_insert_with(|| read(&node))),
            }
            if !attributes.is_directory() {
                *links.entry(serial).or_insert(attributes.links) -= 1;
            }
            let xattr = attributes.has_xattrs.then(|| node.xattr(XATTR)).transpose()?;
            tree.insert(
                path,
                Object {
                    serial,
                    rule: attributes.uid as usize,
                    mode: attributes.mode,
                    xattr: xattr.map(|value| Arc::new(value.to_vec())),
                },
            );
            Ok(())
        })?;
        assert_eq!(volume.node(id)?.attributes().links, 2 + subdirectories);
    }
    assert!(links.values().all(|&surplus| surplus == 0), "link counts are too high: {links:?}");
    Ok((tree, readings))
}
