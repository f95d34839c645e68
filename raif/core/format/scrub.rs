// SPDX-License-Identifier: GPL-2.0

//! What the present scrub covers, and when each part of the volume was last checked.

use super::codec::{Reader, Writer};
use crate::error::{Error, Result};
use crate::set::BranchSet;
use crate::sys::Vec;
use core::ops::Range;

/// Beyond so many spans, neighbours are joined. They have to fit into one value of the catalog.
const MOST_SPANS: usize = 128;

/// What a scrub is asked to check.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Scope {
    #[default]
    Whole,
    /// The node with this id, and all below it.
    Subtree(u64),
    /// So many millionths of the data: those that have waited longest.
    Share(u64),
}

/// Node ids from `first` up to the next span, none of which has waited since before `checked`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Span {
    first: u64,
    checked: i64,
}

/// Times are in nanoseconds since 1970. The id 0 stands for the catalog's own pages.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct ScrubRecord {
    /// Of the present or last scrub, like the next two.
    pub(crate) scope: Scope,
    pub(crate) started: i64,
    /// The branches that had something to check, and could not be read.
    pub(crate) unread: BranchSet,
    /// By ascending id. The first starts at 0, and the last has no end.
    spans: Vec<Span>,
}

impl ScrubRecord {
    /// For a volume that has waited since `checked`.
    pub(crate) fn new(checked: i64) -> Result<Self> {
        let spans = Vec::from_slice(&[Span { first: 0, checked }])?;
        Ok(Self { started: checked, spans, ..Self::default() })
    }

    /// Starts a scrub of a volume whose next new node gets the id `next_node`.
    pub(crate) fn start(&mut self, scope: Scope, now: i64, next_node: u64) -> Result {
        // A clock that was once ahead must not put off the next check until then.
        self.spans.iter_mut().for_each(|span| span.checked = span.checked.min(now - 1));
        (self.scope, self.started, self.unread) = (scope, now, BranchSet::EMPTY);
        self.mark(next_node..u64::MAX)
    }

    /// The ids that have waited longest, and since when.
    pub(crate) fn oldest(&self) -> (Range<u64>, i64) {
        let ends = self.spans.iter().skip(1).map(|span| span.first).chain([u64::MAX]);
        let spans = self.spans.iter().zip(ends).map(|(span, end)| (span.first..end, span.checked));
        spans.min_by_key(|(_, checked)| *checked).unwrap_or((0..u64::MAX, 0))
    }

    /// Notes that the present scrub has checked `ids`.
    pub(crate) fn mark(&mut self, ids: Range<u64>) -> Result {
        if ids.is_empty() {
            return Ok(());
        }
        let at_end = self.spans.iter().rfind(|span| span.first <= ids.end);
        let rest = at_end.filter(|_| ids.end < u64::MAX).map(|it| Span { first: ids.end, ..*it });
        let before = self.spans.iter().copied().filter(|span| span.first < ids.start);
        let after = self.spans.iter().copied().filter(|span| span.first > ids.end);
        let marked = Span { first: ids.start, checked: self.started };
        let mut spans: Vec<Span> = Vec::with_capacity(self.spans.len() + 2)?;
        for span in before.chain([marked]).chain(rest).chain(after) {
            if spans.last().is_none_or(|last| last.checked != span.checked) {
                spans.push(span)?;
            }
        }
        self.spans = spans;
        while self.spans.len() > MOST_SPANS && self.join_closest().is_some() {}
        Ok(())
    }

    /// Joins the neighbours whose times differ least, under the older one. What the present scrub has
    /// marked stays, or it would come round to that again.
    fn join_closest(&mut self) -> Option<()> {
        let pairs = self.spans.iter().copied().zip(self.spans.iter().copied().skip(1));
        let (index, (left, right)) = pairs.enumerate().min_by_key(|(_, (left, right))| {
            (left.checked.max(right.checked) == self.started, left.checked.abs_diff(right.checked))
        })?;
        self.spans.get_mut(index)?.checked = left.checked.min(right.checked);
        self.spans.retain(|span| span.first != right.first);
        Some(())
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        let (scope, argument): (u8, _) = match self.scope {
            Scope::Whole => (0, 0),
            Scope::Subtree(node) => (1, node),
            Scope::Share(millionths) => (2, millionths),
        };
        let mut writer = Writer::new(26 + 16 * self.spans.len());
        writer.put(scope).put(argument).put(self.started).put(self.unread);
        writer.put(self.spans.len() as u8);
        self.spans.iter().for_each(|span| _ = writer.put(span.first).put(span.checked));
        writer.finish()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        let scope = match (reader.get::<u8>()?, reader.get()?) {
            (1, node) => Scope::Subtree(node),
            (2, millionths) => Scope::Share(millionths),
            _ => Scope::Whole,
        };
        let (started, unread, mut spans) = (reader.get()?, reader.get()?, Vec::<Span>::new());
        for _ in 0..reader.get::<u8>()?.max(1) {
            let span = Span { first: reader.get()?, checked: reader.get()? };
            let follows = spans.last().map_or(span.first == 0, |last| last.first < span.first);
            if !follows || span.first == u64::MAX {
                return Err(Error::Damaged);
            }
            spans.push(span)?;
        }
        Ok(Self { scope, started, unread, spans })
    }
}
