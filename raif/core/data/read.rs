// SPDX-License-Identifier: GPL-2.0

//! Reads a file's blocks, and repairs those that a member got wrong.

use super::band::{for_each_band, Band};
use super::transfer::Reading;
use super::{Editor, File};
use crate::error::Result;
use crate::format::chunk::Place;
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::{MemberSet, Segment, BLOCK_BYTES};
use crate::sys::{self, Severity, Vec};
use crate::volume::{Listed, Volume};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// Takes each block that was read, with its number. `None` stands for zeros.
pub type Sink<'a> = &'a mut dyn FnMut(u64, Option<&[u8]>);

impl File {
    /// Gives `sink` each of `blocks` once, verified. On an error it has had only good ones.
    pub fn read(&self, volume: &Volume, blocks: Range<u64>, sink: Sink<'_>) -> Result {
        let (mut again, mut outcome) = (Vec::new(), Ok(()));
        let mut next = Some(blocks);
        while let Some(blocks) = next {
            outcome = outcome.and(self.read_once(volume, blocks, sink, &mut again));
            next = again.pop();
        }
        outcome
    }

    /// Leaves in `again` what was not read because the file moved to another layout.
    fn read_once(
        &self,
        volume: &Volume,
        blocks: Range<u64>,
        sink: Sink<'_>,
        again: &mut Vec<Range<u64>>,
    ) -> Result {
        let content = self.content();
        let stored = content.body.map_or(0, |_| content.size.div_ceil(BLOCK_BYTES));
        (blocks.start.max(stored)..blocks.end).for_each(|block| sink(block, None));
        let Some(body) = content.body else { return Ok(()) };
        let mut outcome = Ok(());
        let wanted = blocks.start..blocks.end.min(stored);
        for_each_band(&body.layout, core::slice::from_ref(&wanted), |rows, segments| {
            let band = self.gather(volume, &body, rows.clone(), segments, Reading::Foreground)?;
            if band.can_be_believed() && self.has_body(&body) {
                return band.deliver(segments, sink);
            }
            // What looks like damage may be a writer moving blocks, so look again with it held off.
            drop(band);
            let mut editor = self.edit(volume);
            if !self.has_body(&body) {
                return segments.iter().try_for_each(|segment| again.push(segment.blocks()));
            }
            outcome = outcome.and(editor.read_and_repair(&body, rows, segments, sink));
            Ok(())
        })?;
        outcome
    }

    fn has_body(&self, body: &Body) -> bool {
        self.live.lock().content.body.is_some_and(|current| current == *body)
    }

    fn gather(
        &self,
        volume: &Volume,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        reading: Reading,
    ) -> Result<Band> {
        let mut band = Band::new(self.load_rows(&volume.store, body, rows)?)?;
        for segment in segments {
            for (offset, _) in band.offsets_of(segment) {
                band.states.at_mut(offset)?.needed.insert(segment.column);
            }
        }
        band.gather(&volume.branches, reading, volume.balances())?;
        Ok(band)
    }
}

impl Band {
    /// Whether all is well with a band that was read without holding writers off. Without checksums,
    /// only a block that was asked for and lies in its piece is sure not to have moved.
    fn can_be_believed(&self) -> bool {
        self.states.iter().enumerate().all(|(offset, state)| {
            let unchecked =
                || self.rows.members(offset, |cell| cell.is_unchecked()).unwrap_or_default();
            let staged = || self.rows.members(offset, |cell| cell.is_staged()).unwrap_or_default();
            let may_have_moved = || if state.rebuild { state.good } else { state.good & staged() };
            let is_plain_read = state.good.is_empty() || unchecked().is_empty();
            !state.lost && state.bad.is_empty() && (is_plain_read || may_have_moved().is_empty())
        })
    }

    /// Gives `sink` every block of `segments` that could be had.
    fn deliver(&self, segments: &[Segment], sink: Sink<'_>) -> Result {
        let mut outcome = Ok(());
        for segment in segments {
            let order = self.layout().row(segment.row);
            for (offset, block) in self.offsets_of(segment) {
                match self.column(offset, order, segment.column) {
                    Ok(bytes) => sink(block, bytes),
                    Err(error) => outcome = Err(error),
                }
            }
        }
        outcome
    }

    /// Whether some data is gone for good, and not just until a branch returns.
    pub(super) fn has_lasting_loss(&self, branches: &crate::branch::Branches) -> bool {
        (self.layout().branches() - branches.supplying()).is_empty()
            && self.states.iter().any(|state| state.lost)
    }

    /// Whether a branch that works has failed a read, which may be for one block of many.
    fn has_unreadable_blocks(&self, branches: &crate::branch::Branches) -> bool {
        let working = self.layout().members_on(branches.supplying());
        self.states.iter().any(|state| !((state.bad - state.rotten) & working).is_empty())
    }

    pub(super) fn has_unexplained_loss(&self) -> bool {
        self.states.iter().any(|state| state.lost && state.bad != state.rotten)
    }
}

impl Editor<'_> {
    /// Reads with writers held off.
    pub(super) fn read_and_repair(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        sink: Sink<'_>,
    ) -> Result {
        let mut band =
            self.file.gather(self.volume, body, rows.clone(), segments, Reading::Background)?;
        if band.has_unexplained_loss() || band.has_unreadable_blocks(&self.volume.branches) {
            band = self.file.gather(self.volume, body, rows, segments, Reading::Careful)?;
        }
        let outcome = band.deliver(segments, sink);
        // The reader has what it came for, whatever becomes of the repair.
        let is_rotten = band.states.iter().any(|state| !state.rotten.is_empty());
        if is_rotten || band.has_unreadable_blocks(&self.volume.branches) {
            let _ = self.volume.list_file(Listed::Suspect, self.file.id);
        }
        let _ = self.repair(band);
        outcome
    }

    /// Counts and logs a band's bad blocks, and writes back those that were rebuilt.
    pub(super) fn repair(&mut self, mut band: Band) -> Result {
        let (layout, branches) = (*band.layout(), &self.volume.branches);
        let (readable, online) =
            (layout.members_on(branches.supplying()), layout.members_on(branches.serving()));
        let (mut damaged, mut any_lost) = (MemberSet::EMPTY, false);
        for offset in 0..band.rows.count() {
            let (state, order) = (*band.states.at(offset)?, band.order(offset));
            let is_rebuilt = |member| band.supplier(offset, order, order.column(member)).is_some();
            band.states.at_mut(offset)?.chosen = (state.bad & online).filter(is_rebuilt);
            for member in state.rotten.iter() {
                branches.get(layout.branch(member)).counters.mismatches.fetch_add(1, Relaxed);
            }
            damaged = damaged | (state.bad & readable);
            any_lost |= state.lost;
        }
        if damaged.is_empty() {
            return Ok(());
        }
        let repaired =
            if self.volume.writes_now() { self.write_back(&mut band)? } else { MemberSet::EMPTY };
        let path = self.volume.describe(self.file.id);
        for member in damaged.iter() {
            let branch = branches.get(layout.branch(member));
            let count = |test: &dyn Fn(&super::band::RowState) -> bool| {
                band.states.iter().filter(|state| test(state)).count()
            };
            let blocks = count(&|state| state.bad.contains(member));
            if repaired.contains(member) {
                branch
                    .counters
                    .repairs
                    .fetch_add(count(&|state| state.chosen.contains(member)) as u64, Relaxed);
            }
            let (severity, result) = match (any_lost, repaired.contains(member)) {
                (true, _) => (Severity::Error, "some cannot be rebuilt"),
                (false, true) => (Severity::Warning, "repaired"),
                (false, false) => (Severity::Warning, "read from the other branches"),
            };
            if self.volume.may_log(sys::monotonic_nanos()) {
                branch.log(severity, format_args!("has {blocks} bad blocks of {path}; {result}"));
            }
        }
        Ok(())
    }

    /// Writes the right bytes over bad ones, which no crash can make worse. Returns the members that
    /// have taken theirs.
    fn write_back(&mut self, band: &mut Band) -> Result<MemberSet> {
        if band.chosen().is_empty() {
            return Ok(MemberSet::EMPTY);
        }
        self.begin_change()?;
        self.expect_new_pieces();
        let (body, chosen, branches) = (band.rows.body, band.chosen(), &self.volume.branches);
        let (taken, _) = self.send_to(band, chosen, self.file.content().size)?;
        let (layout, rows) = (&body.layout, band.rows.range.clone());
        // No cell changes, so settling would not look at these blocks if they stick at the sync.
        let unsettled = *self.begin_change()?;
        let synced = self.sync_members(&body, &unsettled)?;
        let taken = taken & layout.members_on(synced - self.doubts(&body, &unsettled).branches());
        let sticking = chosen & layout.members_on(branches.with_stuck_blocks(layout.branches()));
        let condemning = branches.condemning(layout.branches(), BranchFile::Piece(body.id));
        let condemned = chosen & layout.members_on(condemning);
        if (sticking | condemned).is_empty() {
            return Ok(taken);
        }
        self.stage_stuck_in(&body, rows.clone(), sticking)?;
        self.settle()?;
        // The file lacks what has found no place, and the catalog should say so.
        let mut rows = self.file.load_rows(&self.volume.store, &body, rows)?;
        for (offset, state) in band.states.iter().enumerate() {
            for member in state.chosen.iter() {
                let cell = rows.cell(offset, member)?;
                let is_condemned =
                    condemned.contains(member) && cell.is_stored() && !cell.is_staged();
                if is_condemned || self.is_stuck(&body, rows.number(offset), member, cell) {
                    rows.set(offset, member, cell.at(Place::Missed))?;
                }
            }
        }
        self.publish_rows(&rows).map(|()| taken - condemned)
    }
}
