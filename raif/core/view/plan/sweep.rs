// SPDX-License-Identifier: GPL-2.0

//! Removes the pieces that a crash left without a file.

use super::execute::{Executor, Outcome};
use crate::error::Result;
use crate::format::paths;
use crate::format::record::BodyId;
use crate::sys::Vec;
use crate::view::shelves::unless_missing;

impl Executor<'_> {
    /// Removes the pieces from `first` to the end of its mount's ids. Gives the first error only
    /// after trying them all.
    pub(super) fn sweep(&mut self, first: BodyId) -> Result<Outcome> {
        let is_lost = |&body: &u64| body >= first.0 && BodyId(body).mount() == first.mount();
        let may_hold_lost = |&shelf: &u64| {
            shelf >= paths::shelf_of(first)
                && shelf < paths::shelf_of(BodyId::first_of_mount(first.mount() + 1))
        };
        let mut outcome = Ok(Outcome::Done);
        for shelf in self.numbers_in(paths::PIECES, may_hold_lost)? {
            let lost = self.numbers_in(paths::shelf_path(shelf)?.as_bytes(), is_lost);
            outcome = outcome.and(lost.as_ref().map(|_| Outcome::Done).map_err(|&error| error));
            for body in self.on.forgive(lost)?.unwrap_or_default() {
                let removed = self.shelves.remove(BodyId(body));
                self.has_changed |= self.on.forgive(removed)?.is_some();
                if self.is_late() && removed.is_ok() {
                    return Ok(Outcome::Unfinished);
                }
                outcome = outcome.and(removed.map(|()| Outcome::Done));
            }
        }
        outcome
    }

    fn numbers_in(&self, directory: &[u8], keep: impl Fn(&u64) -> bool) -> Result<Vec<u64>> {
        let mut numbers = Vec::new();
        let mut visit = |name: &[u8]| {
            self.on.note_answer();
            paths::parse_number(name).filter(&keep).map_or(Ok(()), |number| numbers.push(number))
        };
        unless_missing(self.on.lower.list(directory, &mut visit)).map(|_| numbers)
    }
}
