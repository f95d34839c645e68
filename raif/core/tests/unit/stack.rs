// SPDX-License-Identifier: GPL-2.0

//! Builds the layers from the bottom up to the one that a test wants.

use super::simulated::machine::{path_of, Shared};
use crate::admin::Admin;
use crate::branch::Branches;
use crate::catalog::Catalog;
use crate::error::Result;
use crate::file::{FileRef, Files, NewNode, NodeRef, Source};
use crate::format::record::{mode, NodeId};
use crate::jobs::Jobs;
use crate::layout::{Layout, BLOCK_BYTES};
use crate::level::Level;
use crate::lower::Finder;
use crate::members::{first_table, format_all, BranchScan, Config, Members, Membership, Purpose};
use crate::namespace::Namespace;
use crate::placement::Placement;
use crate::raiftab::Raiftab;
use crate::set::{BranchId, BranchSet};
use crate::space::SpaceManager;
use crate::store::Store;
use crate::sync::Syncer;
use crate::sys::{self, Arc};
use crate::view::Views;
use crate::volume::{Options, Volume};
use std::ops::Range;

pub const LEVEL_5: &str = "raif-rule all\nraif-level 5";
pub const FILE: NewNode<'_> =
    NewNode { mode: mode::FILE, uid: 0, gid: 0, device: 0, flags: 0, target: b"", xattrs: &[] };
pub const DIRECTORY: NewNode<'_> = NewNode { mode: mode::DIRECTORY, ..FILE };

pub fn id(bay: u8) -> BranchId {
    BranchId::new(bay).unwrap()
}

pub fn set(bays: &[u8]) -> BranchSet {
    bays.iter().copied().map(id).collect()
}

pub fn layout(level: Level, bays: &[u8]) -> Layout {
    Layout::new(level, 2, &bays.iter().copied().map(id).collect::<Vec<_>>()).unwrap()
}

pub fn raiftab(machine: &Shared, rules: &str) -> Raiftab {
    let branch = |bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay));
    let branches: String = (0..machine.lock().bays.len()).map(branch).collect();
    Raiftab::parse((branches + rules).as_bytes()).unwrap()
}

pub fn members(machine: &Shared, rules: &str) -> Arc<Members> {
    sys::seed_world(1);
    let (raiftab, finder): (_, Arc<dyn Finder>) =
        (raiftab(machine, rules), Arc::new(machine.clone()));
    let branches = Arc::new(Branches::new(30).unwrap());
    let mut scan = BranchScan::take(&raiftab, &finder, true, branches.timeout()).unwrap();
    let table = first_table(&raiftab, &scan, true, Purpose::Use).unwrap();
    let ids: Vec<_> = table.slot_ids().iter().collect();
    let config = Config::new(Arc::new(raiftab), &ids, &table).unwrap();
    let membership = Arc::new(Membership::new(branches.clone(), table).unwrap());
    format_all(&config, &mut scan, &branches, &membership).unwrap();
    membership.record(&mut membership.lock()).unwrap();
    Arc::new(Members::new(branches, membership, finder, b"raiftab", config).unwrap())
}

pub fn catalog(members: &Arc<Members>) -> Arc<Catalog> {
    let store = Store::create(members.branches.clone(), members.membership.clone()).unwrap();
    store.start_writing().unwrap();
    let catalog = Catalog::load(Arc::new(store), members.clone()).unwrap();
    catalog.count_mount(true).unwrap();
    catalog.set_writable(true);
    Arc::new(catalog)
}

pub fn space(members: &Arc<Members>, catalog: &Arc<Catalog>) -> Arc<SpaceManager> {
    let space = SpaceManager::new(members.clone(), catalog.clone()).unwrap();
    space.measure_all().unwrap();
    Arc::new(space)
}

/// The layers up to the files, and ways to the ones above.
pub struct Stack {
    pub machine: Shared,
    pub members: Arc<Members>,
    pub catalog: Arc<Catalog>,
    pub space: Arc<SpaceManager>,
    pub placement: Arc<Placement>,
    pub files: Arc<Files>,
}

impl Stack {
    pub fn new(disks: usize, rules: &str) -> Self {
        let machine = Shared::new(disks);
        let members = members(&machine, rules);
        let catalog = catalog(&members);
        let space = space(&members, &catalog);
        let placement =
            Arc::new(Placement::new(members.clone(), catalog.clone(), space.accounts.clone()));
        let files = Files::new(members.clone(), catalog.clone(), space.clone(), placement.clone());
        Self { machine, members, catalog, space, placement, files: Arc::new(files.unwrap()) }
    }

    /// A file without a name.
    pub fn new_file(&self) -> NodeRef<&Files> {
        let mut change = self.files.begin_change();
        let added = change.add_node(&FILE, false, sys::wall_time()).unwrap();
        change.finish_adding(&*self.files, added).unwrap()
    }

    pub fn namespace(&self) -> Arc<Namespace> {
        let Self { members, catalog, placement, files, .. } = self;
        Arc::new(Namespace::new(members.clone(), catalog.clone(), placement.clone(), files.clone()))
    }

    pub fn create(&self, directory: NodeId, name: &str, new: NewNode<'_>) -> NodeRef<Arc<Files>> {
        self.namespace().create(directory, Some(name.as_bytes()), &new, sys::wall_time()).unwrap()
    }

    pub fn views(&self) -> Arc<Views> {
        let Self { members, catalog, space, files, .. } = self;
        Arc::new(
            Views::new(members.clone(), catalog.clone(), space.clone(), files.clone()).unwrap(),
        )
    }

    pub fn syncer(&self, views: &Arc<Views>) -> Arc<Syncer> {
        let Self { members, catalog, space, files, .. } = self;
        let (members, catalog) = (members.clone(), catalog.clone());
        Arc::new(Syncer::new(members, catalog, space.clone(), files.clone(), views.clone()))
    }

    pub fn jobs_and_admin(&self) -> (Arc<Jobs>, Admin) {
        let (members, catalog) = (|| self.members.clone(), || self.catalog.clone());
        let (space, files, views) = (|| self.space.clone(), || self.files.clone(), self.views());
        let (placement, syncer) = (self.placement.clone(), self.syncer(&views));
        let jobs = Jobs::load(
            members(),
            catalog(),
            space(),
            placement,
            files(),
            self.namespace(),
            views.clone(),
            syncer,
        );
        let jobs = Arc::new(jobs.unwrap());
        (jobs.clone(), Admin::new(members(), catalog(), space(), files(), views, jobs))
    }
}

/// A whole volume, for what only that can show.
pub fn volume(machine: &Shared, create: bool) -> Arc<Volume> {
    sys::seed_world(u64::from(create));
    let (options, finder) = (Options { create, ..Options::default() }, Arc::new(machine.clone()));
    Volume::open(Purpose::Use, b"raiftab", raiftab(machine, LEVEL_5), options, finder, &mut |_| {
        true
    })
    .unwrap()
}

/// Some blocks, each filled with its number plus a value.
pub struct Pattern(pub Range<u64>, pub u8);

impl Source for Pattern {
    fn runs(&self) -> &[Range<u64>] {
        std::slice::from_ref(&self.0)
    }

    fn copy(&self, block: u64, into: &mut [u8]) {
        into.fill(self.1.wrapping_add(block as u8));
    }
}

pub fn write(file: FileRef<'_>, blocks: Range<u64>, value: u8) -> Result {
    let size = file.content().size.max(blocks.end * BLOCK_BYTES);
    file.write(&Pattern(blocks, value), size)
}

/// The value of each block's pattern, or `None` for a hole.
pub fn read(file: FileRef<'_>, blocks: Range<u64>) -> Vec<Option<u8>> {
    let mut values = vec![None; blocks.clone().count()];
    let first = blocks.start;
    file.read(blocks, &mut |block, bytes| {
        assert!(bytes.is_none_or(|bytes| bytes.iter().all(|&byte| byte == bytes[0])));
        values[(block - first) as usize] = bytes.map(|bytes| bytes[0].wrapping_sub(block as u8));
    })
    .unwrap();
    values
}
