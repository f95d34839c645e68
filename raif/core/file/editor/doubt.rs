// SPDX-License-Identifier: GPL-2.0

//! Keeps in a large file's write intent the rows that a crash would leave in doubt, so that recovery
//! need not go through all of the file.
//!
//! Those are the loose rows, the holes that are being filled, and the *tail*: all from the file's
//! last stripe on. The tail goes without saying and an overwrite is staged, so only filling a hole
//! further in can cost a commit. Each time that it does, the rows get a wider margin.

use super::spans::{Spans, NEAR};
use super::Editor;
use crate::branch::SECOND;
use crate::catalog::tables::WriteIntents;
use crate::catalog::Transaction;
use crate::error::Result;
use crate::file::File;
use crate::format::items::{RowsInDoubt, MAX_ROWS};
use crate::format::record::{Body, Content};
use crate::layout::BLOCK_BYTES;
use crate::store::Version;
use crate::sys::{monotonic_nanos, Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// Rows stay in the intent for at least this long after they were filled, since more may follow.
const LINGER: u64 = 5 * SECOND;
/// With so many, the margin has every row.
const MOST_DOUBLINGS: u32 = (MAX_ROWS / NEAR).ilog2() + 1;

/// What the editor of a large file knows of its intent.
#[derive(Default)]
pub(super) struct Doubt {
    recorded: Spans,
    /// The catalog has had those since this version, if it has them.
    recorded_in: Option<Version>,
    /// The holes that have been filled since the intent was last narrowed, with their margins.
    filled: Spans,
    narrowed_at: u64,
    /// The margin has been doubled so many times.
    doublings: u8,
    has_widened: bool,
}

impl Doubt {
    /// Forgets the rows that have not been filled lately. All that was filled must be published.
    fn narrow(&mut self, now: u64) {
        if now >= self.narrowed_at + LINGER {
            (self.recorded, self.narrowed_at) = (core::mem::take(&mut self.filled), now);
            let is_calm = !core::mem::take(&mut self.has_widened);
            self.doublings = self.doublings.saturating_sub(is_calm.into());
        }
    }
}

impl File {
    /// The body and the first row of its tail at `size`, unless the file is small enough to be all
    /// tail. A crash removes a shadow, whatever its size.
    fn tail(&self, body: Option<Body>, size: u64) -> Option<(Body, u64)> {
        let last = size / BLOCK_BYTES;
        let body = body.filter(|_| last >= NEAR && !self.is_shadow.load(Relaxed))?;
        Some((body, body.layout.rows_around(&(last..last + 1)).start)).filter(|it| it.1 >= NEAR)
    }

    /// The intent of a file that has had none, and so has nothing in doubt.
    pub(in super::super) fn first_intent(&self) -> Option<RowsInDoubt> {
        let Content { body, size, .. } = self.content();
        self.tail(body, size).map(|(body, _)| RowsInDoubt::of(&body, Vec::new()))
    }
}

impl Editor<'_> {
    /// Comes before holes in `rows` are written or set aside, once the file has its intent.
    pub(super) fn prepare_to_fill(&mut self, rows: Range<u64>) -> Result {
        let tail = self.file.tail(self.file.content().body, self.progress.published.0);
        if let Some((body, _)) = tail.filter(|&(_, tail)| rows.start < tail) {
            let version = self.record_filling(&body, rows)?;
            self.file.raise_barrier(version);
        }
        self.pass_barrier()
    }

    /// Gives the version from which the intent has `rows`.
    fn record_filling(&mut self, body: &Body, rows: Range<u64>) -> Result<Version> {
        let doubt = &mut self.progress.doubt;
        let margin = NEAR << doubt.doublings;
        let wide = rows.start.saturating_sub(margin)..MAX_ROWS.min(rows.end + margin);
        doubt.filled.add(wide.clone());
        if let Some(version) = doubt.recorded_in.filter(|_| doubt.recorded.contains(&rows)) {
            return Ok(version);
        }
        doubt.recorded.add(wide);
        doubt.doublings += u8::from(u32::from(doubt.doublings) < MOST_DOUBLINGS);
        doubt.has_widened = true;
        self.store_intent(body)
    }

    /// Adds the loose rows to the intent at once.
    pub(super) fn store_loose_rows(&mut self) -> Result {
        self.body_with_listed_rows().map_or(Ok(()), |body| self.store_intent(&body).map(drop))
    }

    /// The file's body, if it has an intent that is to list rows.
    fn body_with_listed_rows(&self) -> Option<Body> {
        let Content { size, body, .. } = self.file.content();
        self.file.tail(body, size).filter(|_| self.file.has_intent()).map(|(body, _)| body)
    }

    fn store_intent(&mut self, body: &Body) -> Result<Version> {
        let mut transaction = self.catalog().begin();
        self.put_intent(body, &mut transaction)?;
        transaction.apply().inspect(|&version| self.note_intent_stored(version))
    }

    /// Brings the intent up to date in the transaction that publishes the file.
    pub(super) fn restate_intent(&mut self, transaction: &mut Transaction<'_>) -> Result {
        let Some(body) = self.body_with_listed_rows() else { return Ok(()) };
        self.progress.doubt.narrow(monotonic_nanos());
        self.put_intent(&body, transaction)
    }

    /// Comes once the transaction with the intent has been applied.
    pub(super) fn note_intent_stored(&mut self, version: Version) {
        self.progress.doubt.recorded_in = Some(version);
    }

    fn put_intent(&mut self, body: &Body, transaction: &mut Transaction<'_>) -> Result {
        let (progress, mut rows) = (&mut *self.progress, Vec::new());
        progress.doubt.recorded_in = None;
        progress.loose.iter().for_each(|loose| progress.doubt.recorded.add(loose));
        progress.doubt.recorded.iter().try_for_each(|span| rows.push(span))?;
        transaction.put(WriteIntents, self.file.id, &Some(RowsInDoubt::of(body, rows)))
    }

    /// Assumes the worst of a file that had an intent at a crash.
    pub fn distrust_pieces(&mut self) -> Result {
        self.take_up_intent(None)
    }

    /// The same for the rows that its `intent` leaves in doubt.
    pub(crate) fn take_up_intent(&mut self, intent: Option<RowsInDoubt>) -> Result {
        let Content { body, size, .. } = self.file.content();
        match self.file.tail(body, size).zip(intent.as_ref()) {
            Some(((body, tail), intent)) if intent.is_of(&body) => {
                intent.rows.iter().for_each(|rows| self.loosen(rows.clone()));
                self.loosen(tail..MAX_ROWS);
            }
            _ => self.loosen(0..MAX_ROWS),
        }
        self.file.looks_changed.store(true, Relaxed);
        self.file.resume_intent(intent)
    }
}
