// SPDX-License-Identifier: GPL-2.0

//! Moves a batch's chosen blocks between its buffers and the members, all members at once.

use super::batch::{block_range, StripeBatch};
use crate::branch::{Branches, IoContext, Request, Requests, Tick, Timeout};
use crate::error::{Error, Result};
use crate::format::chunk::{Cell, Place};
use crate::format::paths::BranchFile;
use crate::invariant::{broken, InBounds, OrBug};
use crate::layout::{Member, MemberSet, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::lower::Open;
use crate::sys::{self, Buffer, Vec};
use core::num::NonZeroU64;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// Blocks that are consecutive both in a buffer and in a file of a branch.
struct Run {
    file: BranchFile,
    /// The first block's number in that file.
    at: u64,
    /// The rows, as offsets in the batch.
    offsets: Range<usize>,
    /// The member whose buffer has the bytes.
    buffer: Member,
    /// How many bytes a read gave, unless it failed.
    read: Option<usize>,
}

impl Run {
    fn bytes(&self) -> Range<usize> {
        self.offsets.start * BLOCK_SIZE..self.offsets.end * BLOCK_SIZE
    }
}

/// How a batch's blocks are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// For a program, in runs as long as can be.
    Foreground,
    /// For RAIF's own purposes.
    Background,
    /// Block by block, so that one bad sector costs one block.
    Careful,
}

/// What a read request hands back.
struct Fetched {
    buffer: Buffer,
    runs: Vec<Run>,
    /// Its own share of the time that it took.
    nanos: u64,
    /// The branch's failure, as opposed to that of some blocks.
    outcome: Result,
}

fn read_runs(from: &IoContext, runs: &mut [Run], buffer: &mut Buffer) -> Result {
    let mut bad_inode = None;
    for run in runs {
        if bad_inode == Some(run.file) {
            continue;
        }
        let file = from.file(run.file, Open::Existing);
        let is_open = file.is_ok();
        match file.and_then(|file| file.read(run.at * BLOCK_BYTES, buffer, run.bytes())) {
            Ok(read) => {
                run.read = Some(read);
                from.note_answer();
            }
            Err(Error::NoMemory) => return Err(Error::NoMemory),
            Err(error) if !from.is_alive() => return Err(error),
            Err(Error::NotFound | Error::Damaged | Error::NotDirectory) => run.read = Some(0),
            Err(_) if is_open => from.note_answer(),
            Err(_) => bad_inode = Some(run.file),
        }
    }
    Ok(())
}

/// What the file that is written asks of its members.
#[derive(Clone, Copy)]
struct Terms {
    /// The length that the piece should have, if it must be exact.
    exact_size: Option<u64>,
    has_checksums: bool,
}

/// What a write request hands back, unless its branch has failed as a whole.
#[derive(Default)]
pub(crate) struct Written {
    bytes: u64,
    /// Why some blocks may not have arrived.
    defect: Option<Error>,
    /// Publishing would not find out which.
    is_refused: bool,
}

fn write_runs(
    to: &IoContext,
    runs: &[Run],
    buffers: &[Option<Buffer>],
    terms: Terms,
) -> Result<Written> {
    let (mut written, started) = (Written::default(), Tick::now());
    for run in runs {
        let buffer = buffers.at(run.buffer.0)?.as_ref().or_bug()?;
        let outcome = match write_run(to, run, buffer, terms) {
            Err(Error::Damaged) if terms.has_checksums && to.drop_bad_tail(run.file) => {
                write_run(to, run, buffer, terms)
            }
            outcome => outcome,
        };
        if let Err(error) = to.confine(outcome)? {
            written.defect = Some(error);
            if !terms.has_checksums || !to.has_lost_since(run.file, started) {
                return Ok(Written { is_refused: true, ..written });
            }
        }
        written.bytes += run.bytes().len() as u64;
        to.note_answer();
    }
    Ok(written)
}

fn write_run(to: &IoContext, run: &Run, buffer: &Buffer, terms: Terms) -> Result {
    let (start, mut bytes) = (run.at * BLOCK_BYTES, run.bytes());
    let file = to.file_to_write(run.file, Open::Create, start..start + bytes.len() as u64)?;
    let last_block = start + (bytes.len() - BLOCK_SIZE) as u64;
    let ends_inside = |size: &u64| (last_block + 1..last_block + BLOCK_BYTES).contains(size);
    if let (BranchFile::Piece(_), Some(size)) = (run.file, terms.exact_size.filter(ends_inside)) {
        // Stray bytes past the end would spoil the block, so then its zeros are written too.
        if file.size()? <= size {
            bytes.end = bytes.start + (size - start) as usize;
        }
    }
    file.write(start, buffer, bytes)
}

impl StripeBatch {
    /// The runs of the blocks that are chosen on `member`. `buffer_of` says where each is kept.
    fn runs(
        &self,
        member: Member,
        join: bool,
        buffer_of: impl Fn(usize) -> Option<Member>,
    ) -> Result<Vec<Run>> {
        let mut runs: Vec<Run> = Vec::new();
        for (offset, _) in
            self.states.iter().enumerate().filter(|(_, state)| state.chosen.contains(member))
        {
            let (file, at) = match self.rows.cell(offset, member)?.place {
                Place::Piece => (BranchFile::Piece(self.rows.body.id), self.rows.number(offset)),
                Place::Staged(half, slot) => (BranchFile::Stage(half), slot.into()),
                Place::Missed | Place::Reserved => {
                    return Err(broken("a chosen block has a place"))
                }
            };
            let buffer = buffer_of(offset).or_bug()?;
            let follows = |last: &&mut Run| {
                let next =
                    (last.file, last.at + last.offsets.len() as u64, last.offsets.end, last.buffer);
                join && next == (file, at, offset, buffer)
            };
            match runs.last_mut().filter(follows) {
                Some(last) => last.offsets.end += 1,
                None => {
                    runs.push(Run { file, at, offsets: offset..offset + 1, buffer, read: None })?
                }
            }
        }
        Ok(runs)
    }

    /// Reads and verifies the chosen blocks, which leaves each of them good or bad.
    pub(super) fn fetch(&mut self, branches: &Branches, reading: Reading) -> Result {
        let members = self.chosen();
        let mut requests = Vec::with_capacity(members.len())?;
        for member in members.iter() {
            let mut runs = self.runs(member, reading != Reading::Careful, |_| Some(member))?;
            let mut buffer = self.take_buffer(member)?;
            let branch = self.layout().branch(member);
            let queue = NonZeroU64::MIN.saturating_add(branches.get(branch).running() as u64);
            let request = branches.start(branch, move |from| {
                let started = sys::monotonic_nanos();
                let outcome = read_runs(from, &mut runs, &mut buffer);
                Fetched {
                    buffer,
                    runs,
                    nanos: sys::monotonic_nanos().saturating_sub(started) / queue,
                    outcome,
                }
            });
            match request {
                Ok(request) => requests.push((member, request))?,
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(_) => self.give_up_on(member),
            }
        }
        for (member, mut request) in requests {
            match branches.finish(&mut request, Timeout::Normal) {
                Ok(fetched) => self.take_in(branches, member, &request, fetched, reading)?,
                Err(bug @ Error::ReadOnly) => return Err(bug),
                Err(_) => self.give_up_on(member),
            }
        }
        for state in self.states.iter_mut() {
            state.bad = state.bad | (core::mem::take(&mut state.chosen) - state.good);
        }
        Ok(())
    }

    /// The same, but a run that fails is read again, so that one bad sector costs one block.
    pub(crate) fn fetch_exactly(&mut self, branches: &Branches) -> Result {
        self.fetch(branches, Reading::Background)?;
        for (offset, state) in self.states.iter_mut().enumerate() {
            // A member that was given up on is bad in every row.
            let failed = (state.bad - state.rotten) & self.rows.members(offset, Cell::is_stored)?;
            (state.chosen, state.bad) = (failed, state.rotten);
        }
        self.fetch(branches, Reading::Careful)
    }

    /// The member's buffer went with its request, and with it what had been read before.
    fn give_up_on(&mut self, member: Member) {
        for state in self.states.iter_mut() {
            state.good.remove(member);
            state.bad.insert(member);
        }
    }

    fn take_in(
        &mut self,
        branches: &Branches,
        member: Member,
        request: &Request<Fetched>,
        Fetched { mut buffer, runs, nanos, outcome }: Fetched,
        reading: Reading,
    ) -> Result {
        let branch = branches.get(request.branch);
        let mut bytes = 0;
        for run in runs.iter() {
            let Some(read) = run.read else { continue };
            bytes += run.bytes().len() as u64;
            let end = run.bytes().start + read.min(run.bytes().len());
            buffer.span_mut(end..run.bytes().end)?.fill(0);
            for offset in run.offsets.clone() {
                let (cell, block) = (self.rows.cell(offset, member)?, block_range(offset));
                let is_there = block.start < end;
                let is_right =
                    cell.matches(buffer.span(block)?) && (is_there || !cell.is_unchecked());
                let state = self.states.at_mut(offset)?;
                if is_right { &mut state.good } else { &mut state.rotten }.insert(member);
            }
        }
        self.return_buffer(member, buffer)?;
        match outcome {
            Err(Error::NoMemory) => return Err(Error::NoMemory),
            Err(error) => branches.blame(request, error),
            Ok(()) if runs.iter().any(|run| run.read.is_none()) => {
                branch.counters.errors.fetch_add(1, Relaxed);
            }
            Ok(()) => branch
                .delay
                .observe(nanos / runs.len().max(1) as u64, bytes / runs.len().max(1) as u64),
        }
        if reading == Reading::Foreground {
            branch.counters.reads.fetch_add(1, Relaxed);
            branch.counters.read_bytes.fetch_add(bytes, Relaxed);
        }
        Ok(())
    }

    /// Starts to write the chosen blocks to the places that their cells give. The buffers go with it.
    pub(crate) fn start_sending(
        &mut self,
        branches: &Branches,
        members: MemberSet,
        size: u64,
    ) -> Result<Requests<Written>> {
        let layout = *self.layout();
        let members = members & self.chosen();
        let mut runs = Vec::with_capacity(members.len())?;
        for member in members.iter() {
            let supplier = |offset| {
                let order = self.order(offset);
                self.supplier(offset, order, order.column(member))
            };
            runs.push((layout.branch(member), self.runs(member, true, supplier)?))?;
        }
        let buffers = core::mem::take(&mut self.buffers);
        let exact_size = layout.is_plain().then_some(size);
        let terms = Terms { exact_size, has_checksums: self.rows.body.checksums };
        let write = move |id, to: &IoContext| {
            let (_, runs) = runs.iter().find(|(branch, _)| *branch == id).or_bug()?;
            write_runs(to, runs, &buffers, terms)
        };
        branches.start_each(layout.branches_of(members), write)
    }

    /// Returns the members that took all of their blocks, with the first error of any other.
    /// That is `Damaged` where only a file is at fault.
    pub(crate) fn finish_sending(
        &self,
        branches: &Branches,
        requests: Requests<Written>,
    ) -> Result<(MemberSet, Option<Error>)> {
        let (mut taken, mut first_error) = (crate::set::BranchSet::EMPTY, None);
        branches.finish_each(requests, Timeout::Normal, |request, outcome| match outcome {
            Ok(Written { bytes, defect, is_refused }) => {
                branches.get(request.branch).counters.written_bytes.fetch_add(bytes, Relaxed);
                defect.inspect(|&error| branches.note_defect(request.branch, error));
                match is_refused {
                    true => _ = first_error.get_or_insert(Error::Damaged),
                    false => taken.insert(request.branch),
                }
            }
            Err(error) => {
                branches.blame(request, error);
                first_error.get_or_insert(error);
            }
        })?;
        Ok((self.layout().members_on(taken), first_error))
    }
}
