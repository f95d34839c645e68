// SPDX-License-Identifier: GPL-2.0

//! A catalog that fills its disks: the call that does it is refused, and the space comes back.

use crate::client::{self, open, XATTR};
use crate::disk::BLOCK;
use crate::fixture::{mount, new_volume, run_worker, Known};
use crate::machine::{Fault, Shared};
use crate::oracle::Bytes;
use fastrand::Rng;
use raif_core::error::{Error, Result};
use raif_core::format::record::mode;
use raif_core::sys::wall_time;
use raif_core::volume::Health;
use raif_core::volume::{Entry, NewNode, Node, NodeId, Options, Rename, Volume, XattrMode};
use std::sync::Arc;

const DISK_BLOCKS: u64 = (12 << 20) / BLOCK;
static VALUE: [u8; 40_000] = [7; 40_000];

fn small_machine(can_punch: bool) -> Shared {
    let machine = Shared::new(3);
    for bay in &mut machine.lock().bays {
        (bay.disk.block_limit, bay.disk.can_punch) = (Some(DISK_BLOCKS), can_punch);
    }
    machine
}

fn long_name(number: u64) -> Vec<u8> {
    format!("{number:0250}").into_bytes()
}

fn create(root: &Node, name: &[u8], kind: u16, target: &[u8]) -> Result<Node> {
    root.create(Some(name), &NewNode { mode: kind, target, ..NewNode::default() }, wall_time())
}

fn add_xattr(root: &Node, number: u64) -> Result {
    create(root, &long_name(number), mode::FILE, b"")?.set_xattr(
        XATTR,
        Some(&VALUE),
        XattrMode::Any,
        |_| {},
    )
}

/// Calls `grow` until it is refused, and says how often it worked.
fn fill(mut grow: impl FnMut(u64) -> Result) -> u64 {
    let (count, error) = (0..).find_map(|number| Some((number, grow(number).err()?))).unwrap();
    assert_eq!(error, Error::NoSpace);
    count
}

fn names(volume: &Arc<Volume>) -> Vec<Vec<u8>> {
    let mut names = Vec::new();
    let add = |entry: Entry| {
        names.push(entry.name.to_vec());
        Ok(())
    };
    volume.each_entry(NodeId::ROOT, add).unwrap();
    names
}

fn remove(volume: &Arc<Volume>, name: &[u8]) -> Result {
    open(volume, b"")?.remove(name, &open(volume, name)?, wall_time())
}

fn assert_untroubled(volume: &Volume) {
    assert_eq!(volume.health(), Health::Healthy);
    assert!(!volume.store.is_stalled());
    for id in volume.branches.online().iter() {
        let errors = &volume.branches.get(id).counters.errors;
        assert_eq!(errors.load(std::sync::atomic::Ordering::Relaxed), 0, "a disk refused a write");
    }
}

fn assert_space_is_back(volume: &Arc<Volume>, before: u64) {
    volume.sync().unwrap();
    run_worker(volume, 40);
    let after = volume.capacity().available;
    assert!(after > before * 9 / 10, "{after} of {before} bytes are back");
}

fn power_cycle(machine: &Shared, volume: Arc<Volume>, rng: &mut Rng) -> Arc<Volume> {
    machine.lock().is_off = true;
    drop(volume);
    machine.lock().cycle_power(rng);
    mount(machine, Options::default())
}

/// Fills a volume by `grow`, which must work `at_least` so often, and empties it again.
fn fill_and_empty(at_least: u64, grow: impl Fn(&Arc<Volume>, &Node, u64) -> Result) {
    let machine = small_machine(false);
    let volume = new_volume(&machine);
    let (before, root) = (volume.capacity().available, open(&volume, b"").unwrap());
    let count = fill(|number| grow(&volume, &root, number));
    assert!(count >= at_least, "refused after only {count}");
    volume.sync().unwrap();
    assert_untroubled(&volume);
    let stored = names(&volume);
    drop(root);

    let volume = power_cycle(&machine, volume, &mut Rng::with_seed(1));
    assert!(names(&volume) == stored, "synced names are lost");
    // These come in the order of their hashes, so each change copies other pages than the last.
    for name in stored.iter().take(1000) {
        open(&volume, name).unwrap().change(|attributes| attributes.mode ^= 0o100).unwrap();
    }
    stored.iter().for_each(|name| remove(&volume, name).unwrap());
    assert_space_is_back(&volume, before);
    assert_untroubled(&volume);
}

fn fill_with_nodes(at_least: u64, kind: u16, target: &[u8]) {
    fill_and_empty(at_least, |_, root, number| {
        create(root, &long_name(number), kind, target).map(drop)
    });
}

#[test]
fn xattrs_fill_the_volume() {
    fill_and_empty(220, |_, root, number| add_xattr(root, number));
}

#[test]
fn names_fill_the_volume() {
    fill_with_nodes(10_000, mode::FILE, b"");
}

#[test]
fn links_fill_the_volume() {
    fill_and_empty(20_000, |volume, root, number| match number {
        0 => create(root, b"first", mode::FILE, b"").map(drop),
        _ => root.link(&long_name(number), &open(volume, b"first")?, wall_time()),
    });
}

#[test]
fn symlinks_fill_the_volume_and_its_views() {
    fill_with_nodes(1000, mode::SYMLINK, &VALUE[..4000]);
}

#[test]
fn directories_fill_the_volume_and_its_views() {
    fill_with_nodes(2000, mode::DIRECTORY, b"");
}

/// These disks set nothing aside, so only the catalog grows.
#[test]
fn reserved_cells_fill_the_volume() {
    const STEP: u64 = 256 * BLOCK;
    fill_and_empty(1000, |volume, root, number| {
        let file = open(volume, b"file").or_else(|_| create(root, b"file", mode::FILE, b""))?;
        let allocate = || file.allocate(number * STEP..(number + 1) * STEP, true);
        allocate().or_else(|_| volume.reclaim_space().and_then(|()| allocate()))
    });
}

#[test]
fn longer_names_are_refused_like_new_ones() {
    let machine = small_machine(false);
    let volume = new_volume(&machine);
    let root = open(&volume, b"").unwrap();
    let short = |number: u64| number.to_string().into_bytes();
    (0..8000).for_each(|number| drop(create(&root, &short(number), mode::FILE, b"").unwrap()));
    fill(|number| add_xattr(&root, number));
    let renamed = fill(|number| {
        let (from, to) = (short(number), long_name(number + 1000));
        let (from, to, moved) = ((&root, &*from), (&root, &*to), &open(&volume, &from)?);
        Rename { from, to, moved, target: None, exchange: false, whiteout: None }
            .perform(wall_time())
    });
    assert!(renamed < 8000);
    let file = open(&volume, &long_name(0)).unwrap();
    file.set_xattr(XATTR, Some(&VALUE[..30_000]), XattrMode::Replace, |_| {}).unwrap();
    file.set_xattr(XATTR, None, XattrMode::Replace, |_| {}).unwrap();
    volume.sync().unwrap();
    assert_untroubled(&volume);
}

/// Each block has a chunk of its own, and other things take all that they can before writeback.
#[test]
fn accepted_blocks_and_their_checksums_keep_their_room() {
    let machine = small_machine(true);
    let volume = new_volume(&machine);
    let root = open(&volume, b"").unwrap();
    let new = NewNode { mode: mode::FILE, uid: 1, ..NewNode::default() };
    let file = root.create(Some(b"mirror"), &new, wall_time()).unwrap();
    let block = |number: u64| number * 85 + 84..number * 85 + 85;
    let count = fill(|number| file.reserve(block(number), 1));
    assert!(count > DISK_BLOCKS / 3, "only {count} blocks were accepted");
    fill(|number| create(&root, &long_name(number), mode::DIRECTORY, b"").map(drop));
    volume.sync().unwrap();

    let runs: Vec<_> = (0..count).map(block).collect();
    let blocks = runs.iter().map(|run| (run.start, Arc::new([run.start as u8; BLOCK as usize])));
    let bytes = Bytes { size: block(count).start * BLOCK, blocks: blocks.collect() };
    client::write(&file, &runs, &bytes).unwrap();
    file.release(count);
    volume.sync().unwrap();
    assert_untroubled(&volume);
    assert!(client::read(&file).bytes.blocks == bytes.blocks);
}

#[test]
fn overwrites_that_wait_in_the_cache_do_not_keep_names_out() {
    let machine = small_machine(true);
    let volume = new_volume(&machine);
    let (root, mut file) = (open(&volume, b"").unwrap(), Known::new(&volume, b"file", 0));
    file.1.size = 3 * DISK_BLOCKS * BLOCK;
    let steps = fill(|step| {
        let blocks = step * 32..step * 32 + 32;
        file.0.reserve(blocks.clone(), 32).or_else(|_| {
            volume.reclaim_space().and_then(|()| file.0.reserve(blocks.clone(), 32))
        })?;
        file.write(blocks, 1);
        file.0.release(32);
        Ok(())
    });
    volume.reclaim_space().unwrap();
    (0..steps * 32).rev().for_each(|block| file.0.reserve(block..block + 1, 1).unwrap());
    create(&root, b"new", mode::DIRECTORY, b"").unwrap();
}

/// The files of a stuck volume: some in the tree, and more in the logs than the tree has room for.
struct Stuck {
    in_tree: u64,
    in_logs: u64,
    free_blocks: u64,
}

impl Stuck {
    /// Leaves the disks as the first release did, and returns the bytes of the file `kept`.
    fn make(&self, machine: &Shared) -> Bytes {
        let volume = new_volume(machine);
        let (root, kept) = (open(&volume, b"").unwrap(), Known::new(&volume, b"kept", 10));
        (0..self.in_tree).for_each(|number| add_xattr(&root, number).unwrap());
        volume.sync().unwrap();
        // Both logs have been used.
        for _ in 0..2 {
            root.change(|attributes| attributes.gid += 1).and(volume.store.checkpoint()).unwrap();
        }
        for number in self.in_tree..self.in_tree + self.in_logs {
            add_xattr(&root, number).unwrap();
        }
        root.sync().unwrap();
        let machine = &mut *machine.lock();
        for bay in &mut machine.bays {
            bay.disk.sync_all();
            bay.disk.block_limit = Some(bay.disk.used_blocks() + self.free_blocks);
        }
        machine.is_off = true;
        kept.1.clone()
    }

    fn mount(&self, can_punch: bool) -> (Shared, Arc<Volume>, Bytes) {
        let machine = Shared::new(3);
        machine.lock().bays.iter_mut().for_each(|bay| bay.disk.can_punch = can_punch);
        let kept = self.make(&machine);
        machine.lock().cycle_power(&mut Rng::with_seed(1));
        let volume = mount(&machine, Options::default());
        assert!(volume.store.is_stalled());
        (machine, volume, kept)
    }
}

/// Every file that is listed has its attribute.
fn assert_whole(volume: &Arc<Volume>, kept: &Bytes) {
    for name in names(volume).iter().filter(|name| *name != b"kept") {
        assert!(*open(volume, name).unwrap().xattr(XATTR).unwrap() == VALUE);
    }
    assert!(client::read(&open(volume, b"kept").unwrap()).bytes == *kept);
}

#[test]
fn a_stuck_volume_mounts_and_recovers() {
    for (free_blocks, can_punch) in [(0, false), (0, true), (200, false), (200, true)] {
        let stuck = Stuck { in_tree: 100, in_logs: 150, free_blocks };
        let (machine, volume, kept) = stuck.mount(can_punch);
        assert_eq!(names(&volume).len(), 251);
        assert_eq!(add_xattr(&open(&volume, b"").unwrap(), 999), Err(Error::NoSpace));

        // Too little is deleted to help. That is durable all the same, and unmounting works.
        remove(&volume, &long_name(0)).unwrap();
        volume.close();
        let volume = power_cycle(&machine, volume, &mut Rng::with_seed(1));
        assert!(volume.store.is_stalled());
        assert_eq!(names(&volume).len(), 250);
        assert_whole(&volume, &kept);
        remove(&volume, &long_name(1)).unwrap();
        for read_only in [true, false] {
            volume.set_read_only(Options { read_only, ..Options::default() }).unwrap();
        }

        (2..250).for_each(|number| remove(&volume, &long_name(number)).unwrap());
        volume.sync().unwrap();
        run_worker(&volume, 40);
        assert_eq!(volume.health(), Health::Healthy);
        for bay in &machine.lock().bays {
            let (used, all) = (bay.disk.used_blocks(), bay.disk.block_limit.unwrap());
            assert!(used < all / 5, "{used} of {all} blocks are still in use");
        }
        (0..100).for_each(|number| add_xattr(&open(&volume, b"").unwrap(), number).unwrap());
        volume.sync().unwrap();
        assert_whole(&power_cycle(&machine, volume, &mut Rng::with_seed(1)), &kept);
    }
}

#[test]
fn a_stuck_volume_goes_on_when_its_disks_get_room() {
    let (machine, volume, kept) = Stuck { in_tree: 10, in_logs: 50, free_blocks: 0 }.mount(true);
    machine.lock().bays.iter_mut().for_each(|bay| bay.disk.block_limit = None);
    run_worker(&volume, 5);
    assert!(!volume.store.is_stalled());
    assert_whole(&volume, &kept);
}

#[test]
fn a_name_branch_that_alone_is_stuck_gets_its_space_back() {
    let machine = Shared::new(3);
    let kept = Stuck { in_tree: 100, in_logs: 150, free_blocks: 0 }.make(&machine);
    machine.lock().bays[1..].iter_mut().for_each(|bay| bay.disk.block_limit = None);
    machine.lock().bays[0].disk.can_punch = false;
    machine.lock().cycle_power(&mut Rng::with_seed(1));
    let volume = mount(&machine, Options::default());
    assert_eq!(volume.health(), Health::Degraded);
    (0..250).for_each(|number| remove(&volume, &long_name(number)).unwrap());
    run_worker(&volume, 100);
    assert_eq!(volume.health(), Health::Healthy);
    assert_whole(&volume, &kept);
    let disk = &machine.lock().bays[0].disk;
    assert!(disk.used_blocks() < disk.block_limit.unwrap() / 3, "{} blocks", disk.used_blocks());
}

/// The power goes at each step of mounting, deleting and shrinking, and then a name branch is lost.
#[test]
fn recovery_outlasts_a_power_cut_and_a_lost_branch() {
    const FILES: u64 = 36;
    let (stuck, mut rng) = (Stuck { in_tree: 16, in_logs: 20, free_blocks: 20 }, Rng::with_seed(1));
    for steps in 0.. {
        println!("a cut after {steps} steps");
        let (machine, volume, kept) = stuck.mount(steps % 2 == 0);
        machine.lock().pending = Some((Fault::PowerCut, steps));
        let mut synced = 0;
        for number in 0..FILES {
            let is_removed = remove(&volume, &long_name(number)).is_ok();
            if is_removed && number % 9 == 8 && volume.sync().is_ok() && !machine.lock().is_off {
                synced = number + 1;
            }
        }
        run_worker(&volume, 8);
        let was_cut_short = machine.lock().is_off;
        let size = volume.store.file_bytes();
        assert!(was_cut_short || size < 512 << 10, "the catalog still has {size} bytes");
        machine.lock().strike(Fault::Dead(steps as usize % 3));
        let volume = power_cycle(&machine, volume, &mut rng);

        let mut left = names(&volume);
        left.sort();
        let first = FILES + 1 - left.len() as u64;
        let expected: Vec<_> = (first..FILES).map(long_name).chain([b"kept".to_vec()]).collect();
        assert!(left == expected && first >= synced, "the names were never like this");
        machine.lock().bays[steps as usize % 3].fault = None;
        run_worker(&volume, 3);
        assert_whole(&volume, &kept);
        if !was_cut_short {
            return;
        }
    }
}
