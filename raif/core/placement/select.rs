// SPDX-License-Identifier: GPL-2.0

//! Picks and orders the members that a rule gives a file, and says whether a layout suits the rule.

use crate::error::{Error, Result};
use crate::format::items::cookie;
use crate::format::record::{Body, NodeId};
use crate::layout::{Layout, Member};
use crate::level::Level;
use crate::members::Config;
use crate::raiftab::Rule;
use crate::set::{BranchId, BranchSet};
use crate::sys::Vec;
use core::cmp::Reverse;

/// A branch with fewer inodes than one for so many free blocks counts as that much fuller.
const BLOCKS_PER_INODE: u64 = 16;

/// What a branch is chosen by.
#[derive(Clone, Copy, Default)]
pub(super) struct BranchFacts {
    /// The blocks that it can still take, and those that it could if it were empty.
    pub(super) room: u64,
    pub(super) size: u64,
    /// The pieces that it can still take.
    pub(super) inodes: u64,
    /// See [`Accounts::lack_of_inodes`](crate::space::Accounts::lack_of_inodes).
    pub(super) lack_of_inodes: [u64; 2],
}

/// Tells of the branches.
pub(super) trait BranchSource {
    fn facts(&self, id: BranchId) -> BranchFacts;
    /// Its file system's device number, or 0 if that is not known.
    fn filesystem(&self, id: BranchId) -> u64;
}

/// One rule, for a file in one directory.
pub(super) struct Selector<'a> {
    pub(super) config: &'a Config,
    pub(super) rule: &'a Rule,
    pub(super) directory: NodeId,
    pub(super) secret: [u64; 2],
    pub(super) serving: BranchSet,
    pub(super) branches: &'a dyn BranchSource,
}

impl Selector<'_> {
    pub(super) fn suits(&self, body: &Body) -> bool {
        let (config, rule, layout) = (self.config, self.rule, &body.layout);
        let members = layout.branches();
        let last = BranchSet::of(layout.branch(Member(layout.width() - 1)));
        (layout.level(), layout.width(), body.checksums)
            == (rule.level, config.width(rule), rule.checksums)
            && (layout.is_plain() || layout.unit() == u64::from(rule.unit_blocks))
            && (members - config.candidates(rule)).is_empty()
            && (config.parity_branch(rule) - last).is_empty()
            && (!rule.group_by_directory || members == self.pick(0))
    }

    /// Picks the members for a file of `blocks` blocks.
    pub(super) fn pick(&self, blocks: u64) -> BranchSet {
        self.pick_among(self.config.candidates(self.rule), blocks)
    }

    /// The same, but a stripe goes round an absent branch. Other levels keep it, and it catches up.
    pub(super) fn pick_for_writing(&self, blocks: u64) -> BranchSet {
        let all = self.config.candidates(self.rule);
        let present = Some(all & self.serving)
            .filter(|present| self.rule.level == Level::Stripe && !present.is_empty());
        self.pick_among(present.unwrap_or(all), blocks)
    }

    /// The members that would fill the branches more evenly than those of `layout`, if any would.
    pub(super) fn pick_for_balance(&self, layout: &Layout, blocks: u64) -> Option<BranchSet> {
        let (old, new) = (layout.branches(), self.pick(blocks));
        let least = |branches: BranchSet, figure: fn(BranchFacts) -> u64| {
            branches.iter().map(|id| figure(self.branches.facts(id))).min().unwrap_or(0)
        };
        // The move must leave the branches closer than they were, by more than it is worth.
        let share = blocks.div_ceil(layout.data_columns() as u64);
        let margin = share + least(old - new, |it| it.size / 100);
        let is_better = match self.rule.group_by_directory || new.len() != old.len() {
            true => new != old,
            false => least(new - old, |it| it.room) > least(old - new, |it| it.room) + margin,
        };
        is_better.then_some(new)
    }

    fn pick_among(&self, candidates: BranchSet, blocks: u64) -> BranchSet {
        let (rule, width) = (self.rule, self.config.width(self.rule));
        if candidates.len() <= width {
            return candidates;
        }
        let share = blocks.div_ceil(rule.level.data_columns(width) as u64);
        let mut members = self.config.parity_branch(rule);
        while members.len() < width {
            let merit = |&id: &BranchId| {
                let neighbours = members.filter(|other| self.share_a_domain(id, other)).len();
                let BranchFacts { room, size, inodes, lack_of_inodes } = self.branches.facts(id);
                let appeal = match rule.group_by_directory {
                    true => self.affinity(id, size),
                    false => room.min(inodes.saturating_mul(share.max(BLOCKS_PER_INODE))),
                };
                // Short of inodes, files go where most are left, so that none takes another's.
                let lack = Reverse(lack_of_inodes);
                (self.serving.contains(id), room > share, lack, Reverse(neighbours), appeal)
            };
            let Some(best) = (candidates - members).iter().max_by_key(merit) else { break };
            members.insert(best);
        }
        members
    }

    fn share_a_domain(&self, one: BranchId, other: BranchId) -> bool {
        match (self.config.domain_of(one), self.config.domain_of(other)) {
            (None, None) => {
                let own = self.branches.filesystem(one);
                own != 0 && own == self.branches.filesystem(other)
            }
            (one, other) => one == other,
        }
    }

    /// A lasting score of a branch for the directory. The best goes to each branch in proportion to
    /// its `size`: it is the size over an exponential variate.
    fn affinity(&self, branch: BranchId, size: u64) -> u64 {
        let uniform = cookie(self.secret, self.directory, &[b'/', branch.number()]) << 1;
        let whole = uniform.leading_zeros();
        // The fraction of the logarithm is taken to be linear.
        let fraction = !(uniform << whole << 1) >> 48;
        let variate =
            core::num::NonZeroU64::MIN.saturating_add((u64::from(whole) << 16) + fraction);
        size.saturating_mul(1 << 16) / variate
    }

    /// Puts members in the rule's order, starting at another one for each `turn`.
    pub(super) fn layout(&self, members: BranchSet, turn: usize) -> Result<Layout> {
        let (rule, parity) = (self.rule, self.config.parity_branch(self.rule));
        let mut order = Vec::with_capacity(members.len())?;
        let mut others =
            self.config.resolve(&rule.branches).filter(|&id| (members - parity).contains(id));
        others.try_for_each(|id| order.push(id))?;
        if rule.level == Level::MirroredStripe {
            self.pair_across_domains(&mut order);
        }
        let copies = rule.level.copies(order.len());
        let starts = order.len().checked_div(copies).ok_or(Error::Invalid)?;
        order.rotate_left(turn.checked_rem(starts).ok_or(Error::Invalid)? * copies);
        parity.iter().try_for_each(|id| order.push(id))?;
        Layout::new(rule.level, rule.unit_blocks, &order)
    }

    /// Swaps members until no pair shares a domain, where that can be done.
    fn pair_across_domains(&self, order: &mut [BranchId]) {
        for first in (0..order.len()).step_by(2) {
            let clash = |order: &[BranchId], index: usize| {
                order
                    .get(index)
                    .zip(order.get(index ^ 1))
                    .is_some_and(|(&one, &other)| self.share_a_domain(one, other))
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
