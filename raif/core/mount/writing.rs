// SPDX-License-Identifier: GPL-2.0

//! Starts and stops writing. Starting is also the recovery after a crash.

use super::assemble::{attach_all, check_right_to_write};
use super::survey::Survey;
use super::{refuse, Names, Refusal};
use crate::error::{Error, Result};
use crate::format::key::Table;
use crate::format::record::NodeId;
use crate::store::Next;
use crate::text::Escaped;
use crate::volume::{Handle, Options, Volume};
use crate::witness::{self, Witness};
use core::sync::atomic::Ordering::SeqCst;

impl Volume {
    /// Changes between read-only and read-write. No daemon may be running.
    pub fn set_read_only(&self, options: Options) -> Result<(), Refusal> {
        if options.read_only {
            // Whatever failed, the next mount recovers from it, and nothing more is written.
            return self.stop_writing().or(Ok(()));
        }
        // Branches that were found for reading cannot write.
        let policy = self.policy();
        let mut survey =
            Survey::take(&policy.raiftab, &self.finder, true, self.branches.timeout())?;
        attach_all(&policy, &mut survey, &self.branches, &self.membership)?;
        if !self.membership.believes_labels() {
            refuse!(Error::ReadOnly, "these are not the newest names; unmount, and bring back the name branch that has them");
        }
        self.membership.summon_witness(&self.finder, options.degraded)?;
        check_right_to_write(&self.branches, &self.membership, options)?;
        if options.degraded {
            self.allow_degraded();
        }
        self.start_writing()
    }

    pub(super) fn start_writing(&self) -> Result<(), Refusal> {
        let (occupancy, mut labels) = (self.occupancy(), self.membership.lock());
        self.complete_roster(&mut labels.roster, &self.policy(), occupancy)?;
        self.copy_roster(&labels.roster, None)?;
        let names = Names(&self.branches, labels.roster.current);
        // The labels go first: a branch that is left out must not pass for current afterwards.
        let recorded = self.membership.record(&mut labels);
        let lacks_vote = labels.witness.as_ref().is_some_and(Witness::is_failing);
        drop(labels);
        if let Some(error) = recorded.err().filter(|&error| lacks_vote && error != Error::NoMemory)
        {
            let votes = Escaped(witness::DIRECTORY);
            refuse!(Error::Io, "half of the branches need this machine's vote, which cannot be written in {votes} ({error}); mend that, or mount with -o ro or -o degraded");
        }
        if let Err(error) = recorded.and_then(|()| self.recover()) {
            self.writable.store(false, SeqCst);
            let error = self.branches.cause_of(error, names.1);
            refuse!(error, "cannot write the catalog on {names} ({error}); check the disks, or mount with -o ro");
        }
        Ok(())
    }

    /// Takes time in proportion to what was in flight. The rest is left to the branches' chores.
    fn recover(&self) -> Result {
        self.store.start_writing()?;
        self.count_mount(self.is_swept.load(SeqCst))?;
        self.is_swept.store(true, SeqCst);
        self.store_reckoning()?;
        self.store.commit()?;
        self.writable.store(true, SeqCst);
        self.each_listed(Table::Untidy, |node| node.file()?.edit(self).distrust_pieces())?;
        self.each_listed(Table::Orphans, |_| Ok(()))?;
        self.upkeep.owing.add(self.seats.get());
        // A branch can do without it.
        self.branches
            .write_each(self.branches.online(), |_, on| on.take_on_ballast().or(Ok(())))?;
        self.measure_space(self.branches.online())
    }

    /// Loads each node in `table` for `visit`. Letting go of an orphan removes it.
    fn each_listed(&self, table: Table, visit: impl Fn(&Handle<&Self>) -> Result) -> Result {
        self.store.scan(table.all(), |key, _| {
            self.make_room()?;
            match Handle::load_if(self, NodeId(key.id), |_| true).and_then(|node| visit(&node)) {
                // One damaged record must not keep the other files from their owner.
                Ok(()) | Err(Error::NotFound | Error::Damaged | Error::Invalid) => {
                    Ok(Next::Continue)
                }
                Err(error) => Err(error),
            }
        })
    }

    pub(super) fn stop_writing(&self) -> Result {
        if !self.is_writable() {
            return Ok(());
        }
        let _command = self.upkeep.command.lock();
        self.thaw();
        let synced = self.save_jobs().and(self.sync());
        self.writable.store(false, SeqCst);
        let stopped = self.store.stop_writing(true);
        let recorded = self.membership.record(&mut self.membership.lock());
        self.membership.lock().witness = None;
        self.close_lower_files();
        synced.and(stopped).and(recorded)
    }
}
