// SPDX-License-Identifier: GPL-2.0

//! Finds the catalog's pages on a simulated disk, and spoils them.

use crate::machine::Shared;
use raif_core::format::key::Key;
use raif_core::format::label::{Label, LABEL_SIZE};
use raif_core::format::log::RootRecord;
use raif_core::format::page::{Page, Pointer, PAGE_SIZE};
use raif_core::sys::{crc32c, Buffer};

const TREE: &[u8] = b".raif/tree";
const NOISE: [u8; PAGE_SIZE] = [0x5a; PAGE_SIZE];

pub fn contents(machine: &Shared, bay: usize, path: &[u8]) -> Vec<u8> {
    let disk = &machine.lock().bays[bay].disk;
    disk.contents(disk.find(path).unwrap())
}

/// The newest label on a disk, if it has one that is whole.
pub fn whole_label(machine: &Shared, bay: usize) -> Option<Label> {
    let disk = &machine.lock().bays[bay].disk;
    let file = disk.contents(disk.find(b".raif/label").ok()?);
    let slots = file.chunks(LABEL_SIZE).filter_map(|slot| Label::decode(slot).ok());
    slots.max_by_key(|label| label.roster.epoch)
}

pub fn label(machine: &Shared, bay: usize) -> Label {
    whole_label(machine, bay).unwrap()
}

pub fn root(machine: &Shared, bay: usize) -> RootRecord {
    let secret = label(machine, bay).roster.secret;
    let seed = secret.iter().fold(0, |sum, word| crc32c(sum, &word.to_le_bytes()));
    let files = [b".raif/root.0", b".raif/root.1"].map(|path| contents(machine, bay, path));
    let roots = files.iter().filter_map(|file| RootRecord::decode(file, seed).ok());
    roots.max_by_key(|root| root.generation).unwrap()
}

fn bytes_of(machine: &Shared, bay: usize, page: Pointer) -> Buffer {
    let (disk, mut bytes) = (&machine.lock().bays[bay].disk, Buffer::new(4).unwrap());
    disk.read(disk.find(TREE).unwrap(), page.offset(), &mut bytes);
    bytes
}

/// The pages of the tree that a pointer can be found to, each with its lowest key.
pub fn pages(machine: &Shared, bay: usize) -> Vec<(Key, Pointer)> {
    let mut pending = Vec::from_iter(root(machine, bay).top.map(|top| (Key::default(), top)));
    let mut found = Vec::new();
    while let Some((first, pointer)) = pending.pop() {
        found.push((first, pointer));
        let inner =
            (pointer.height > 0).then(|| Page::decode(bytes_of(machine, bay, pointer), pointer));
        if let Some(Ok(page)) = inner {
            let child = |index| (page.key(index).unwrap(), page.child(index).unwrap());
            pending.extend((0..page.count()).rev().map(child));
        }
    }
    found
}

/// A page that has been overwritten on one disk.
pub struct Spoiled {
    bay: usize,
    page: Pointer,
    bytes: Buffer,
}

impl Spoiled {
    pub fn new(machine: &Shared, bay: usize, page: Pointer) -> Self {
        let spoiled = Self { bay, page, bytes: bytes_of(machine, bay, page) };
        spoiled.write(machine, &NOISE);
        spoiled
    }

    /// Puts the bytes back, unless the place has been written since.
    pub fn undo(self, machine: &Shared) {
        if *bytes_of(machine, self.bay, self.page) == NOISE {
            self.write(machine, &self.bytes);
        }
    }

    fn write(&self, machine: &Shared, bytes: &[u8]) {
        let disk = &mut machine.lock().bays[self.bay].disk;
        let tree = disk.find(TREE).unwrap();
        disk.write(tree, self.page.offset(), bytes).unwrap();
        disk.sync(tree);
    }
}
