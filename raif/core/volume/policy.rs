// SPDX-License-Identifier: GPL-2.0

//! From a file to its rule, and from the rule to a layout.

use super::{Name, Volume};
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::items::cookie;
use crate::format::record::{Body, BodyId, NodeId};
use crate::layout::Layout;
use crate::level::Level;
use crate::raiftab::{Raiftab, Rule, Subject};
use crate::set::{BranchId, BranchSet};
use crate::sys::{self, Vec};
use core::sync::atomic::Ordering::Relaxed;

/// The raiftab in force.
pub(crate) struct Policy {
    pub(crate) raiftab: Raiftab,
    /// The branch that each of the raiftab's entries stands for.
    pub(crate) ids: Vec<BranchId>,
}

impl Policy {
    /// The branches at these indices of the raiftab, in order.
    pub(crate) fn resolve<'a>(
        &'a self,
        indices: &'a [u8],
    ) -> impl Iterator<Item = BranchId> + Clone + 'a {
        indices.iter().filter_map(|&index| self.ids.get(usize::from(index)).copied())
    }

    /// The branches that a rule picks from.
    pub(crate) fn branches_of(&self, rule: &Rule) -> BranchSet {
        self.resolve(&rule.branches).collect()
    }

    fn domain_of(&self, id: BranchId) -> Option<&[u8]> {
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

impl Volume {
    /// The rule that a file falls under with this name, or else with its own, and the directory of
    /// that name.
    pub(crate) fn rule_for<'a>(
        &self,
        policy: &'a Policy,
        file: &File,
        name: Option<Name>,
    ) -> Result<(&'a Rule, NodeId)> {
        let raiftab = &policy.raiftab;
        if raiftab.rules.len() == 1 && !raiftab.default_rule().group_by_directory {
            return Ok((raiftab.default_rule(), NodeId::ROOT));
        }
        let name = name.map_or_else(|| self.first_name(file.id), |name| Ok(Some(name)))?;
        let Name { directory, name } =
            name.unwrap_or(Name { directory: NodeId::ROOT, name: Vec::new() });
        let path =
            raiftab.needs_directory().then(|| self.path_of(directory)).transpose()?.flatten();
        let attributes = self.table.lock().attributes(file.id)?;
        let last_used = attributes.accessed.max(attributes.modified);
        let subject = Subject {
            name: &name,
            directory: path.as_deref().unwrap_or_default(),
            uid: attributes.uid,
            gid: attributes.gid,
            mode: attributes.mode & 0o7777,
            size: file.content().size.max(file.expected_size.load(Relaxed)),
            idle_seconds: sys::wall_time().seconds.saturating_sub(last_used.seconds).max(0) as u64,
            opens_per_hour: 0,
        };
        Ok((raiftab.rule_for(&subject), directory))
    }

    /// A body for a file that has none. It gets its id when it is published.
    pub(crate) fn choose_body(&self, file: &File) -> Result<Body> {
        let policy = self.policy();
        let name = file.take_expected_name().map(|(directory, name)| Name { directory, name });
        let (rule, directory) = self.rule_for(&policy, file, name)?;
        let layout = self.arrange(&policy, rule, self.pick_members(&policy, rule, directory))?;
        Ok(Body { id: BodyId::default(), layout, checksums: rule.checksums, placeholder: false })
    }

    /// The branches that [`Self::choose_body`] would give a file now.
    pub(super) fn likely_members(&self, file: &File) -> Result<BranchSet> {
        let policy = self.policy();
        let (rule, directory) = self.rule_for(&policy, file, None)?;
        Ok(self.pick_members(&policy, rule, directory))
    }

    fn pick_members(&self, policy: &Policy, rule: &Rule, directory: NodeId) -> BranchSet {
        let (mut candidates, online) = (policy.branches_of(rule), self.branches.online());
        // Other levels keep an absent member, which catches up when it returns.
        if rule.level == Level::Stripe && !(candidates & online).is_empty() {
            candidates = candidates & online;
        }
        if candidates.len() <= rule.width {
            return candidates;
        }
        let full = self.ledger.too_full(candidates, 1);
        let mut members: BranchSet = policy.resolve(rule.parity_branch.as_slice()).collect();
        while members.len() < rule.width {
            let merit = |&id: &BranchId| {
                let neighbours =
                    members.filter(|other| self.share_a_domain(policy, id, other)).len();
                let appeal = match rule.group_by_directory {
                    true => self.affinity(directory, id),
                    false => self.ledger.room(id),
                };
                (online.contains(id), !full.contains(id), core::cmp::Reverse(neighbours), appeal)
            };
            let Some(best) = (candidates - members).iter().max_by_key(merit) else { break };
            members.insert(best);
        }
        members
    }

    fn share_a_domain(&self, policy: &Policy, one: BranchId, other: BranchId) -> bool {
        let filesystem = |id| self.branches.get(id).link.lock().filesystem;
        match (policy.domain_of(one), policy.domain_of(other)) {
            (None, None) => {
                let own = filesystem(one);
                own != 0 && own == filesystem(other)
            }
            (one, other) => one == other,
        }
    }

    /// A lasting score of a branch for a directory. The best goes to each branch in proportion to
    /// its size: it is the size over an exponential variate.
    fn affinity(&self, directory: NodeId, branch: BranchId) -> u64 {
        let uniform = cookie(self.secret, directory, &[b'/', branch.number()]) << 1;
        let whole = uniform.leading_zeros();
        // The fraction of the logarithm is taken to be linear.
        let fraction = !(uniform << whole << 1) >> 48;
        let variate = (u64::from(whole) << 16) + fraction + 1;
        self.ledger.size(branch).saturating_mul(1 << 16) / variate
    }

    /// Puts members in the rule's order, starting at another one each time.
    fn arrange(&self, policy: &Policy, rule: &Rule, members: BranchSet) -> Result<Layout> {
        let parity: BranchSet = policy.resolve(rule.parity_branch.as_slice()).collect();
        let mut order = Vec::with_capacity(members.len())?;
        let mut others =
            policy.resolve(&rule.branches).filter(|&id| (members - parity).contains(id));
        others.try_for_each(|id| order.push(id))?;
        let copies = rule.level.copies(order.len());
        let turn = self.turn.fetch_add(1, Relaxed) as usize;
        let first = turn.checked_rem(order.len() / copies).ok_or(Error::Invalid)? * copies;
        order.rotate_left(first);
        parity.iter().try_for_each(|id| order.push(id))?;
        Layout::new(rule.level, rule.unit_blocks, &order)
    }
}
