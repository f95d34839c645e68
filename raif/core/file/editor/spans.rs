// SPDX-License-Identifier: GPL-2.0

//! A set of rows as a few ranges. It may hold more rows than it was given, and never fewer.

use crate::layout::hull;
use crate::sys::Vec;
use core::ops::Range;

/// Ranges that are closer than this many rows become one. Going through them takes one or two reads
/// of the catalog.
pub(super) const NEAR: u64 = 1 << 14;
const MOST_GAPS: usize = 15;

/// It is kept as what it lacks, so a failed allocation only makes it larger.
#[derive(Default)]
pub(super) struct Spans {
    hull: Range<u64>,
    /// Within that, ascending.
    gaps: Vec<Range<u64>>,
}

fn length(rows: &Range<u64>) -> u64 {
    rows.end.saturating_sub(rows.start)
}

impl Spans {
    pub(super) fn is_empty(&self) -> bool {
        self.hull.is_empty()
    }

    /// Its ranges, ascending.
    pub(super) fn iter(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let starts = [self.hull.start].into_iter().chain(self.gaps.iter().map(|gap| gap.end));
        let ends = self.gaps.iter().map(|gap| gap.start).chain([self.hull.end]);
        starts.zip(ends).map(|(start, end)| start..end).filter(|rows| !rows.is_empty())
    }

    pub(super) fn contains(&self, rows: &Range<u64>) -> bool {
        rows.is_empty() || self.iter().any(|own| own.start <= rows.start && rows.end <= own.end)
    }

    pub(super) fn add(&mut self, rows: Range<u64>) {
        if self.contains(&rows) {
            return;
        }
        let old = core::mem::take(self);
        self.hull = hull(old.hull.clone(), rows.clone());
        let outside = [self.hull.start..old.hull.start, old.hull.end..self.hull.end];
        let [before, after] = outside.map(|gap| Some(gap).filter(|_| !old.is_empty()));
        for gap in before.into_iter().chain(old.gaps).chain(after) {
            for part in [gap.start..gap.end.min(rows.start), gap.start.max(rows.end)..gap.end] {
                if length(&part) >= NEAR {
                    let _ = self.gaps.push(part);
                }
            }
        }
        let narrowest = self.gaps.iter().min_by_key(|gap| length(gap)).cloned();
        if self.gaps.len() > MOST_GAPS {
            self.gaps.retain(|gap| Some(&*gap) != narrowest.as_ref());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_all_that_it_was_given_in_few_ranges() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let (mut spans, mut given) = (Spans::default(), std::vec::Vec::new());
            for _ in 0..40 {
                let start = rng.u64(..400 * NEAR);
                given.push(start..start + rng.choice([0, 1, 5 * NEAR]).unwrap_or(0));
                crate::sys::fail_allocations((rng.u32(..50) == 0).then(|| rng.u64(..2)));
                given.last().cloned().into_iter().for_each(|rows| spans.add(rows));
                crate::sys::fail_allocations(None);
                assert!(given.iter().all(|rows| spans.contains(rows)));
                assert!(spans.iter().count() <= MOST_GAPS + 1);
            }
        }
    }

    #[test]
    fn rows_that_lie_far_apart_stay_apart() {
        let mut spans = Spans::default();
        [9 * NEAR, 0, 5 * NEAR, 10].into_iter().for_each(|row| spans.add(row..row + 1));
        assert!(spans.iter().eq([0..11, 5 * NEAR..5 * NEAR + 1, 9 * NEAR..9 * NEAR + 1]));
    }
}
