// SPDX-License-Identifier: GPL-2.0

//! Gets the needed columns of a batch from whichever members can supply them, and computes parity.

use super::batch::{block_range, Columns, StripeBatch};
use super::fetch::{Fetching, Reading};
use crate::branch::Branches;
use crate::error::Result;
use crate::format::chunk::Cell;
use crate::invariant::{InBounds, OrBug};
use crate::layout::{Member, MemberSet, Row, Segment};
use crate::sys::{self, Vec};

/// Which members reads should use where they have a choice.
#[derive(Clone, Copy, Default)]
pub(super) struct Preference {
    /// Of each column's copies, the one that balancing picked.
    picked: MemberSet,
    /// A member so slow that rebuilding its blocks is quicker.
    straggler: MemberSet,
}

impl StripeBatch {
    /// Fills in the needed columns of every row that is not then `lost`.
    pub(crate) fn gather(&mut self, branches: &Branches, reading: Reading) -> Result {
        if self.states.iter().all(|state| state.needed.is_empty()) {
            return Ok(());
        }
        // Each round leaves every block that it reads good or bad, so this ends.
        loop {
            self.plan(branches, reading)?;
            if !self.chosen().is_empty() {
                self.fetch(branches, reading)?;
            } else if !self.fetch_from_former_disks(branches)? {
                break;
            }
        }
        for offset in 0..self.rows.count() {
            if self.states.at(offset)?.rebuild {
                self.states.at_mut(offset)?.lost = !self.rebuild_row(offset)?;
            }
        }
        Ok(())
    }

    /// Starts the first round of that. After [`Self::finish_fetch`], a gather reads only what is
    /// still lacking.
    pub(crate) fn start_gather(
        &mut self,
        branches: &Branches,
        reading: Reading,
    ) -> Result<Fetching> {
        self.plan(branches, reading)?;
        self.start_fetch(branches, reading)
    }

    /// Ends that round, and says whether it has given all that is needed.
    pub(crate) fn finish_gather(
        &mut self,
        branches: &Branches,
        fetching: Fetching,
    ) -> Result<bool> {
        self.finish_fetch(branches, fetching)?;
        Ok(self.states.iter().all(|it| it.bad.is_empty() && !it.rebuild && !it.lost))
    }

    /// Has these copies read too, where they can be, and not those that balancing would pick.
    pub(crate) fn prefer(&mut self, picked: MemberSet) {
        let preference = self.preference.get_or_insert_default();
        preference.picked = preference.picked | picked;
    }

    /// Chooses the blocks to read next.
    fn plan(&mut self, branches: &Branches, reading: Reading) -> Result {
        let known = self.preference.filter(|_| reading != Reading::Careful);
        let preference = known.unwrap_or_else(|| self.balance(branches, reading));
        self.preference = Some(preference);
        let layout = self.layout();
        let (online, readable) =
            (layout.members_on(branches.serving()), layout.members_on(branches.supplying()));
        for offset in 0..self.rows.count() {
            self.plan_row(offset, preference, online, readable)?;
        }
        let (layout, widest) = (*self.layout(), reading.widest_bridge());
        if widest == 0 || layout.parities() == 0 || self.rows.count() as u64 <= layout.unit() {
            return Ok(());
        }
        let seeking = layout.members_on(branches.seeking(layout.branches_of(self.chosen())));
        seeking.iter().try_for_each(|member| self.bridge_gaps(member, widest))
    }

    /// Asks for the blocks of `segments`.
    pub(crate) fn need(&mut self, segments: &[Segment]) -> Result {
        for segment in segments {
            for (offset, _) in self.offsets_of(segment) {
                self.states.at_mut(offset)?.needed.insert(segment.column);
            }
        }
        Ok(())
    }

    /// Gathers in long runs. If a row is lost to a run that failed, tries that again block by block.
    pub(crate) fn gather_patiently(&mut self, branches: &Branches) -> Result {
        self.gather(branches, Reading::Background)?;
        if self.has_unexplained_loss() {
            self.states.iter_mut().for_each(|state| state.bad = state.rotten);
            self.gather(branches, Reading::Careful)?;
        }
        Ok(())
    }

    fn balance(&self, branches: &Branches, reading: Reading) -> Preference {
        let mut preference = Preference::default();
        let (layout, online) = (self.layout(), branches.serving());
        if reading == Reading::Careful || !branches.balances() || layout.tolerance() == 0 {
            return preference;
        }
        let now = sys::monotonic_nanos();
        if layout.parities() > 0 {
            let straggler =
                branches.straggler(layout.branches() & online, self.rows.count() as u64, now);
            preference.straggler = layout.members_on(straggler.into_iter().collect());
            return preference;
        }
        let needed = self.states.iter().fold(Columns::EMPTY, |all, state| all | state.needed);
        for column in needed.iter() {
            let copies = layout.branches_of(self.order(0).holders(column).collect());
            let chosen = branches.choose(copies & online, self.rows.count() as u64, now);
            preference.picked = preference.picked | layout.members_on(chosen.into_iter().collect());
        }
        preference
    }

    /// Chooses the blocks of one row to read next.
    fn plan_row(
        &mut self,
        offset: usize,
        preference: Preference,
        online: MemberSet,
        readable: MemberSet,
    ) -> Result {
        let state = *self.states.at(offset)?;
        if state.needed.is_empty() {
            return Ok(());
        }
        let order = self.order(offset);
        let known = state.good | self.rows.members(offset, Cell::is_hole)?;
        let usable = readable - state.bad - self.rows.members(offset, Cell::is_missed)?;
        // `None` if the column cannot be read, else the member to read unless it is at hand.
        let source = |usable: MemberSet, column| {
            let holders: MemberSet = order.holders(column).collect();
            if !(holders & known).is_empty() {
                return Some(MemberSet::EMPTY);
            }
            let mut tiers = [preference.picked, online, readable].into_iter();
            tiers.find_map(|tier| (holders & usable & tier).iter().next()).map(MemberSet::of)
        };
        let plan = |usable| self.plan_columns(state.needed, |column| source(usable, column));
        let round_straggler =
            (!preference.straggler.is_empty()).then(|| plan(usable - preference.straggler));
        let planned = round_straggler.flatten().or_else(|| plan(usable));
        // A column that is lost does not take the others of its row along.
        let rest = || {
            let sources = state.needed.iter().filter_map(|column| source(usable, column));
            (sources.fold(MemberSet::EMPTY, |all, one| all | one), false)
        };
        let state = self.states.at_mut(offset)?;
        state.lost = planned.is_none();
        (state.chosen, state.rebuild) = planned.unwrap_or_else(rest);
        Ok(())
    }

    /// The members to read for the `needed` columns, and whether some must then be rebuilt.
    fn plan_columns(
        &self,
        needed: Columns,
        source: impl Fn(usize) -> Option<MemberSet>,
    ) -> Option<(MemberSet, bool)> {
        let direct =
            needed.iter().try_fold(MemberSet::EMPTY, |all, column| Some(all | source(column)?));
        if let Some(members) = direct {
            return Some((members, false));
        }
        let wanted = self.layout().data_columns();
        let sources = (0..self.layout().columns()).filter_map(source).take(wanted);
        let (count, members) =
            sources.fold((0, MemberSet::EMPTY), |(count, all), one| (count + 1, all | one));
        (count == wanted).then_some((members, true))
    }

    /// Computes a row's missing columns, and says whether they match their checksums.
    fn rebuild_row(&mut self, offset: usize) -> Result<bool> {
        let (order, data_columns) = (self.order(offset), self.layout().data_columns());
        let state = *self.states.at(offset)?;
        let known = state.good | self.rows.members(offset, Cell::is_hole)?;
        let missing: Columns = (0..self.layout().columns())
            .filter(|&column| !known.contains(order.holder(column)))
            .collect();
        let missing_data = missing.filter(|column| column < data_columns);
        let mut lost = missing_data.iter();
        match (lost.next(), lost.next()) {
            (None, _) => {}
            (Some(only), None) if !missing.contains(data_columns) => {
                self.xor_others_into(offset, order, only)?
            }
            (Some(first), second) => {
                let second = second.unwrap_or(data_columns);
                self.with_all_columns(offset, order, Columns::EMPTY, |columns| {
                    sys::recover_two(columns, first, second)
                })?;
            }
        }
        if !self.accept(offset, order, missing_data)? {
            return Ok(false);
        }
        let missing_parity = (missing - missing_data) & state.needed;
        if !missing_parity.is_empty() {
            self.compute_parity(offset, order)?;
        }
        self.accept(offset, order, missing_parity)
    }

    /// Marks computed columns as good, unless one does not match its checksum.
    fn accept(&mut self, offset: usize, order: Row, columns: Columns) -> Result<bool> {
        for member in columns.iter().map(|column| order.holder(column)) {
            if !self.rows.cell(offset, member)?.matches(self.block(offset, member)?) {
                return Ok(false);
            }
            self.states.at_mut(offset)?.good.insert(member);
        }
        Ok(true)
    }

    /// Fills a row's parity blocks from its data blocks, each of which is good or a hole.
    pub(super) fn compute_parity(&mut self, offset: usize, order: Row) -> Result {
        match self.layout().parities() {
            0 => Ok(()),
            1 => self.xor_others_into(offset, order, self.layout().data_columns()),
            _ => self.with_all_columns(offset, order, self.parity_columns(), sys::syndromes),
        }
    }

    /// Sets one of the data columns and first parity to the XOR of the others.
    fn xor_others_into(&mut self, offset: usize, order: Row, target: usize) -> Result {
        let mut buffer = self.take_buffer(order.holder(target))?;
        let block = buffer.span_mut(block_range(offset))?;
        let mut others = (0..=self.layout().data_columns())
            .filter(|&column| column != target)
            .filter_map(|column| self.column(offset, order, column).transpose());
        match others.next().transpose()? {
            Some(first) => block.put(0, first)?,
            None => block.fill(0),
        }
        loop {
            let (mut sources, mut count): ([&[u8]; 4], usize) = Default::default();
            for (source, other) in sources.iter_mut().zip(&mut others) {
                (*source, count) = (other?, count + 1);
            }
            if count == 0 {
                break;
            }
            sys::xor(block, sources.span(0..count)?)?;
        }
        self.return_buffer(order.holder(target), buffer)
    }

    /// Runs `compute` on a row's blocks in column order, with zeros for its holes but for the
    /// `results`, which it sets.
    fn with_all_columns(
        &mut self,
        offset: usize,
        order: Row,
        results: Columns,
        compute: impl FnOnce(&mut [&mut [u8]]) -> Result,
    ) -> Result {
        for member in (0..self.layout().width()).map(Member) {
            let is_hole = self.rows.cell(offset, member)?.is_hole();
            let block = self.block_mut(offset, member)?;
            if is_hole && !results.contains(order.column(member)) {
                block.fill(0);
            }
        }
        let mut columns = Vec::with_capacity(self.buffers.len())?;
        for buffer in self.buffers.iter_mut() {
            columns.push(buffer.as_mut().or_bug()?.span_mut(block_range(offset))?)?;
        }
        let first = order.holder(0).0.min(columns.len());
        columns.rotate_left(first);
        compute(&mut columns)
    }
}
