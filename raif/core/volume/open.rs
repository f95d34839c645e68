// SPDX-License-Identifier: GPL-2.0

//! Opening and closing a volume: which directories are its branches, and whether it may write.
//!
//! A mount that is refused has written nothing.

use super::load::{create_store, load_store, unreadable_catalog};
use super::{NodeId, Options, Purpose, Refusal, Volume, VolumeId};
use crate::branch::Branches;
use crate::error::{Error, Result};
use crate::lower::Finder;
use crate::members::{self, refuse, BranchScan, Config, Members, Membership, Names};
use crate::raiftab::{BranchEntry, Exclusions, Problem, Quoted, Raiftab};
use crate::set::BranchId;
use crate::store::Store;
use crate::sys::{share, Arc, Severity};
use crate::text::Escaped;

impl Volume {
    /// Opens the volume whose raiftab lies at `source`. `claim` says whether no one else has it open.
    pub fn open(
        purpose: Purpose,
        source: &[u8],
        raiftab: Raiftab,
        options: Options,
        finder: Arc<dyn Finder>,
        claim: &mut dyn FnMut(VolumeId) -> bool,
    ) -> Result<Arc<Self>, Refusal> {
        Self::assemble(purpose, false, source, raiftab, options, finder, claim)
    }

    /// Opens it for use, but believes the pages below a lost one although their checksums went with
    /// it. No one else may have it open.
    pub fn open_to_salvage(
        source: &[u8],
        raiftab: Raiftab,
        options: Options,
        finder: Arc<dyn Finder>,
    ) -> Result<Arc<Self>, Refusal> {
        Self::assemble(Purpose::Use, true, source, raiftab, options, finder, &mut |_| true)
    }

    fn assemble(
        purpose: Purpose,
        salvages: bool,
        source: &[u8],
        mut raiftab: Raiftab,
        options: Options,
        finder: Arc<dyn Finder>,
        claim: &mut dyn FnMut(VolumeId) -> bool,
    ) -> Result<Arc<Self>, Refusal> {
        let branches = share(Branches::new(options.timeout_seconds)?)?;
        let _watch = branches.halt().watch();
        let mut scan = BranchScan::take(&raiftab, &finder, !options.read_only, branches.timeout())?;
        scan.check_sites(&raiftab, source)?;
        let is_new = purpose == Purpose::Adopt || scan.finds_no_volume(options.create);
        let mut table = match is_new {
            true => members::first_table(&raiftab, &scan, options.create, purpose)?,
            false => members::newest_table(&raiftab, &scan)?,
        };
        if is_new && options.read_only {
            refuse!(Error::ReadOnly, "a new volume has to be written; leave out -o ro");
        }
        if table.unfinished && matches!(purpose, Purpose::Use | Purpose::Rewind) {
            return Err(Refusal::new(Error::Damaged, format_args!("'raifctl adopt' or 'raifctl fsck --repair' was interrupted on this volume; run it again")).with_remedy(Purpose::Rescue));
        }
        if !claim(table.volume) {
            let source = Escaped(source);
            refuse!(Error::Busy, "{source}: a volume with the same id is mounted already from other directories; one of the two is a copy");
        }
        let staying = table.slot_ids() - table.leaving;
        let ids = members::match_entries(
            &mut raiftab,
            &mut table,
            &mut scan,
            staying,
            &mut |_, entry, _| Err(unknown_branch(entry, source)),
        )?;
        let config = Config::new(share(raiftab)?, &ids, &table)?;
        let disks = scan.disks_of(&table)?;
        let membership = share(Membership::new(branches.clone(), table)?)?;
        membership.set_disks(&mut membership.lock(), disks)?;
        if !options.read_only {
            membership.find_witness(&finder, options.degraded)?;
        }
        let (store, clean) = if is_new {
            members::format_all(&config, &mut scan, &branches, &membership)?;
            (create_store(&branches, &membership)?, true)
        } else if purpose == Purpose::Rescue {
            members::restart_names(&config, &mut scan, &branches, &membership)?;
            (Store::create(branches.clone(), membership.clone())?, true)
        } else {
            members::attach_all(&config, &mut scan, &branches, &membership)?;
            if !options.read_only {
                members::check_right_to_write(&branches, &membership, options.degraded)?;
            }
            load_store(&branches, &membership, options, purpose, salvages)?
        };
        let names = Names(&branches, membership.current() & branches.online());
        let volume = Members::new(branches.clone(), membership, finder, source, config)
            .and_then(|members| share(Self::new(members, store, options, clean)?))
            .and_then(|volume| volume.take_stock().map(|()| volume));
        let volume = volume.map_err(|error| unreadable_catalog(error, &names))?;
        if !options.read_only {
            volume.start_writing()?;
        }
        if purpose != Purpose::Adopt {
            let in_use = branches.online() - volume.views.awaiting_import();
            volume.members.warn_of_open_branches(in_use);
        }
        if volume.catalog.lacks_blocks() {
            volume.members.take_in_all_retired(&scan);
        }
        if purpose == Purpose::Rewind {
            // The commit that gave out the last range of ids may be among those undone.
            volume.catalog.count_mount(true)?;
        }
        Ok(volume)
    }

    /// Fails if the root directory cannot be read. A new volume has none yet.
    fn take_stock(&self) -> Result {
        self.catalog.attributes(NodeId::ROOT)?;
        self.members.load_raiftabs()?;
        self.space.measure_all()
    }

    /// Declares whole the catalog of a volume that was opened to adopt or rescue. Until then it
    /// cannot be mounted, and must not be synced or closed: pieces that the catalog lacks would be
    /// removed.
    pub fn finish_import(&self) -> Result<(), Refusal> {
        self.files.publish_all()?;
        // Pieces on absent branches may have ids above all that were seen.
        self.catalog.count_mount(true)?;
        self.catalog.commit()?;
        // That a disk awaits its import was known only to the catalog that has been lost.
        let unused = self.members.config().leaving.filter(|id| !self.catalog.has_files_on(id));
        let is_blank = |id| self.branches.run(id, |on| members::is_blank(&*on.lower));
        let full = unused.filter(|id| is_blank(id) == Ok(false));
        self.views.reset_strays(full, full)?;
        self.branches.write_each(self.branches.online() - full, |_, on| {
            on.close_to_users();
            Ok(())
        })?;
        self.members.change(self.catalog.occupancy(), |table| {
            table.unfinished = false;
            Ok(())
        })?;
        self.views.end_hold();
        Ok(())
    }

    /// Records that a branch has come with files, and that those which fit `exclusions` stay out of
    /// the volume for good.
    pub fn leave_out(&self, branch: BranchId, exclusions: &Exclusions) -> Result {
        self.watched(|| self.views.exclude(branch, &mut exclusions.patterns()))
    }

    /// Ends the mount. No node may be in use, and no daemon running.
    pub fn close(&self) {
        if let Err(error) = self.watched(|| self.stop_writing()) {
            let source = Escaped(&self.members.source);
            crate::sys::log(
                Severity::Error,
                format_args!("{source}: the last changes may be lost ({error})"),
            );
        }
        self.store.finish_reading_ahead();
        self.members.detach_retired();
        self.branches.detach_all();
    }
}

fn unknown_branch(entry: &BranchEntry, source: &[u8]) -> Refusal {
    let problem = Problem::new(
        entry.path_span,
        format_args!("the volume has no branch {}", Quoted(&entry.label)),
        format_args!("mount without it, then put it back and run `raifctl reload`; if this raiftab is out of date, `raifctl raiftab` prints the last one from any branch"),
    );
    Refusal::of_raiftab(&problem, source)
}
