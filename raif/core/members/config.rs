// SPDX-License-Identifier: GPL-2.0

//! The raiftab in force, in terms of the volume's own branches.

use super::{refuse, Names, Refusal, Replacement};
use crate::branch::Branches;
use crate::error::{Error, Result};
use crate::format::label::MemberTable;
use crate::format::record::NodeId;
use crate::invariant::InBounds;
use crate::raiftab::{Quoted, Raiftab, Rule, Test};
use crate::set::{BranchId, BranchSet};
use crate::sys::{Arc, Vec};

/// A raiftab, and what the member table makes of it.
pub(crate) struct Config {
    pub(crate) raiftab: Arc<Raiftab>,
    /// The branch that each of the raiftab's entries names.
    pub(crate) ids: Vec<BranchId>,
    /// The same, but for a spare where one has stepped in.
    acting: Vec<BranchId>,
    /// Each branch that a spare acts for, with that spare.
    pub(crate) stand_ins: Vec<(BranchId, BranchId)>,
    pub(crate) leaving: BranchSet,
    /// The branches with `no-new-files`. A spare that acts for one is not among them.
    pub(crate) closed: BranchSet,
    /// The branches that no entry names.
    pub(crate) unlisted: BranchSet,
    pub(crate) replacement: Option<Replacement>,
    /// Each branch, with the id of its disk.
    pub(super) disks: Vec<(BranchId, u64)>,
    /// The shortest `idle-for` of any rule, in seconds.
    pub(crate) shortest_idle: Option<u64>,
    /// The largest size that any rule asks about.
    pub(crate) largest_size: u64,
    pub(crate) has_heat: bool,
    pub(crate) has_directories: bool,
    /// Changes whenever the files have to be assessed anew.
    pub(crate) rules_hash: u32,
    /// A node and the rule's name to take as its pin, to foresee what `set` would do.
    pub(crate) trial_pin: Option<(NodeId, Vec<u8>)>,
}

impl Config {
    pub(crate) fn new(
        raiftab: Arc<Raiftab>,
        ids: &[BranchId],
        table: &MemberTable,
    ) -> Result<Self> {
        let mut acting = Vec::from_slice(ids)?;
        let mut stand_ins = Vec::new();
        for slot in table.seats.iter().filter(|slot| !table.leaving.contains(slot.id)) {
            slot.stands_for.map_or(Ok(()), |lost| stand_ins.push((lost, slot.id)))?;
        }
        // A spare can itself be lost and stood in for.
        for _ in stand_ins.iter() {
            for id in acting.iter_mut() {
                *id =
                    stand_ins.iter().find(|(lost, _)| lost == id).map_or(*id, |(_, spare)| *spare);
            }
        }
        let mut disks = Vec::with_capacity(table.seats.len())?;
        table.seats.iter().try_for_each(|slot| disks.push((slot.id, slot.disk)))?;
        let tests = || {
            raiftab
                .rules
                .iter()
                .flat_map(|rule| rule.conditions.iter())
                .flat_map(|condition| condition.tests.iter())
        };
        let idle =
            |test: &Test| if let Test::IdleFor(seconds) = test { Some(*seconds) } else { None };
        let replacement = Replacement::of(table);
        let is_closed = |&(index, _): &(usize, _)| raiftab.branch_settings(index).no_new_files;
        let named = table.seats.iter().filter(|slot| !slot.name.is_empty());
        let mut closed: BranchSet =
            ids.iter().enumerate().filter(is_closed).map(|(_, &id)| id).collect();
        replacement.filter(|it| closed.contains(it.old)).inspect(|it| closed.insert(it.new));
        let config = Self {
            ids: Vec::from_slice(ids)?,
            acting,
            stand_ins,
            leaving: table.leaving,
            unlisted: named.map(|slot| slot.id).filter(|id| !ids.contains(id)).collect(),
            closed,
            replacement,
            disks,
            shortest_idle: tests().filter_map(idle).min(),
            largest_size: tests().fold(0, |largest, test| match test {
                Test::LargerThan(size) | Test::SmallerThan(size) => largest.max(*size),
                _ => largest,
            }),
            has_heat: tests().any(|test| matches!(test, Test::HotterThan(_))),
            has_directories: raiftab.needs_directory(),
            rules_hash: 0,
            trial_pin: None,
            raiftab,
        };
        Ok(Self { rules_hash: config.hash_rules(), ..config })
    }

    /// The same raiftab under another member table.
    pub(crate) fn under(&self, table: &MemberTable) -> Result<Self> {
        Self::new(self.raiftab.clone(), &self.ids, table)
    }

    /// The branches that act for these entries of the raiftab, in order.
    pub(crate) fn resolve<'a>(
        &'a self,
        indices: &'a [u8],
    ) -> impl Iterator<Item = BranchId> + Clone + 'a {
        indices.iter().filter_map(|&index| self.acting.get(usize::from(index)).copied())
    }

    /// The branches that act for the raiftab's entries, in order, but for spares and those leaving.
    pub(crate) fn staying(&self) -> impl Iterator<Item = BranchId> + Clone + '_ {
        let working =
            self.raiftab.branches.iter().zip(self.acting.iter()).filter(|(entry, _)| !entry.spare);
        working.map(|(_, &id)| id).filter(|&id| !self.leaving.contains(id))
    }

    /// The branches that a rule picks from. Those that are leaving count only if it cannot do
    /// without them.
    pub(crate) fn candidates(&self, rule: &Rule) -> BranchSet {
        let all: BranchSet = self.resolve(&rule.branches).collect();
        Some(all - self.leaving)
            .filter(|staying| staying.len() >= rule.level.least_width())
            .unwrap_or(all)
    }

    /// The branch that holds a rule's fixed parity, if it has one.
    pub(crate) fn parity_branch(&self, rule: &Rule) -> BranchSet {
        self.resolve(rule.parity_branch.as_slice()).collect::<BranchSet>() - self.closed
    }

    /// Whether a file's name or attributes can make a difference.
    pub(crate) fn has_choices(&self) -> bool {
        self.raiftab.rules.len() > 1 || self.raiftab.default_rule().group_by_directory
    }

    /// The place in the raiftab of the branch with this label, and its id.
    pub(crate) fn find(
        &self,
        label: &[u8],
        branches: &Branches,
    ) -> Result<(usize, BranchId), Refusal> {
        let Some(index) =
            self.raiftab.branches.iter().position(|entry| entry.label.eq_ignore_ascii_case(label))
        else {
            let is_named = |id| branches.get(id).link.lock().name.eq_ignore_ascii_case(label);
            if self.unlisted.iter().any(is_named) {
                let label = Quoted(label);
                refuse!(Error::NotFound, "the raiftab leaves out branch {label}; give it its lines, and run 'raifctl reload' first");
            }
            let names = Names(branches, self.ids.iter().copied().collect());
            refuse!(
                Error::NotFound,
                "no branch is labelled {}; the volume has {names}",
                Quoted(label)
            );
        };
        Ok((index, *self.ids.at(index)?))
    }

    /// The rule with this name.
    pub(crate) fn rule_named(&self, name: &[u8]) -> Option<&Rule> {
        self.raiftab.rules.iter().find(|rule| rule.name.eq_ignore_ascii_case(name))
    }

    /// The branch whose lines in the raiftab apply to `id`. A new disk has those of the old one.
    pub(crate) fn listed_as(&self, id: BranchId) -> BranchId {
        self.replacement.filter(|it| it.new == id).map_or(id, |it| it.old)
    }

    pub(crate) fn domain_of(&self, id: BranchId) -> Option<&[u8]> {
        let id = self.listed_as(id);
        self.raiftab
            .branches
            .iter()
            .zip(self.ids.iter())
            .find(|(_, &other)| other == id)?
            .0
            .domain
            .as_deref()
    }
}
