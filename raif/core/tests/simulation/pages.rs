// SPDX-License-Identifier: GPL-2.0

//! A volume in use that has lost one page of its catalog, for each of its pages in turn.

use crate::anatomy::{self, Spoiled};
use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{run_worker, Known};
use crate::machine::{path_of, Fault, Shared};
use crate::oracle::Bytes;
use raif_core::error::{Error, Result};
use raif_core::format::key::Table;
use raif_core::format::page::Pointer;
use raif_core::format::record::mode;
use raif_core::jobs::{JobKind, JobState};
use raif_core::raiftab::Raiftab;
use raif_core::sys;
use raif_core::volume::Health;
use raif_core::volume::Purpose;
use raif_core::volume::{NewNode, Node, NodeId, Options, Volume, XattrMode};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

const DISKS: usize = 4;
/// The name branch that goes away, and the one that keeps a spoiled page.
const GONE: usize = 0;
const KEPT: usize = 1;
const ROOT_MODE: u16 = mode::DIRECTORY | 0o751;

/// Each file's path, node and bytes.
type Files = BTreeMap<Vec<u8>, (NodeId, Bytes)>;

fn mount(machine: &Shared, options: Options) -> Arc<Volume> {
    let branch = |bay| {
        let role = if bay == DISKS { "spare\n" } else { "" };
        format!("raif-branch d{bay}\nbranch {}\n{role}", path_of(bay))
    };
    let branches: String = (0..machine.lock().bays.len()).map(branch).collect();
    let text = branches + "name-branches d0, d1\nraif-rule all\nraif-level 5\nstripe-unit 8K";
    let (raiftab, finder) = (Raiftab::parse(text.as_bytes()).unwrap(), Arc::new(machine.clone()));
    Volume::open(Purpose::Use, b"raiftab", raiftab, options, finder, &mut |_| true).unwrap()
}

fn create(volume: &Arc<Volume>, path: &[u8], mode: u16) -> Result<Node> {
    let ((directory, name), new) = (client::split(path), NewNode { mode, ..NewNode::default() });
    client::open(volume, directory)?.create(Some(name), &new, sys::wall_time())
}

/// The blocks lie far apart, so that few of them take many chunks.
fn add_file(volume: &Arc<Volume>, files: &mut Files, path: &[u8], blocks: u64) -> Result {
    const STRIDE: u64 = 191;
    let bytes = Bytes { size: blocks * STRIDE * BLOCK, ..Bytes::default() };
    let mut file = Known(create(volume, path, mode::FILE)?, bytes);
    let value = files.len() as u8;
    (1..=blocks).for_each(|block| file.write(block * STRIDE - 1..block * STRIDE, value));
    files.insert(path.to_vec(), (file.0.id(), file.1));
    Ok(())
}

/// A closed volume whose every large table takes several pages.
struct Template {
    disks: Vec<Disk>,
    files: Files,
    directories: BTreeMap<Vec<u8>, NodeId>,
    pages: Vec<(raif_core::format::key::Key, Pointer)>,
}

impl Template {
    fn new(disks: usize) -> Self {
        sys::seed_world(1);
        let (machine, mut files) = (Shared::new(disks), Files::new());
        let volume = mount(&machine, Options { create: true, ..Options::default() });
        client::open(&volume, b"").unwrap().change(|root| root.mode = ROOT_MODE).unwrap();
        let mut directories = BTreeMap::from([(Vec::new(), NodeId::ROOT)]);
        for directory in ["a", "b", "c"] {
            let id = create(&volume, directory.as_bytes(), mode::DIRECTORY).unwrap().id();
            directories.insert(directory.into(), id);
            for number in 0..80 {
                let path = format!("{directory}/{number:0>120}").into_bytes();
                let blocks = [50, 1, 1].get(number).copied().unwrap_or(0);
                add_file(&volume, &mut files, &path, blocks).unwrap();
                let (node, value) = (client::open(&volume, &path).unwrap(), [7; 100]);
                node.set_xattr(client::XATTR, Some(&value), XattrMode::Any, |_| {}).unwrap();
            }
        }
        volume.sync().unwrap();
        volume.close();
        let (pages, bays) = (anatomy::pages(&machine, KEPT), &machine.lock().bays);
        for table in [Table::Nodes, Table::Entries, Table::Xattrs, Table::Chunks] {
            assert!(pages.iter().any(|(first, _)| first.is_in(&[table])), "{table:?} is too small");
        }
        Self { disks: bays.iter().map(|bay| bay.disk.clone()).collect(), files, directories, pages }
    }

    /// Calls `trial` for each page, with that spoiled on every name branch but a dead one.
    fn lose_each_page(&self, trial: impl Fn(&Shared, Pointer, Vec<Spoiled>)) {
        for &(first, page) in &self.pages {
            println!("{page:?} from {first:?}");
            let machine = Shared::new(self.disks.len());
            for (bay, disk) in machine.lock().bays.iter_mut().zip(&self.disks) {
                bay.disk = disk.clone();
            }
            machine.lock().strike(Fault::Dead(GONE));
            let has_tree = |&bay: &usize| self.disks[bay].find(b".raif/tree").is_ok();
            let others = (KEPT..self.disks.len()).filter(has_tree);
            trial(&machine, page, others.map(|bay| Spoiled::new(&machine, bay, page)).collect());
        }
    }
}

fn try_reading(node: Result<Node>, expected: &Bytes) -> Result {
    let node = node?;
    assert_eq!(node.usage().size, expected.size);
    let mut outcome = Ok(());
    for (&index, block) in &expected.blocks {
        let read = node.read(index..index + 1, &mut |_, read| assert_eq!(read, Some(&block[..])));
        outcome = outcome.and(read);
    }
    if node.attributes().has_xattrs {
        assert_eq!(*node.xattr(client::XATTR)?, [7; 100]);
    }
    outcome
}

/// The paths that give an error. None may seem absent, or give wrong bytes.
fn unreadable(volume: &Arc<Volume>, files: &Files) -> BTreeSet<Vec<u8>> {
    let fails = |(path, (_, bytes)): &(&Vec<u8>, &(NodeId, Bytes))| {
        let outcome = try_reading(client::open(volume, path), bytes);
        assert!(matches!(outcome, Ok(()) | Err(Error::Damaged)), "{outcome:?}");
        outcome.is_err()
    };
    files.iter().filter(fails).map(|(path, _)| path.clone()).collect()
}

fn count(counter: &mut u32) -> Result {
    *counter += 1;
    Ok(())
}

fn ask(volume: &Arc<Volume>, request: &[u8]) -> String {
    let root = Node::load(volume.clone(), NodeId::ROOT).unwrap();
    String::from_utf8(volume.control(request, &root, true).unwrap().to_vec()).unwrap()
}

fn scrub(volume: &Arc<Volume>) -> u64 {
    volume.request_job(JobKind::Scrub).unwrap();
    run_worker(volume, 40);
    assert_eq!(volume.job_state(JobKind::Scrub), JobState::Idle);
    volume.job(JobKind::Scrub).failures
}

/// Makes a file in each directory that takes one, and overwrites those that can be read.
fn use_volume(volume: &Arc<Volume>, files: &mut Files, lost: &BTreeSet<Vec<u8>>) -> usize {
    for (path, (_, bytes)) in files.iter_mut().filter(|(path, _)| !lost.contains(*path)) {
        if let Some(&last) = bytes.blocks.keys().last() {
            let mut file = Known(client::open(volume, path).unwrap(), bytes.clone());
            file.write(last..last + 1, 99);
            *bytes = file.1;
        }
    }
    let mut add = |directory: &&str| match create(volume, directory.as_bytes(), mode::DIRECTORY) {
        Err(Error::Damaged) => false,
        made => {
            made.unwrap();
            add_file(volume, files, format!("{directory}/file").as_bytes(), 2).unwrap();
            true
        }
    };
    let added = ["new", "a/new", "b/new", "c/new"].iter().filter(|path| add(path)).count();
    volume.sync().unwrap();
    volume.store.checkpoint().unwrap();
    added
}

fn assert_whole(machine: &Shared, volume: Arc<Volume>, files: &Files) {
    assert_eq!((volume.store.lost_pages(), volume.health()), (0, Health::Healthy));
    volume.close();
    let volume = mount(machine, Options::default());
    assert_eq!(unreadable(&volume, files), BTreeSet::new());
    let (root, mut directories) = (volume.node(NodeId::ROOT).unwrap().attributes(), 0);
    volume.each_entry(NodeId::ROOT, |_| count(&mut directories)).unwrap();
    assert_eq!((root.mode, root.links), (ROOT_MODE, 2 + directories));
    let with_data = files.values().filter(|(_, bytes)| bytes.size > 0).count();
    assert!(ask(&volume, b"status").contains(&format!("\"files\":{with_data},")));
    volume.close();
}

#[test]
fn a_lost_page_costs_only_what_it_holds_and_nothing_once_it_is_back() {
    let template = Template::new(DISKS);
    template.lose_each_page(|machine, page, _| {
        let (volume, mut files) = (mount(machine, Options::default()), template.files.clone());
        let lost = unreadable(&volume, &files);
        let is_lost = |&(_, (id, bytes)): &(_, &(NodeId, Bytes))| {
            try_reading(Node::load(volume.clone(), *id), bytes).is_err()
        };
        // A page has the records of 111 files at most, and the extended attributes of fewer than 140.
        assert!(page.height > 0 || files.iter().filter(is_lost).count() < 140);

        let failures = scrub(&volume);
        assert!(lost.is_empty() || (failures > 0 && volume.health() == Health::Unreachable));
        assert!(ask(&volume, b"status").contains("\"lost_catalog_pages\":1,"));
        let listed = ask(&volume, b"files\x000\0lost");
        let is_listed = |path: &[u8]| {
            let id = files.get(path).map_or_else(|| template.directories[path], |file| file.0);
            let path = if path.is_empty() { ".".into() } else { String::from_utf8_lossy(path) };
            listed.contains(&format!("\"{path}\"")) || listed.contains(&format!("(inode {})", id.0))
        };
        for path in &lost {
            assert!([path, client::split(path).0, b""].into_iter().any(is_listed), "{listed}");
        }
        for (path, &id) in &template.directories {
            let (mut seen, is_in) = (0, |file: &&Vec<u8>| client::split(file).0 == path);
            let all = files.keys().chain(template.directories.keys().skip(1)).filter(is_in);
            let listing = volume.each_entry(id, |_| count(&mut seen));
            assert!(
                listing == Err(Error::Damaged) || seen as usize == all.count(),
                "a listing was short"
            );
        }

        let added = use_volume(&volume, &mut files, &lost);
        assert!(added > 0 || lost.len() == template.files.len(), "no directory takes a new file");
        drop(volume);
        machine.lock().cycle_power(&mut fastrand::Rng::with_seed(page.address.into()));
        let volume = mount(machine, Options::default());
        assert_eq!(unreadable(&volume, &files), lost);

        machine.lock().bays[GONE].fault = None;
        run_worker(&volume, 60);
        assert_whole(machine, volume, &files);
    });
}

/// Lets `rebuild` put the dead disk's share elsewhere, and then does without one more disk.
fn assert_rebuild_passes_lost_page(disks: usize, rebuild: impl Fn(&Shared, &Arc<Volume>)) {
    let template = Template::new(disks);
    let without_last = |machine: &Shared| {
        machine.lock().strike(Fault::Dead(DISKS - 1));
        let volume = mount(machine, Options { read_only: true, ..Options::default() });
        let lost = unreadable(&volume, &template.files);
        machine.lock().bays[DISKS - 1].fault = None;
        lost
    };
    template.lose_each_page(|machine, _, spoiled| {
        let reading = mount(machine, Options { read_only: true, ..Options::default() });
        let lost = unreadable(&reading, &template.files);
        let volume = mount(machine, Options::default());
        rebuild(machine, &volume);
        run_worker(&volume, 60);
        volume.close();
        assert_eq!(without_last(machine), lost);

        // The files that the rebuild had to pass over get their turn.
        let volume = mount(machine, Options::default());
        spoiled.into_iter().for_each(|page| page.undo(machine));
        scrub(&volume);
        run_worker(&volume, 60);
        volume.close();
        assert_eq!(without_last(machine), BTreeSet::new());
    });
}

#[test]
fn a_new_disk_gets_all_that_a_lost_page_does_not_hold() {
    assert_rebuild_passes_lost_page(DISKS, |machine, volume| {
        machine.lock().bays[GONE].disk = Disk::new();
        machine.lock().bays[GONE].fault = None;
        volume.replace(b"d0").unwrap();
    });
}

#[test]
fn a_spare_gets_all_that_a_lost_page_does_not_hold() {
    assert_rebuild_passes_lost_page(DISKS + 1, |_, volume| volume.set_tuning(true, 5));
}

#[test]
fn staged_blocks_outlast_the_loss_of_the_page_that_lists_them() {
    let mut template = Template::new(DISKS);
    let machine = Shared::new(DISKS);
    for (bay, disk) in machine.lock().bays.iter_mut().zip(&template.disks) {
        bay.disk = disk.clone();
    }
    let volume = mount(&machine, Options::default());
    for (path, (_, bytes)) in template.files.iter_mut().filter(|(_, file)| file.1.size > 0) {
        let mut file = Known(client::open(&volume, path).unwrap(), bytes.clone());
        file.write(190..191, 42);
        file.0.sync().unwrap();
        *bytes = file.1;
    }
    volume.store.checkpoint().unwrap();
    assert!(volume.store.first_key(Table::Staged.all()).unwrap().is_some());
    template.disks = machine.lock().bays.iter().map(|bay| bay.disk.clone()).collect();
    template.pages = anatomy::pages(&machine, KEPT);
    template.lose_each_page(|machine, _, _| {
        let (volume, mut files) = (mount(machine, Options::default()), template.files.clone());
        let lost = unreadable(&volume, &files);
        let stages = || {
            [b".raif/stage.0", b".raif/stage.1"]
                .map(|path| anatomy::contents(machine, KEPT, path).len())
        };
        let churn = |files: &mut Files| {
            for (path, (_, bytes)) in files.iter_mut().filter(|(path, _)| !lost.contains(*path)) {
                if bytes.blocks.len() > 2 {
                    let mut file = Known(client::open(&volume, path).unwrap(), bytes.clone());
                    (0..20).for_each(|_| file.write(381..382, 43));
                    *bytes = file.1;
                }
            }
            volume.sync().unwrap();
        };
        (0..4).for_each(|_| churn(&mut files));
        let lengths = stages();
        (0..12).for_each(|_| churn(&mut files));
        assert_eq!(stages(), lengths, "the stages are no longer reused");
        machine.lock().bays[GONE].fault = None;
        run_worker(&volume, 60);
        assert_whole(machine, volume, &files);
    });
}

#[test]
fn a_mode_that_the_root_is_given_meanwhile_outlasts_the_return_of_its_page() {
    const NEW_MODE: u16 = mode::DIRECTORY | 0o710;
    let (template, trials) = (Template::new(DISKS), std::cell::Cell::new(0));
    template.lose_each_page(|machine, _, _| {
        let volume = mount(machine, Options::default());
        if !volume.catalog().has_root_stand_in() {
            return;
        }
        trials.set(trials.get() + 1);
        machine.lock().bays[GONE].fault = None;
        run_worker(&volume, 60);
        client::open(&volume, b"").unwrap().change(|root| root.mode = NEW_MODE).unwrap();
        volume.close();
        let root = client::open(&mount(machine, Options::default()), b"").unwrap();
        assert_eq!(root.attributes().mode, NEW_MODE);
    });
    assert!(trials.get() > 0);
}

#[test]
fn no_file_moves_to_a_weaker_rule_because_its_path_is_lost() {
    let template = Template::new(DISKS);
    template.lose_each_page(|machine, _, _| {
        let volume = mount(machine, Options::default());
        let branches =
            (0..DISKS).map(|bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay)));
        let rules = "name-branches d0, d1\nraif-rule all\nraif-level 5\nstripe-unit 8K\n\
            under /a, /b, /c\nraif-rule rest\nraif-level 0\nbranch-ids d1";
        let raiftab = Raiftab::parse((branches.collect::<String>() + rules).as_bytes()).unwrap();
        volume.reload(raiftab).unwrap();
        volume.request_job(JobKind::Apply).unwrap();
        run_worker(&volume, 60);
        let nodes =
            template.files.values().filter_map(|(id, _)| Node::load(volume.clone(), *id).ok());
        for body in nodes.filter_map(|node| node.file().unwrap().content().body) {
            assert_eq!(body.layout.tolerance(), 1);
        }
    });
}
