// SPDX-License-Identifier: GPL-2.0

//! Reads a batch's chosen blocks, from all members at once, and verifies them.

use super::batch::{block_range, StripeBatch};
use super::runs::Run;
use super::staged::read_staged_together;
use crate::branch::{Branches, IoContext, Priority, Request, Timeout};
use crate::error::{Error, Result};
use crate::format::chunk::Cell;
use crate::invariant::InBounds;
use crate::layout::{Member, BLOCK_BYTES};
use crate::lower::Open;
use crate::sys::{self, Buffer, Vec};
use core::sync::atomic::Ordering::Relaxed;

/// How a batch's blocks are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// For a program that waits, in runs as long as can be.
    Foreground,
    /// For a program that is expected to want them.
    Ahead,
    /// For RAIF's own purposes, on which a program may be waiting.
    Background,
    /// For a job.
    Bulk,
    /// Block by block, so that one bad sector costs one block.
    Careful,
}

impl Reading {
    fn priority(self) -> Priority {
        match self {
            Self::Foreground => Priority::Prompt,
            Self::Ahead => Priority::Stream,
            Self::Bulk => Priority::Bulk,
            Self::Background | Self::Careful => Priority::Ordinary,
        }
    }

    /// A disk that seeks reads over a gap of so many blocks, which would pass under its head anyway.
    /// A stream is not sure enough of that to give up more of a link's bandwidth.
    pub(super) fn widest_bridge(self) -> usize {
        match self {
            Self::Foreground => 64,
            Self::Ahead => 16,
            Self::Background | Self::Bulk | Self::Careful => 0,
        }
    }

    pub(crate) fn is_for_program(self) -> bool {
        matches!(self, Self::Foreground | Self::Ahead)
    }
}

/// The reads of a batch that are under way. Dropping them calls off those that have not begun, and
/// leaves a batch that is of no more use.
#[must_use]
pub(crate) struct Fetching {
    requests: Vec<(Member, Request<Result<Fetched>>)>,
    reading: Reading,
}

impl Fetching {
    /// Waits until the clock says `deadline` at most, and says whether all members have answered.
    pub(crate) fn ends_by(&mut self, deadline: u64) -> bool {
        self.requests.iter_mut().all(|(_, request)| request.has_answer_by(deadline))
    }
}

impl Drop for Fetching {
    fn drop(&mut self) {
        self.requests.iter().for_each(|(_, request)| request.withdraw());
    }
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

/// Adds their own share of the time that the reads take to `nanos`.
fn read_runs(
    from: &IoContext,
    priority: Priority,
    runs: &mut [Run],
    buffer: &mut Buffer,
    nanos: &mut u64,
) -> Result {
    let mut bad_inode = None;
    for run in runs.iter_mut().filter(|run| run.read.is_none()) {
        if bad_inode == Some(run.file) {
            continue;
        }
        if priority.gives_way() {
            from.give_way();
        }
        let file = from.file(run.file, Open::Existing);
        let (started, sharers) = (sys::monotonic_nanos(), from.under_way());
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
        if priority == Priority::Stream {
            from.note_streamed(started, run.offsets.len() as u64);
        }
        let took = sys::monotonic_nanos().saturating_sub(started);
        *nanos += took.checked_div(sharers).unwrap_or(took);
    }
    Ok(())
}

impl StripeBatch {
    /// Reads and verifies the chosen blocks, which leaves each of them good or bad.
    pub(super) fn fetch(&mut self, branches: &Branches, reading: Reading) -> Result {
        let fetching = self.start_fetch(branches, reading)?;
        self.finish_fetch(branches, fetching)
    }

    /// The first half of that. A buffer is allocated only when its request runs.
    pub(crate) fn start_fetch(
        &mut self,
        branches: &Branches,
        reading: Reading,
    ) -> Result<Fetching> {
        let (members, priority, rows) = (self.chosen(), reading.priority(), self.rows.count());
        let joins_runs = reading != Reading::Careful;
        let mut requests = Vec::with_capacity(members.len())?;
        for member in members.iter() {
            let mut runs = self.runs(member, joins_runs, |_| Some(member))?;
            let buffer = self.buffers.at_mut(member.0)?.take();
            let branch = self.layout().branch(member);
            let request = branches.start_with(priority, branch, move |from| {
                let (mut buffer, mut nanos) = (buffer.map_or_else(|| Buffer::new(rows), Ok)?, 0);
                if reading == Reading::Foreground {
                    from.note_waiting_program();
                }
                if joins_runs {
                    read_staged_together(from, &mut runs, &mut buffer)?;
                }
                let outcome = read_runs(from, priority, &mut runs, &mut buffer, &mut nanos);
                Ok(Fetched { buffer, runs, nanos, outcome })
            });
            match request {
                Ok(request) => requests.push((member, request))?,
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(_) => self.give_up_on(member),
            }
        }
        Ok(Fetching { requests, reading })
    }

    /// The second half.
    pub(crate) fn finish_fetch(&mut self, branches: &Branches, mut fetching: Fetching) -> Result {
        for &mut (member, ref mut request) in fetching.requests.iter_mut() {
            match branches.finish(request, Timeout::Normal) {
                Ok(fetched) => {
                    self.take_in(branches, member, request, fetched?, fetching.reading)?
                }
                Err(bug @ Error::ReadOnly) => return Err(bug),
                Err(_) => self.give_up_on(member),
            }
        }
        for state in self.states.iter_mut() {
            state.bad = state.bad | (core::mem::take(&mut state.chosen) - state.good);
        }
        Ok(())
    }

    /// Like [`Self::fetch`], but a run that fails is read again, so that one bad sector costs one block.
    pub(crate) fn fetch_exactly(&mut self, branches: &Branches) -> Result {
        self.fetch(branches, Reading::Background)?;
        self.fetch_failed_runs(branches)
    }

    /// Reads again, block by block, what the first fetch of a batch could not read.
    pub(crate) fn fetch_failed_runs(&mut self, branches: &Branches) -> Result {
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
        request: &Request<Result<Fetched>>,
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
        if reading.is_for_program() {
            branch.counters.reads.fetch_add(1, Relaxed);
            branch.counters.read_bytes.fetch_add(bytes, Relaxed);
        }
        Ok(())
    }
}
