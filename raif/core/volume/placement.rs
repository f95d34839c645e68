// SPDX-License-Identifier: GPL-2.0

//! From a rule to a layout, and whether a layout suits a rule.

use super::{Name, Policy, Verdict, Volume};
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::items::cookie;
use crate::format::paths::BranchFile;
use crate::format::record::{Body, BodyId, NodeId};
use crate::layout::Layout;
use crate::level::Level;
use crate::set::{BranchId, BranchSet};
use crate::sys::Vec;
use core::cmp::Reverse;
use core::sync::atomic::Ordering::Relaxed;

/// A branch with fewer inodes than one for so many free blocks counts as that much fuller.
const BLOCKS_PER_INODE: u64 = 16;

impl Volume {
    /// A body for a file that has none. It gets its id when it is published.
    pub(crate) fn choose_body(&self, file: &File) -> Result<Body> {
        let name = file.take_expected_name().map(|(directory, name)| Name { directory, name });
        self.body_by_name(file, name)
    }

    /// The same, going by `name`, or else by the names that the file has.
    pub(super) fn body_by_name(&self, file: &File, name: Option<Name>) -> Result<Body> {
        let policy = self.policy();
        let verdict = self.judge(&policy, file, name)?;
        self.body_on(&policy, &verdict, self.members_for_writing(&policy, &verdict, file))
    }

    /// The branches that [`Self::choose_body`] would give a file now.
    pub(super) fn likely_members(&self, file: &File) -> Result<BranchSet> {
        let policy = self.policy();
        Ok(self.members_for_writing(&policy, &self.judge(&policy, file, None)?, file))
    }

    /// The body that a file should move to, unless its own suits its rule.
    pub(crate) fn body_under_rule(&self, file: &File) -> Result<Option<Body>> {
        self.body_to_move_to(file, |_, _| true)
    }

    /// The same, but only if the file has left the rule that it had.
    pub(crate) fn body_under_new_rule(&self, file: &File) -> Result<Option<Body>> {
        // What a lost page hides could be a pin or a directory that asks for more redundancy.
        self.body_to_move_to(file, |verdict, body| {
            verdict.has_left(body.rule) && self.knows_all_rules()
        })
    }

    fn body_to_move_to(
        &self,
        file: &File,
        is_due: impl Fn(&Verdict<'_>, &Body) -> bool,
    ) -> Result<Option<Body>> {
        let Some(body) = file.content().body else { return Ok(None) };
        let policy = self.policy();
        let verdict = self.judge(&policy, file, None)?;
        if !is_due(&verdict, &body) || self.suits(&policy, &verdict, &body) {
            return Ok(None);
        }
        // Asked only now, since judging the file may be what finds the page lost.
        if !self.knows_all_rules() {
            return Err(Error::Damaged);
        }
        let members =
            self.pick(&policy, &verdict, policy.candidates(verdict.rule), file.content().blocks);
        self.body_on(&policy, &verdict, members).map(Some)
    }

    /// A body like the file's own, if a piece of that is condemned. Only a new body has new inodes.
    pub(crate) fn body_round_defects(&self, file: &File) -> Option<Body> {
        let body = file.content().body?;
        let condemning =
            self.branches.condemning(body.layout.branches(), BranchFile::Piece(body.id));
        (!condemning.is_empty()).then_some(Body { id: BodyId::default(), ..body })
    }

    /// The body that a file should move to so that the branches fill more evenly, if any.
    pub(crate) fn body_for_balance(&self, file: &File) -> Result<Option<Body>> {
        let (content, policy) = (file.content(), self.policy());
        let Some(body) = content.body.filter(|body| !body.placeholder) else { return Ok(None) };
        let verdict = self.judge(&policy, file, None)?;
        if !self.knows_all_rules()
            || body.layout.level() != verdict.rule.level
            || verdict.has_left(body.rule) && !self.suits(&policy, &verdict, &body)
        {
            return Ok(None);
        }
        let (old, new) = (
            body.layout.branches(),
            self.pick(&policy, &verdict, policy.candidates(verdict.rule), content.blocks),
        );
        let least_room =
            |branches: BranchSet| branches.iter().map(|id| self.ledger.room(id)).min().unwrap_or(0);
        // The move must leave the branches closer than they were, by more than it is worth.
        let share = content.blocks.div_ceil(body.layout.data_columns() as u64);
        let margin =
            share + (old - new).iter().map(|id| self.ledger.size(id) / 100).min().unwrap_or(0);
        let is_better = match verdict.rule.group_by_directory || new.len() != old.len() {
            true => new != old,
            false => least_room(new - old) > least_room(old - new) + margin,
        };
        is_better.then(|| self.body_on(&policy, &verdict, new)).transpose()
    }

    fn suits(&self, policy: &Policy, verdict: &Verdict<'_>, body: &Body) -> bool {
        let (rule, layout) = (verdict.rule, &body.layout);
        let (candidates, members) = (policy.candidates(rule), layout.branches());
        let last = BranchSet::of(layout.branch(crate::layout::Member(layout.width() - 1)));
        (layout.level(), layout.width(), body.checksums)
            == (rule.level, policy.width(rule), rule.checksums)
            && (layout.is_plain() || layout.unit() == u64::from(rule.unit_blocks))
            && (members - candidates).is_empty()
            && (policy.parity_branch(rule) - last).is_empty()
            && (!rule.group_by_directory || members == self.pick(policy, verdict, candidates, 0))
    }

    /// A stripe goes round an absent branch. Other levels keep it, and it catches up.
    fn members_for_writing(
        &self,
        policy: &Policy,
        verdict: &Verdict<'_>,
        file: &File,
    ) -> BranchSet {
        let all = policy.candidates(verdict.rule);
        let present = Some(all & self.branches.serving())
            .filter(|present| verdict.rule.level == Level::Stripe && !present.is_empty());
        self.pick(policy, verdict, present.unwrap_or(all), file.promised.load(Relaxed))
    }

    /// Picks the members for a file of `blocks` blocks.
    fn pick(
        &self,
        policy: &Policy,
        verdict: &Verdict<'_>,
        candidates: BranchSet,
        blocks: u64,
    ) -> BranchSet {
        let (rule, width) = (verdict.rule, policy.width(verdict.rule));
        if candidates.len() <= width {
            return candidates;
        }
        let (serving, share) =
            (self.branches.serving(), blocks.div_ceil(rule.level.data_columns(width) as u64));
        let mut members = policy.parity_branch(rule);
        while members.len() < width {
            let merit = |&id: &BranchId| {
                let neighbours =
                    members.filter(|other| self.share_a_domain(policy, id, other)).len();
                let room = self.ledger.room(id);
                let appeal = if rule.group_by_directory {
                    self.affinity(verdict.directory, id)
                } else {
                    room.min(self.ledger.inodes(id).saturating_mul(share.max(BLOCKS_PER_INODE)))
                };
                // Short of inodes, files go where most are left, so that none takes another's.
                let lack = self.ledger.lack_of_inodes(id);
                (serving.contains(id), room > share, Reverse(lack), Reverse(neighbours), appeal)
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
        let variate =
            core::num::NonZeroU64::MIN.saturating_add((u64::from(whole) << 16) + fraction);
        self.ledger.size(branch).saturating_mul(1 << 16) / variate
    }

    /// Puts members in the rule's order, starting at another one each time.
    fn body_on(&self, policy: &Policy, verdict: &Verdict<'_>, members: BranchSet) -> Result<Body> {
        let (rule, parity) = (verdict.rule, policy.parity_branch(verdict.rule));
        let mut order = Vec::with_capacity(members.len())?;
        let mut others =
            policy.resolve(&rule.branches).filter(|&id| (members - parity).contains(id));
        others.try_for_each(|id| order.push(id))?;
        if rule.level == Level::MirroredStripe {
            self.pair_across_domains(policy, &mut order);
        }
        let copies = rule.level.copies(order.len());
        let turn = self.turn.fetch_add(1, Relaxed) as usize;
        let starts = order.len().checked_div(copies).ok_or(Error::Invalid)?;
        order.rotate_left(turn.checked_rem(starts).ok_or(Error::Invalid)? * copies);
        parity.iter().try_for_each(|id| order.push(id))?;
        let layout = Layout::new(rule.level, rule.unit_blocks, &order)?;
        Ok(Body {
            id: BodyId::default(),
            layout,
            checksums: rule.checksums,
            placeholder: false,
            rule: verdict.mark(),
        })
    }

    /// Swaps members until no pair shares a domain, where that can be done.
    fn pair_across_domains(&self, policy: &Policy, order: &mut [BranchId]) {
        for first in (0..order.len()).step_by(2) {
            let clash = |order: &[BranchId], index: usize| {
                order
                    .get(index)
                    .zip(order.get(index ^ 1))
                    .is_some_and(|(&one, &other)| self.share_a_domain(policy, one, other))
            };
            for other in 0..order.len() {
                if !clash(order, first) {
                    break;
                }
                order.swap(first, other);
                if clash(order, first) || clash(order, other) {
                    order.swap(first, other);
                }
            }
        }
    }
}
