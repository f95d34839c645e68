// SPDX-License-Identifier: GPL-2.0

//! Renames, as one transaction.

use super::Namespace;
use crate::error::Result;
use crate::file::{LiveNode, NewNode};
use crate::format::record::NodeId;
use crate::lower::Time;

/// A rename that is known to make no loop, and to join nodes of kinds that go together.
pub(crate) struct Renaming<'a> {
    /// The old directory and name.
    pub(crate) from: (NodeId, &'a [u8]),
    pub(crate) to: (NodeId, &'a [u8]),
    /// The node that has the old name.
    pub(crate) moved: &'a LiveNode,
    /// Another node, which has the new name.
    pub(crate) target: Option<&'a LiveNode>,
    /// The target gets the old name.
    pub(crate) exchange: bool,
    /// What to leave under the old name.
    pub(crate) whiteout: Option<&'a NewNode<'a>>,
}

impl Renaming<'_> {
    /// Whether it makes the catalog larger.
    pub(crate) fn grows(&self) -> bool {
        self.whiteout.is_some() || (self.target.is_none() && self.to.1.len() > self.from.1.len())
    }
}

impl Namespace {
    pub(crate) fn rename(&self, renaming: &Renaming<'_>, now: Time) -> Result {
        let &Renaming { from, to, moved, target, exchange, whiteout } = renaming;
        let from = self.place(from.0, from.1);
        let to = match target {
            None => self.vacant_place(to.0, to.1)?,
            Some(target) => {
                if exchange {
                    self.publish_to_replace(target, moved)?;
                } else {
                    self.check_empty(target)?;
                }
                self.publish_to_replace(moved, target)?;
                self.place(to.0, to.1)
            }
        };
        let (judged, mut change) = (self.judge(renaming), self.begin(now));
        change.keeps_rules = judged.is_some_and(|judged| self.still_holds(judged));
        change.remove_name(from, moved)?;
        if let Some(target) = target {
            if !exchange {
                change.unlink(target.id)?;
            }
            change.remove_name(to, target)?;
            if exchange {
                change.add_name(from, target)?;
            }
        }
        change.add_name(to, moved)?;
        if let Some(whiteout) = whiteout {
            let (id, attributes) = change.nodes.add_node(whiteout, true, now)?;
            change.add_entry(from, id, attributes.kind())?;
        }
        change.nodes.apply()
    }

    /// Comes before one file takes the place of `other`, so that no crash leaves it there empty.
    fn publish_to_replace(&self, node: &LiveNode, other: &LiveNode) -> Result {
        let (Some(file), Some(_)) = (&node.file, &other.file) else { return Ok(()) };
        file.expect_name(None);
        self.files.with(file).set_replacing(false);
        self.files.with(file).edit().publish_whole()
    }
}
