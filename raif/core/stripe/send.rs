// SPDX-License-Identifier: GPL-2.0

//! Writes a batch's chosen blocks, to all members at once.

use super::runs::Run;
use super::StripeBatch;
use crate::branch::{Branches, IoContext, Requests, Tick, Timeout};
use crate::error::{Error, Result};
use crate::format::paths::BranchFile;
use crate::invariant::{InBounds, OrBug};
use crate::layout::{MemberSet, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::lower::{Open, LEAST_DIRECT_WRITE};
use crate::sys::{Buffer, Vec};
use core::sync::atomic::Ordering::Relaxed;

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
    runs: u64,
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
        let is_bulk = run.bytes().len() >= LEAST_DIRECT_WRITE;
        if is_bulk {
            to.give_way();
        }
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
        written.runs += 1;
        to.note_answer();
        if is_bulk {
            to.pace_write(run.bytes().len())?;
        }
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
            Ok(Written { bytes, runs, defect, is_refused }) => {
                branches.get(request.branch).written_runs.fetch_add(runs, Relaxed);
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
