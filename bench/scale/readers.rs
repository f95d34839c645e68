// SPDX-License-Identifier: GPL-2.0

//! Ways of reading a large volume, each giving the reads of the catalog's tree that it takes.

use super::disk::BLOCK;
use super::rig::{names_of, Rig, FILES_PER_DIRECTORY};
use raif_core::volume::Node;

fn read(file: &Node, block: u64) {
    file.read(block..block + 1, &mut |_, _| ()).unwrap();
}

/// The most that one of many calls takes. As many before them bring the interior pages in.
fn worst(rig: &Rig, calls: usize, mut call: impl FnMut()) -> u64 {
    let reads = (0..2 * calls).map(|_| rig.cost_of(&mut call).io.catalog_reads);
    reads.collect::<Vec<_>>()[calls..].iter().copied().max().unwrap_or(0)
}

/// Of a name and its node, at random in a tree of so many `files`.
pub fn worst_lookup(rig: &Rig, files: u64, calls: usize) -> u64 {
    let (root, mut rng) = (rig.root(), fastrand::Rng::with_seed(1));
    let firsts = (0..files).step_by(FILES_PER_DIRECTORY as usize);
    let directories: Vec<_> = firsts.map(|first| rig.child(&root, &names_of(first)[0])).collect();
    worst(rig, calls, || {
        let number = rng.u64(..files);
        rig.child(&directories[(number / FILES_PER_DIRECTORY) as usize], &names_of(number)[1]);
    })
}

/// Of a block at random.
pub fn worst_read(rig: &Rig, file: &Node, calls: usize) -> u64 {
    let mut rng = fastrand::Rng::with_seed(2);
    worst(rig, calls, || read(file, rng.u64(..file.usage().size / BLOCK)))
}

/// For a block of each MiB of the first `bytes`, in order: the pages that are read, and the reads.
pub fn stream(rig: &Rig, file: &Node, bytes: u64) -> (u64, u64) {
    let io = rig.cost_of(|| (0..bytes / BLOCK).step_by(256).for_each(|block| read(file, block))).io;
    (io.catalog_pages, io.catalog_reads)
}

/// By disk, for readers all over a file of whom none gets an answer before the last has asked.
pub fn at_once(rig: &Rig, file: &Node, readers: u64) -> Vec<u64> {
    rig.volume.shrink(usize::MAX);
    let by_disk = || rig.machine.io().iter().map(|io| io.catalog_reads).collect::<Vec<_>>();
    let (before, bays) = (by_disk(), 0..rig.machine.io().len());
    let gates: Vec<_> = bays.map(|bay| rig.machine.drive(bay).with(|it| it.gate.clone())).collect();
    std::thread::scope(|scope| {
        let _closed: Vec<_> = gates.iter().map(|gate| gate.write().unwrap()).collect();
        for reader in 0..readers {
            let asked = by_disk();
            let thread =
                scope.spawn(move || read(file, file.usage().size / BLOCK / readers * reader));
            while by_disk() == asked && !thread.is_finished() {
                std::thread::yield_now();
            }
        }
        by_disk().iter().zip(before).map(|(now, before)| now - before).collect()
    })
}
