// SPDX-License-Identifier: GPL-2.0

//! Tells from the raiftab and the pins whether the files below a renamed directory keep their rules,
//! without looking at any of them.

use super::{Namespace, Renaming};
use crate::catalog::{push_name, Ancestry, List};
use crate::error::{Error, Result};
use crate::format::record::NodeId;
use crate::sys::Vec;
use core::sync::atomic::Ordering::SeqCst;

/// Says that a rename brings no file under another rule, unless another change that does comes first.
#[derive(Clone, Copy)]
pub(super) struct KeepsRules(u64);

/// The path of the entry `name` in the first directory of `above`.
fn path_of(above: &Ancestry, name: &[u8]) -> Result<Vec<u8>> {
    let (names, mut path) = (above.iter().rev().map(|(_, name)| &**name), Vec::new());
    names.chain([name]).try_for_each(|name| push_name(&mut path, name)).map(|()| path)
}

impl Namespace {
    /// Comes before the rename's transaction, since it may wait for I/O. In doubt it gives `None`.
    pub(super) fn judge(&self, renaming: &Renaming<'_>) -> Option<KeepsRules> {
        let is_directory = |node| self.files.attributes(node).is_directory();
        let Renaming { moved, target, exchange, .. } = *renaming;
        let directories = [Some(moved), target.filter(|_| exchange)];
        let mut directories = directories.into_iter().flatten().map(|node| node.id);
        if !self.placement.rules_look_at_directories() || !directories.clone().any(is_directory) {
            return None;
        }
        let judged = KeepsRules(self.rule_changes.load(SeqCst));
        let keeps = |node| !is_directory(node) || self.keeps_rules(node, renaming) == Ok(true);
        directories.all(keeps).then_some(judged)
    }

    /// Whether a judgement still holds. The nodes must be locked.
    pub(super) fn still_holds(&self, KeepsRules(changes): KeepsRules) -> bool {
        self.rule_changes.load(SeqCst) == changes
    }

    /// Comes with each change that may bring the files below a directory under other rules.
    pub(super) fn note_rule_change(&self) {
        self.rule_changes.fetch_add(1, SeqCst);
    }

    fn keeps_rules(&self, directory: NodeId, renaming: &Renaming<'_>) -> Result<bool> {
        let (config, from, to) = (self.members.config(), renaming.from, renaming.to);
        let above = |parent| self.catalog.ancestry(parent)?.ok_or(Error::NotFound);
        let (old, new) = (above(from.0)?, above(to.0)?);
        // The job that works down from a listed directory would miss one that leaves it.
        for id in old.iter().chain(new.iter()).map(|(id, _)| *id).chain([NodeId::ROOT]) {
            if self.catalog.is_listed(List::Moving, id)? {
                return Ok(false);
            }
        }
        let pin = |parent| {
            let rule = self.placement.pinned_rule(&config, directory, parent);
            rule.map(|rule| rule.map(|rule| rule.line))
        };
        let (old, new) = (path_of(&old, from.1)?, path_of(&new, to.1)?);
        Ok(match (pin(from.0)?, pin(to.0)?) {
            (None, None) => config.raiftab.treats_alike(&old, &new),
            (old, new) => old == new,
        })
    }
}
