// SPDX-License-Identifier: GPL-2.0

//! Takes note of what happens to a volume, for its log of events, the kernel's log and the alerts.
//!
//! Any layer can report an event while it holds any lock. It waits here, in memory, until the
//! catalog takes it.

use super::{Branches, SECOND};
use crate::error::Result;
use crate::format::event::{Event, EventKind, EventTotals, MOST_KINDS};
use crate::lower::Time;
use crate::set::{BranchId, Set};
use crate::sys::{self, mutex, Mutex, Vec};
use crate::text::{Escaped, Text};
use core::fmt::Arguments;

/// Beyond so many events in memory, the oldest gives way.
const MOST_WAITING: usize = 256;
/// An event keeps the end of a longer path, and the start of a longer text.
const PATH_BYTES: usize = 1024;
const TEXT_BYTES: usize = 768;

/// If an event raises an alert, how long the next of its kind then stays silent. The other faults
/// change the health, which has its own alert.
fn alert_pause(kind: EventKind) -> Option<u64> {
    use EventKind::*;
    match kind {
        Rot | DiskError | LostWrites => Some(3600 * SECOND),
        Rebuilt | JobFailed | ScrubFailed | LowSpace | Bug | Fallback => Some(0),
        _ => None,
    }
}

struct Waiting {
    /// Counted from the mount, since the catalog is not loaded yet when the first ones come.
    number: u64,
    time: Time,
    kind: EventKind,
    count: u32,
    branch: Vec<u8>,
    path: Vec<u8>,
    text: Vec<u8>,
}

#[derive(Default)]
struct State {
    waiting: Vec<Waiting>,
    /// The number of the mount's first event.
    first: u64,
    totals: EventTotals,
    has_unsaved_totals: bool,
    /// The kinds whose alert is due.
    alerts: Set<usize>,
    silent_until: [u64; MOST_KINDS],
}

/// The events of one volume that the catalog does not have yet, and the totals of all.
pub(crate) struct Events(Mutex<State>);

impl Events {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(mutex!(Events, State::default())?))
    }

    /// Adds an event without a line in the kernel's log. Without memory it is only counted.
    #[inline(never)]
    pub(crate) fn record(&self, kind: EventKind, branch: &[u8], path: &[u8], text: Arguments<'_>) {
        let (text, state) = (Text::format(text), &mut *self.0.lock());
        state.count(kind);
        let _ = text.and_then(|text| state.add(kind, branch, path, text.as_bytes()));
    }

    /// Goes on from the totals of earlier mounts.
    pub(crate) fn continue_from(&self, earlier: &EventTotals) {
        let State { totals, first, .. } = &mut *self.0.lock();
        totals.counts.iter_mut().zip(&earlier.counts).for_each(|(count, more)| *count += more);
        (*first, totals.next) = (earlier.next, earlier.next + totals.next);
        (totals.stored, totals.acknowledged_losses) = (earlier.stored, earlier.acknowledged_losses);
    }

    /// The number that the next event gets.
    pub(crate) fn next_number(&self) -> u64 {
        self.0.lock().totals.next
    }

    /// How many events of a kind the volume has ever had.
    pub(crate) fn count_of(&self, kind: EventKind) -> u64 {
        self.0.lock().totals.counts.get(kind as usize).copied().unwrap_or(0)
    }

    /// How often writes were lost since the owner last acknowledged that.
    pub(crate) fn unacknowledged_losses(&self) -> u64 {
        let acknowledged = self.0.lock().totals.acknowledged_losses;
        self.count_of(EventKind::LostWrites).saturating_sub(acknowledged)
    }

    /// Whether the catalog lacks anything.
    pub(crate) fn has_unsaved(&self) -> bool {
        self.0.lock().has_unsaved_totals
    }

    /// Calls `visit`, which must take no lock, with each event in memory. Returns the totals.
    pub(crate) fn each_waiting(
        &self,
        visit: &mut dyn FnMut(Event<'_>, &mut EventTotals) -> Result,
    ) -> Result<EventTotals> {
        let state = self.0.lock();
        let mut totals = state.totals;
        for Waiting { number, time, kind, count, branch, path, text } in state.waiting.iter() {
            let (number, time, kind, count) = (state.first + number, *time, *kind, *count);
            visit(Event { number, time, kind, count, branch, path, text }, &mut totals)?;
        }
        Ok(totals)
    }

    /// Lets go of the events that the catalog has taken along with these totals.
    pub(crate) fn note_saved(&self, saved: &EventTotals) {
        let State { waiting, first, totals, has_unsaved_totals, .. } = &mut *self.0.lock();
        waiting.retain(|event| *first + event.number >= saved.next);
        totals.stored = saved.stored;
        *has_unsaved_totals = totals != saved;
    }

    /// A kind whose alert is due. It is given only once.
    pub(crate) fn take_alert(&self) -> Option<EventKind> {
        let alerts = &mut self.0.lock().alerts;
        let kind = *EventKind::ALL.iter().find(|&&kind| alerts.contains(kind as usize))?;
        alerts.remove(kind as usize);
        Some(kind)
    }
}

impl State {
    fn count(&mut self, kind: EventKind) {
        self.totals.counts.get_mut(kind as usize).into_iter().for_each(|count| *count += 1);
        self.has_unsaved_totals = true;
        let Some((pause, until)) = alert_pause(kind).zip(self.silent_until.get_mut(kind as usize))
        else {
            return;
        };
        let now = sys::monotonic_nanos();
        if now >= *until {
            *until = now + pause;
            self.alerts.insert(kind as usize);
        }
    }

    fn add(&mut self, kind: EventKind, branch: &[u8], path: &[u8], text: &[u8]) -> Result {
        let text = text.get(..TEXT_BYTES).unwrap_or(text);
        let (cut, end) = path.split_at(path.len().saturating_sub(PATH_BYTES));
        let mut path = Vec::from_slice(if cut.is_empty() { &b""[..] } else { b"..." })?;
        path.extend_from_slice(end)?;
        let is_same = |last: &&mut Waiting| {
            (last.kind, &*last.branch, &*last.path, &*last.text) == (kind, branch, &*path, text)
        };
        // A job's failures are looked up from the first event of its last walk.
        let may_repeat = kind != EventKind::FileFailed;
        if let Some(last) = self.waiting.last_mut().filter(|last| may_repeat && is_same(last)) {
            last.count = last.count.saturating_add(1);
            return Ok(());
        }
        let (branch, text) = (Vec::from_slice(branch)?, Vec::from_slice(text)?);
        if self.waiting.len() >= MOST_WAITING {
            let oldest = self.waiting.iter().min_by_key(|event| (event.kind.ring(), event.number));
            let oldest = oldest.map(|event| event.number);
            self.waiting.retain(|event| Some(event.number) != oldest);
        }
        let (number, time) = (self.totals.next - self.first, sys::wall_time());
        self.waiting.push(Waiting { number, time, kind, count: 1, branch, path, text })?;
        self.totals.next += 1;
        Ok(())
    }
}

impl Branches {
    /// Records and logs an event of the whole volume, or of the file at `path` unless that is empty.
    pub(crate) fn report(&self, kind: EventKind, path: &[u8], line: Arguments<'_>) {
        sys::log(kind.severity(), line);
        self.events.record(kind, b"", path, line);
    }

    /// The same for a branch, whose label `line` follows. Its link must not be locked.
    pub(crate) fn report_on(
        &self,
        id: BranchId,
        kind: EventKind,
        path: &[u8],
        line: Arguments<'_>,
    ) {
        let link = self.get(id).link.lock();
        self.report_labelled(&link.name, kind, path, line);
    }

    pub(super) fn report_labelled(
        &self,
        label: &[u8],
        kind: EventKind,
        path: &[u8],
        line: Arguments<'_>,
    ) {
        let name = Escaped(label);
        sys::log(kind.severity(), format_args!("branch '{name}' {line}"));
        self.events.record(kind, label, path, format_args!("branch '{name}' {line}"));
    }

    /// Ends the warnings about all errors so far, and lets the next raise an alert at once.
    pub(crate) fn acknowledge(&self) {
        self.each().for_each(|branch| branch.acknowledge());
        let State { totals, has_unsaved_totals, silent_until, .. } = &mut *self.events.0.lock();
        let losses = totals.counts.get(EventKind::LostWrites as usize);
        totals.acknowledged_losses = losses.copied().unwrap_or(0);
        (*has_unsaved_totals, *silent_until) = (true, [0; MOST_KINDS]);
    }
}
