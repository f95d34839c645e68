// SPDX-License-Identifier: GPL-2.0

//! Moves one member's piece to another branch while the file is in use, and leaves the others alone.
//!
//! The old piece stays the member until the new one is whole and durable. Rows that change meanwhile
//! are copied again, and then one change to the catalog puts the new branch in the old one's place.

use super::backlog::Backlog;
use super::body::Origin;
use super::{EarlyBatch, Editor};
use crate::branch::{IoContext, Requests, Tick, Timeout};
use crate::catalog::tables::PartialPieces;
use crate::catalog::{ChunkQueue, PartialPiece, QueuedChunk, Table, Transaction};
use crate::error::{Error, Result};
use crate::format::chunk::{rows_per_chunk, Cell, Place};
use crate::format::former::FormerPlace;
use crate::format::items::MAX_ROWS;
use crate::format::paths::BranchFile;
use crate::format::record::{Body, Content};
use crate::invariant::{InBounds, OrBug};
use crate::layout::{Member, MemberSet, BLOCK_BYTES};
use crate::lower::Open;
use crate::set::{BranchId, BranchSet};
use crate::space::Need;
use crate::store::Next;
use crate::stripe::{whole_chunk_rows, Rows, StripeBatch, Written};
use crate::sys::{with_stack, Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// So many batches are copied at one go, and enough beyond that to gain on the file's writers.
const BATCHES: u64 = 8;

/// Where a piece goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) from: BranchId,
    pub(crate) to: BranchId,
    pub(crate) reason: Reason,
}

/// Why it goes there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// It follows its branch to another disk. The old disk may have to keep its piece, and does if
    /// that has blocks which cannot be read.
    Replacement { keeps_old: bool },
    /// Its branch is leaving. It goes whole, or not at all.
    Drain,
    /// Its branch is lost. What is not copied is left to the rebuild.
    Spare,
}

impl Route {
    fn is_replacement(self) -> bool {
        matches!(self.reason, Reason::Replacement { .. })
    }
}

/// How far a piece has been copied.
pub(super) struct Transfer {
    route: Route,
    /// The rows that have yet to be copied.
    pub(super) uncopied: Backlog,
    /// Before the first write to the new piece, and after the last.
    since: Tick,
    until: Tick,
    has_piece: bool,
    /// The branch may have had some of it before.
    is_reused: bool,
    /// Some blocks could not be had, and are marked as missed.
    has_gaps: bool,
}

/// What came of copying some rows.
#[derive(Default)]
pub(crate) struct Transferred {
    pub(crate) blocks: u64,
    pub(crate) is_complete: bool,
}

/// A batch on its way to the new piece.
type Sending = (StripeBatch, Requests<Written>);

impl Editor<'_> {
    /// The file's body, its member on the old branch, and the body as it will be.
    fn plan_transfer(&self, route: Route) -> Result<(Body, Member, Body)> {
        let old = self.file.content().body.ok_or(Error::Busy)?;
        let member = old.layout.members_on(BranchSet::of(route.from)).iter().next();
        let member = member.ok_or(Error::Busy)?;
        Ok((old, member, Body { layout: old.layout.substitute(route.from, route.to)?, ..old }))
    }

    fn transfer(&mut self) -> Result<&mut Transfer> {
        self.progress.transfer.as_mut().ok_or(Error::Busy)
    }

    /// Whether what has been copied along `route` can still be counted on.
    fn can_go_on(&self, route: Route) -> bool {
        self.progress.transfer.as_ref().is_some_and(|it| {
            it.route == route && self.branches().intact_since(it.since).contains(route.to)
        })
    }

    /// Makes ready to copy a piece, unless that is under way. It commits nothing, so that many files
    /// can share the commit that comes before their first write.
    pub(crate) fn begin_transfer(&mut self, route: Route) -> Result {
        if !self.branches().serving().contains(route.to) {
            return Err(Error::Io);
        }
        self.finish_cutting()?;
        self.publish_quietly()?;
        if !self.can_go_on(route) {
            // Both disks of a replacement free their piece when its body goes.
            let is_reused = route.is_replacement() || self.list_partial_piece(route)?;
            let (uncopied, since) = (Backlog::of_all_blocks()?, self.branches().tick());
            let (until, has_piece, has_gaps) = (since, false, false);
            self.progress.transfer =
                Some(Transfer { route, uncopied, since, until, has_piece, is_reused, has_gaps });
        }
        Ok(())
    }

    /// Says whether it was listed already.
    fn list_partial_piece(&mut self, route: Route) -> Result<bool> {
        let (catalog, (body, ..)) = (self.catalog(), self.plan_transfer(route)?);
        let piece = PartialPiece { body: body.id, branch: route.to };
        if catalog.is_yet_to_free(route.to, body.id)? {
            return Err(Error::Damaged);
        }
        let (was_listed, mut transaction) =
            (catalog.contains(PartialPieces, piece)?, catalog.begin());
        transaction.put(PartialPieces, piece, &self.file.id)?;
        self.progress.published_in = transaction.apply()?;
        Ok(was_listed)
    }

    /// Has a partial piece of the file removed, unless its branch has become a member another way.
    pub(crate) fn give_up_transfer(&mut self, piece: PartialPiece) -> Result {
        self.progress.transfer = None;
        let body = self.file.content().body.filter(|body| body.id == piece.body);
        let is_member = body.is_some_and(|body| body.layout.branches().contains(piece.branch));
        if is_member {
            self.file.record_intent()?;
            self.progress.touched.insert(piece.branch);
            self.loosen(0..MAX_ROWS);
        }
        self.catalog().drop_partial_piece(piece, !is_member)
    }

    /// Marks about `most` chunks of the piece as missed, so that they need no copy. Says whether
    /// nothing is left to copy.
    pub(crate) fn skip_some(&mut self, route: Route, most: u64) -> Result<bool> {
        self.begin_transfer(route)?;
        let (body, member, _) = self.plan_transfer(route)?;
        let mut rows_left = most.saturating_mul(rows_per_chunk(&body.layout));
        while let Some((passed, rows)) = self.next_to_transfer(&body)? {
            if !rows.is_empty() {
                if rows_left == 0 {
                    return Ok(false);
                }
                rows_left = rows_left.saturating_sub(rows.end - rows.start);
                self.forget_rows(&self.file.load_rows(&body, rows)?, member)?;
            }
            self.transfer()?.uncopied.strike(passed);
        }
        Ok(true)
    }

    /// The start of the backlog, and the rows at its end that may have blocks: one batch at most.
    fn next_to_transfer(&mut self, body: &Body) -> Result<Option<(Range<u64>, Range<u64>)>> {
        let Some(wanted) = self.transfer()?.uncopied.next() else { return Ok(None) };
        let first = self.file.next_mapped_row(body, wanted.start)?.unwrap_or(wanted.end);
        let end = first.saturating_add(whole_chunk_rows(&body.layout)).min(wanted.end);
        Ok(Some((wanted.start..end, first..end)))
    }

    /// Copies some more of a piece. Gives `Busy` if the file no longer has it, and `Damaged` if the
    /// new piece has a bad place.
    pub(crate) fn transfer_some(&mut self, route: Route) -> Result<Transferred> {
        self.transfer_with(route, None)
    }

    /// The first row that the copy has never come to.
    pub(crate) fn transferred_rows(&self, route: Route) -> u64 {
        let transfer = self.progress.transfer.as_ref().filter(|_| self.can_go_on(route));
        transfer.map_or(0, |it| it.uncopied.start_of_last())
    }

    /// Like [`Self::transfer_some`]. If the batch there has been read `early`, it stops after that.
    pub(crate) fn transfer_with(
        &mut self,
        route: Route,
        early: Option<EarlyBatch>,
    ) -> Result<Transferred> {
        with_stack::<8, _>(|| {
            self.begin_transfer(route)?;
            // A crash must not forget the new piece, nor need rows that the branch has in it from before.
            self.catalog().commit_up_to(self.progress.published_in)?;
            let (mut tally, mut in_flight) = (Transferred::default(), None);
            let sent = self.send_batches(route, early, &mut in_flight, &mut tally);
            let finished = self.finish_sending(in_flight);
            sent.and(finished).inspect_err(|_| self.progress.transfer = None).map(|()| tally)
        })
    }

    /// Reads each batch while the one before is written.
    fn send_batches(
        &mut self,
        route: Route,
        mut early: Option<EarlyBatch>,
        in_flight: &mut Option<Sending>,
        tally: &mut Transferred,
    ) -> Result {
        let (old, member, new) = self.plan_transfer(route)?;
        let batches = if early.is_some() { 1 } else { BATCHES };
        let mut quota = batches + self.transfer()?.uncopied.take_quota();
        while let Some((passed, rows)) = self.next_to_transfer(&old)? {
            if !rows.is_empty() {
                let Some(left) = quota.checked_sub(1) else { return Ok(()) };
                quota = left.saturating_sub(if left > batches { rows.end - rows.start } else { 0 });
                let mut batch = self.read_member(&old, member, rows, &mut early)?;
                self.finish_sending(in_flight.take())?;
                batch.rows.body = new;
                *in_flight = self.start_sending(batch, member, tally)?;
            }
            self.transfer()?.uncopied.strike(passed);
        }
        tally.is_complete = true;
        Ok(())
    }

    /// Some `rows`, with the blocks that `member` has there needed.
    pub(super) fn batch_to_transfer(
        &self,
        body: &Body,
        member: Member,
        rows: Range<u64>,
    ) -> Result<StripeBatch> {
        let mut batch = self.file.load_batch(body, rows)?;
        for offset in 0..batch.rows.count() {
            if batch.rows.cell(offset, member)?.is_stored() {
                let column = batch.order(offset).column(member);
                batch.states.at_mut(offset)?.needed.insert(column);
            }
        }
        Ok(batch)
    }

    /// Gets the blocks that `member` has in `rows`, if need be from the others, and chooses them.
    fn read_member(
        &mut self,
        body: &Body,
        member: Member,
        rows: Range<u64>,
        early: &mut Option<EarlyBatch>,
    ) -> Result<StripeBatch> {
        let mut batch = self.batch_to_transfer(body, member, rows)?;
        self.take_over(early, &mut batch);
        let route = self.transfer()?.route;
        if route.is_replacement() {
            self.file.note_former_places(&batch.rows, member)?;
        }
        batch.gather_patiently(self.branches())?;
        self.note_damage(&batch, MemberSet::of(member));
        let mut has_gaps = false;
        for offset in 0..batch.rows.count() {
            let cell = batch.rows.cell(offset, member)?;
            if cell.is_stored() && batch.has_bytes_for(offset, member) {
                batch.states.at_mut(offset)?.chosen.insert(member);
                batch.rows.set(offset, member, cell.at(Place::Piece))?;
            } else {
                has_gaps |= cell.is_stored();
            }
        }
        if has_gaps {
            route.is_replacement().then_some(()).ok_or(Error::Damaged)?;
            self.mark_gaps(&batch, member)?;
        }
        Ok(batch)
    }

    /// Marks the blocks that could not be had as missed. The old disk can still be asked for them.
    #[inline(never)]
    fn mark_gaps(&mut self, read: &StripeBatch, member: Member) -> Result {
        let mut update = self.begin_update(&read.rows.body, read.rows.range.clone())?;
        let (holder, rows) = (self.file.holder(&read.rows.body, member)?, &mut update.batch.rows);
        let mut places = Vec::new();
        for (offset, state) in read.states.iter().enumerate() {
            let cell = rows.cell(offset, member)?;
            if cell.is_stored() && !state.chosen.contains(member) {
                places.push(holder.ok_or(Error::Io)?.place_in(rows, offset)?.ok_or(Error::Io)?)?;
                rows.set(offset, member, cell.at(Place::Missed))?;
            }
        }
        // If the old disk stays the member, nothing else would have it asked for them.
        let is_repeated = |old: &FormerPlace| {
            places.iter().any(|it| (it.row, it.member, it.mark) == (old.row, old.member, old.mark))
        };
        self.catalog().change_former_places(rows.body.id, &rows.range, &is_repeated, &places)?;
        self.publish_cells(&mut update)?;
        self.transfer().map(|transfer| transfer.has_gaps = true)
    }

    fn start_sending(
        &mut self,
        mut batch: StripeBatch,
        member: Member,
        tally: &mut Transferred,
    ) -> Result<Option<Sending>> {
        let (body, reserved) = (batch.rows.body, reserved_rows(&batch.rows, member)?);
        let written = batch.states.iter().filter(|state| !state.chosen.is_empty()).count() as u64;
        let blocks = written + reserved.iter().map(|rows| rows.end - rows.start).sum::<u64>();
        if blocks == 0 {
            return Ok(None);
        }
        let branch = body.layout.branch(member);
        let own = BranchSet::of(branch);
        if !self.branches().serving().contains(branch) {
            return Err(Error::Io);
        }
        let is_drain = self.transfer()?.route.reason == Reason::Drain;
        let need = if is_drain { Need::Data } else { Need::Resync };
        if !(self.accounts().exhausted(own, need) | self.file.without_inode(&body, own)?).is_empty()
        {
            return Err(Error::NoSpace);
        }
        self.accounts().spend(branch, blocks);
        self.file.count_pieces(&body, own);
        self.transfer()?.has_piece = true;
        tally.blocks += written;
        if !reserved.is_empty() {
            let reserve =
                move |_, on: &IoContext| reserve(on, BranchFile::Piece(body.id), &reserved);
            if self.branches().write_each(own, reserve)?.is_empty() {
                return Err(Error::NoSpace);
            }
        }
        let size = self.file.content().size;
        let requests = batch.start_sending(self.branches(), MemberSet::of(member), size)?;
        Ok(Some((batch, requests)))
    }

    fn finish_sending(&mut self, sending: Option<Sending>) -> Result {
        let Some((batch, requests)) = sending else { return Ok(()) };
        let (taken, error) = batch.finish_sending(self.branches(), requests)?;
        self.transfer()?.until = Tick::now();
        (taken == batch.chosen()).then_some(()).ok_or(error.unwrap_or(Error::Io))
    }

    /// Copies the rest, and makes the new piece the member. Says whether all could be read.
    pub(crate) fn finish_transfer(&mut self, route: Route) -> Result<bool> {
        loop {
            // A copy that starts again takes steps, like any other.
            self.can_go_on(route).then_some(()).ok_or(Error::Busy)?;
            if self.transfer_some(route)?.is_complete {
                break;
            }
        }
        let transfer = self.progress.transfer.take().or_bug()?;
        let (old, member, new) = self.plan_transfer(route)?;
        self.sync_new_piece(&old, &transfer)?;

        let (staged, file) = (self.staged_chunks(&old, member)?, self.file.id);
        let destage = |transaction: &mut Transaction<'_>| {
            if !route.is_replacement() {
                transaction
                    .delete(PartialPieces, PartialPiece { body: old.id, branch: route.to })?;
            }
            let mut chunks = staged.iter();
            chunks.try_for_each(|(chunk, before, after)| {
                transaction.set_chunk((file, &old, *chunk), before, after)
            })
        };
        let (catalog, has_missed) =
            (self.catalog(), self.catalog().has_missed_of(route.from, old.id)?);
        let is_kept = match route.reason {
            Reason::Replacement { keeps_old } => {
                keeps_old || has_missed || !self.give_up_piece(&old, member)?
            }
            Reason::Drain if has_missed => return Err(Error::Damaged),
            _ => self.give_up_piece(&old, member)?.then_some(false).ok_or(Error::Damaged)?,
        };
        // An earlier copy may have left bytes where the file has holes by now.
        let has_stray_bytes = transfer.is_reused || self.progress.changed_at > transfer.since;
        let kept = Some(route.from).filter(|_| is_kept).into_iter().collect();
        let mut substitute = || {
            let content = Content { body: Some(new), ..self.file.content() };
            self.switch_body_and(content, Origin::Existing, kept, &destage)?;
            self.progress.linked.remove(route.to);
            self.progress.touched.insert(route.to);
            self.loosen(if has_stray_bytes { 0..MAX_ROWS } else { 0..0 });
            self.loosen_end();
            // A rescue goes by the newest note of any piece, and there is no new one to have that.
            self.file
                .looks_changed
                .fetch_or(route.reason == Reason::Drain && !transfer.has_piece, Relaxed);
            Ok(())
        };
        match has_missed {
            true => catalog.move_misses(old.id, (route.from, route.to), substitute)?,
            false => substitute()?,
        }
        Ok(!transfer.has_gaps)
    }

    /// Drops the former places in a piece that is to be freed, since a later copy could make it anew,
    /// with holes. Says whether they are all gone.
    fn give_up_piece(&self, body: &Body, member: Member) -> Result<bool> {
        let Some(holder) = self.file.holder(body, member)? else { return Ok(true) };
        let dropped = self.catalog().drop_former_places_on(body.id, holder.mark);
        Ok(self.catalog().unless_lost(dropped)?.is_some())
    }

    fn sync_new_piece(&self, body: &Body, transfer: &Transfer) -> Result {
        let (branches, id, to) = (self.branches(), body.id, transfer.route.to);
        let (own, piece) = (BranchSet::of(to), BranchFile::Piece(id));
        let sync =
            move |_, on: &IoContext| on.sync_remains(piece).and_then(|()| on.sync_shelf_of(id));
        let is_synced = !transfer.has_piece
            || branches.flushed_after(own, transfer.until) == own
            || branches.sync_each(own, Timeout::Normal, sync)? == own;
        let is_sound = branches.with_loss(own, piece, transfer.since).is_empty()
            && !branches.has_stuck_in(to, piece, 0..u64::MAX);
        // A branch that has left meanwhile has taken along what it knew of its losses.
        if !(branches.intact_since(transfer.since) & branches.serving()).contains(to) {
            return Err(Error::Io);
        }
        (is_synced && is_sound).then_some(()).ok_or(Error::Damaged)
    }

    /// The chunks in which `member` has staged blocks: as they are, and with those in their piece.
    #[allow(clippy::type_complexity)]
    fn staged_chunks(
        &self,
        body: &Body,
        member: Member,
    ) -> Result<Vec<(u64, Vec<Cell>, Vec<Cell>)>> {
        let (branch, per_chunk) = (body.layout.branch(member), rows_per_chunk(&body.layout));
        let mut chunks = Vec::new();
        let mut add = |chunk: u64| {
            let first = chunk.checked_mul(per_chunk).filter(|&row| row < MAX_ROWS);
            let first = first.ok_or(Error::Damaged)?;
            let mut rows = self.file.load_rows(body, first..first + per_chunk)?;
            let before = Vec::from_slice(&rows.cells)?;
            for offset in 0..rows.count() {
                let cell = rows.cell(offset, member)?;
                if cell.is_staged() {
                    rows.set(offset, member, cell.at(Place::Piece))?;
                }
            }
            chunks.push((chunk, before, rows.cells))
        };
        // A lost page may hide entries of the queue, but then it has not been read in full.
        let queue = ChunkQueue::Staged.rest_of(QueuedChunk { branch, body: body.id, chunk: 0 });
        self.catalog().scan(queue, |key, _| add(key.chunk).map(|()| Next::Continue))?;
        Ok(chunks)
    }
}

/// The runs of rows in which `member` has space set aside.
fn reserved_rows(rows: &Rows, member: Member) -> Result<Vec<Range<u64>>> {
    let mut runs = Vec::<Range<u64>>::new();
    for (offset, row) in rows.range.clone().enumerate() {
        if rows.cell(offset, member)? == Cell::RESERVED {
            match runs.last_mut().filter(|last| last.end == row) {
                Some(last) => last.end += 1,
                None => runs.push(row..row + 1)?,
            }
        }
    }
    Ok(runs)
}

fn reserve(on: &IoContext, piece: BranchFile, runs: &[Range<u64>]) -> Result {
    let piece = on.file(piece, Open::Create)?;
    runs.iter().try_for_each(|rows| {
        match piece.allocate(rows.start * BLOCK_BYTES..rows.end * BLOCK_BYTES) {
            Err(Error::Unsupported) => Ok(()),
            outcome => outcome,
        }
    })
}
