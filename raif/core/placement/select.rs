// SPDX-License-Identifier: GPL-2.0

//! Picks and orders the members that a rule gives a file, and says whether a layout suits the rule.

use super::demand::{BranchFacts, Demand};
use crate::error::{Error, Result};
use crate::format::items::cookie;
use crate::format::record::{Body, NodeId};
use crate::layout::{Layout, Member};
use crate::level::Level;
use crate::members::{Config, Spread};
use crate::raiftab::Rule;
use crate::set::{BranchId, BranchSet};
use crate::sys::Vec;
use core::cmp::Reverse;

/// A branch with fewer inodes than one for so many free blocks counts as that much fuller.
const BLOCKS_PER_INODE: u64 = 16;

/// How a body stands with a rule.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The rule could give it now.
    Suits,
    /// The rule could have given it while some branch was full or absent, and would now give these.
    Improvable(BranchSet),
    Unsuited,
}

/// One rule, for a file in one directory.
#[derive(Clone, Copy)]
pub(super) struct Selector<'a> {
    pub(super) config: &'a Config,
    pub(super) rule: &'a Rule,
    pub(super) spread: Spread,
    pub(super) directory: NodeId,
    pub(super) demand: &'a Demand<'a>,
}

impl Selector<'_> {
    /// What each of `width` members takes of `blocks`.
    fn share(&self, blocks: u64, width: usize) -> u64 {
        blocks.div_ceil(self.rule.level.data_columns(width) as u64)
    }

    pub(super) fn judge(&self, body: &Body) -> Verdict {
        let (rule, layout, demand) = (self.rule, &body.layout, self.demand);
        let (members, width) = (layout.branches(), layout.width());
        let has_shape = (layout.level(), body.checksums) == (rule.level, rule.checksums)
            && (layout.is_plain() || layout.unit() == u64::from(rule.unit_blocks))
            && (members - self.config.candidates(rule)).is_empty()
            && (self.spread.narrowest..=rule.width).contains(&width);
        if !has_shape {
            return Verdict::Unsuited;
        }
        let last = BranchSet::of(layout.branch(Member(width - 1)));
        let misplaced_parity = self.config.parity_branch(rule) - last;
        let is_ideal = width >= self.spread.width && misplaced_parity.is_empty();
        if (is_ideal && !rule.group_by_directory) || !(members & self.config.closed).is_empty() {
            return Verdict::Suits;
        }
        let (wary, share) = (demand.with_margin(), self.share(demand.blocks, self.spread.width));
        let others = (self.spread.takers & demand.serving) - members;
        let usable = members | others.filter(|id| wary.facts(id).takes(share));
        let best = self.pick_among(usable, self.spread.widest_within(usable.len()), members);
        let is_better = best.len() > width
            || !(misplaced_parity & best).is_empty()
            || (rule.group_by_directory && best != members);
        match is_better {
            true => Verdict::Improvable(best),
            false => Verdict::Suits,
        }
    }

    /// The members that have room for the file's blocks, if enough do.
    pub(super) fn fit_blocks(&self) -> Option<BranchSet> {
        self.fit(self.demand.blocks, &|id, share| self.demand.facts(id).takes(share))
    }

    /// Those that accepted its dirty blocks. They keep that promise from their reserves if need be.
    pub(super) fn fit_promise(&self) -> Option<BranchSet> {
        self.fit(0, &|id, _| self.demand.has_promised(id))
    }

    /// Those that have room for its whole length, besides what other files are expected to take.
    pub(super) fn fit_length(&self) -> Option<BranchSet> {
        if self.demand.has_room_anywhere {
            return self.fit(0, &|_, _| true);
        }
        let has_room = |id, share| {
            let facts = self.demand.facts(id);
            facts.takes(share) && facts.lasting_room > share
        };
        let members = self.fit(self.demand.length, &has_room)?;
        // Blocks that may never be written are no reason to put members into one domain.
        let clashes = |set: BranchSet| set.filter(|id| self.neighbours(id, set) > 0).len();
        let safer = (clashes(members) > 0).then(|| self.fit_blocks()).flatten();
        Some(safer.filter(|&safer| clashes(safer) < clashes(members)).unwrap_or(members))
    }

    /// As many members as the rule allows and have room for their share of `blocks`. They include
    /// absent ones only if the others are too few for the rule's tolerance.
    fn fit(&self, blocks: u64, has_room: &dyn Fn(BranchId, u64) -> bool) -> Option<BranchSet> {
        let Spread { takers, narrowest, .. } = self.spread;
        let mut usable = takers & self.demand.serving;
        if usable.len() < narrowest {
            let takes_writes = narrowest - usable.len() <= self.rule.level.tolerance(narrowest);
            let fits = usable.iter().all(|id| has_room(id, self.share(blocks, narrowest)));
            return (takes_writes && fits && !self.demand.is_for_move)
                .then(|| self.pick_among(takers, narrowest, BranchSet::EMPTY));
        }
        // With fewer members each takes more, so a branch that has dropped out stays out.
        loop {
            let width =
                Some(self.spread.widest_within(usable.len())).filter(|&it| it >= narrowest)?;
            let share = self.share(blocks, width);
            usable = usable.filter(|id| has_room(id, share));
            if usable.len() >= width {
                return Some(self.pick_among(usable, width, BranchSet::EMPTY));
            }
        }
    }

    /// The members for a file that fits nowhere.
    pub(super) fn pick_regardless(&self) -> BranchSet {
        let present = self.spread.takers & self.demand.serving;
        let among =
            if present.len() < self.spread.narrowest { self.spread.takers } else { present };
        self.pick_among(among, self.spread.widest_within(among.len()), BranchSet::EMPTY)
    }

    /// The members that would fill the branches more evenly than those of `layout`, if any would.
    pub(super) fn pick_for_balance(&self, layout: &Layout) -> Option<BranchSet> {
        let (old, new) = (layout.branches(), self.fit_length().or_else(|| self.fit_blocks())?);
        let least = |branches: BranchSet, figure: fn(BranchFacts) -> u64| {
            branches.iter().map(|id| figure(self.demand.facts(id))).min().unwrap_or(0)
        };
        // The move must leave the branches closer than they were, by more than it is worth.
        let share = self.share(self.demand.blocks, old.len()) + self.demand.own_growth.blocks;
        let margin = share + least(old - new, |it| it.size / 100);
        let gains = || {
            least(new - old, |it| it.lasting_room) > least(old - new, |it| it.lasting_room) + margin
        };
        let is_better = match new.len() == old.len() {
            true => gains(),
            false => new.len() >= old.len().min(self.spread.width),
        };
        is_better.then_some(new)
    }

    /// `width` of `candidates`. Those in `held` have their share of the file already.
    fn pick_among(&self, candidates: BranchSet, width: usize, held: BranchSet) -> BranchSet {
        if candidates.len() <= width {
            return candidates;
        }
        self.fill_up(self.config.parity_branch(self.rule) & candidates, candidates, width, held)
    }

    /// The best branch to take the place of the member `old`, of those that have room for its piece.
    /// One that has `begun` it has given some of its room for that.
    pub(super) fn pick_substitute(
        &self,
        layout: &Layout,
        old: BranchId,
        begun: BranchSet,
    ) -> Option<BranchId> {
        let (kept, width) = (layout.branches() - BranchSet::of(old), layout.width());
        let share = self.demand.blocks.div_ceil(layout.data_columns() as u64);
        let others = (self.spread.takers & self.demand.serving) - layout.branches();
        let others = match others & begun {
            BranchSet::EMPTY => others.filter(|id| self.demand.facts(id).takes(share)),
            begun => begun,
        };
        let parity = self.config.parity_branch(self.rule) & others;
        let among = if parity.is_empty() { others } else { parity };
        let new = (self.fill_up(kept, among, width, kept) - kept).iter().next()?;
        // Another order could keep the two copies of a pair apart.
        let partner =
            layout.members_on(BranchSet::of(old)).iter().next().map(|it| Member(it.0 ^ 1))?;
        let is_paired = layout.level() == Level::MirroredStripe;
        (!is_paired || !self.share_a_domain(new, layout.branch(partner))).then_some(new)
    }

    /// Adds the best of `candidates` to `members`, until those are `width`.
    fn fill_up(
        &self,
        mut members: BranchSet,
        candidates: BranchSet,
        width: usize,
        held: BranchSet,
    ) -> BranchSet {
        let (rule, share) = (self.rule, self.share(self.demand.blocks, width));
        while members.len() < width {
            let merit = |&id: &BranchId| {
                let BranchFacts { room, lasting_room, size, inodes, lack_of_inodes, .. } =
                    self.demand.facts(id);
                let appeal = match rule.group_by_directory {
                    true => self.affinity(id, size),
                    false => lasting_room.min(inodes.saturating_mul(share.max(BLOCKS_PER_INODE))),
                };
                // Short of inodes, files go where most are left, so that none takes another's.
                let (lack, neighbours) = (Reverse(lack_of_inodes), self.neighbours(id, members));
                let has_room = room > share || held.contains(id);
                (
                    self.demand.serving.contains(id),
                    has_room,
                    lack,
                    Reverse(neighbours),
                    appeal,
                    room,
                )
            };
            let Some(best) = (candidates - members).iter().max_by_key(merit) else { break };
            members.insert(best);
        }
        members
    }

    /// How many others of `members` are in the domain of `id`.
    fn neighbours(&self, id: BranchId, members: BranchSet) -> usize {
        members.filter(|other| other != id && self.share_a_domain(id, other)).len()
    }

    fn share_a_domain(&self, one: BranchId, other: BranchId) -> bool {
        self.demand.placement.share_a_domain(self.config, one, other)
    }

    /// A lasting score of a branch for the directory. The best goes to each branch in proportion to
    /// its `size`: it is the size over an exponential variate.
    fn affinity(&self, branch: BranchId, size: u64) -> u64 {
        let uniform =
            cookie(self.demand.placement.members.secret, self.directory, &[b'/', branch.number()])
                << 1;
        let whole = uniform.leading_zeros();
        // The fraction of the logarithm is taken to be linear.
        let fraction = !(uniform << whole << 1) >> 48;
        let variate =
            core::num::NonZeroU64::MIN.saturating_add((u64::from(whole) << 16) + fraction);
        size.saturating_mul(1 << 16) / variate
    }

    /// Puts members in the rule's order, starting at another one for each `turn`.
    pub(super) fn layout(&self, members: BranchSet, turn: usize) -> Result<Layout> {
        let (rule, parity) = (self.rule, self.config.parity_branch(self.rule) & members);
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
