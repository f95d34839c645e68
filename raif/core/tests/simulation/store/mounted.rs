// SPDX-License-Identifier: GPL-2.0

//! A store and the layers below it, on disks that are all name branches.

use crate::machine::{path_of, Shared};
use raif_core::branch::{Attachment, Branches};
use raif_core::error::Result;
use raif_core::format::label::{Features, MemberTable, Slot};
use raif_core::format::paths::BranchFile;
use raif_core::lower::Finder;
use raif_core::members::{read_label, vet, FoundLabel, Membership};
use raif_core::set::{BranchId, BranchSet};
use raif_core::store::{CatchUp, Store};
use raif_core::sys;
use std::sync::Arc;

const TIMEOUT_SECONDS: u32 = 30;

pub struct Mounted {
    pub branches: Arc<Branches>,
    pub membership: Arc<Membership>,
    pub store: Store,
    pub catch_up: Option<CatchUp>,
}

pub fn id_of(bay: usize) -> BranchId {
    BranchId::new(bay as u8).unwrap()
}

fn attachment(machine: &Shared, bay: usize) -> Arc<Attachment> {
    Arc::new(Attachment::new(machine.find(path_of(bay).as_bytes(), true).unwrap()).unwrap())
}

/// A disk and its label, unless it is dead.
fn probe(machine: &Shared, bay: usize) -> Option<(Arc<Attachment>, FoundLabel)> {
    let on = attachment(machine, bay);
    read_label(&on).ok().map(|found| (on, found))
}

fn attach(branches: &Branches, membership: &Membership, on: Arc<Attachment>, found: &FoundLabel) {
    let mut labels = membership.lock();
    assert_eq!(vet(&labels.roster, &found.label), Ok(()));
    labels.admit(found.label.own, Some(found)).unwrap();
    branches.attach(found.label.own, on, None);
}

fn lower_layers(table: MemberTable) -> (Arc<Branches>, Arc<Membership>) {
    let branches = Arc::new(Branches::new(TIMEOUT_SECONDS).unwrap());
    (branches.clone(), Arc::new(Membership::new(branches, table).unwrap()))
}

impl Mounted {
    pub fn create(machine: &Shared) -> Self {
        let disks = machine.lock().bays.len();
        let all: BranchSet = (0..disks).map(id_of).collect();
        let mut table = MemberTable {
            secret: [sys::random(), sys::random()],
            features: Features::NEWEST,
            current: all,
            holders: all,
            ..MemberTable::default()
        };
        for id in all.iter() {
            table.seats.push(Slot::new(id, sys::random(), &[b'a' + id.number()]).unwrap()).unwrap();
        }
        let (branches, membership) = lower_layers(table);
        for bay in 0..disks {
            let on = attachment(machine, bay);
            on.create_files(&[BranchFile::Label]).unwrap();
            membership.lock().admit(id_of(bay), None).unwrap();
            branches.attach(id_of(bay), on, None);
        }
        let store = Store::create(branches.clone(), membership.clone()).unwrap();
        Self { branches, membership, store, catch_up: None }
    }

    pub fn load(machine: &Shared) -> Self {
        let disks = machine.lock().bays.len();
        let present: Vec<_> = (0..disks).filter_map(|bay| probe(machine, bay)).collect();
        let tables = present.iter().map(|(_, found)| &found.label.roster);
        let newest = tables.max_by_key(|table| table.epoch).unwrap();
        let (branches, membership) = lower_layers(newest.duplicate().unwrap());
        present.into_iter().for_each(|(on, found)| attach(&branches, &membership, on, &found));
        let loaded = Store::load(branches.clone(), membership.clone()).unwrap();
        assert!(!loaded.has_broken_log);
        membership.lock().roster.current = loaded.sound;
        Self { branches, membership, store: loaded.store, catch_up: None }
    }

    pub fn record(&self) -> Result {
        self.membership.record(&mut self.membership.lock())
    }

    pub fn start_writing(&self) -> Result {
        self.record().and_then(|()| self.store.start_writing())
    }

    /// Puts a disk that works again back into service. The labels are still to record that.
    pub fn take_back(&self, machine: &Shared, bay: usize) {
        let (on, found) = probe(machine, bay).unwrap();
        attach(&self.branches, &self.membership, on, &found);
    }
}
