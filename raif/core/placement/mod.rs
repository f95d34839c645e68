// SPDX-License-Identifier: GPL-2.0

//! From a file to its rule, and from a rule to a layout.
//!
//! It changes nothing. It is told of a file as plain [`FileFacts`], and goes by the raiftab and by
//! the figures that a [`Demand`] gives for each branch.

mod choice;
mod demand;
mod protection;
mod rules;
mod select;
mod weakening;

pub(crate) use rules::RuleMatch;

use crate::catalog::{Catalog, Name};
use crate::error::{Error, Result};
use crate::format::paths::BranchFile;
use crate::format::record::{Attributes, Body, BodyId, Content, NodeId};
use crate::layout::{Layout, BLOCK_BYTES};
use crate::members::{Config, Members, Protection};
use crate::raiftab::Rule;
use crate::set::{BranchId, BranchSet};
use crate::space::{Accounts, Need};
use crate::sys::Arc;
use choice::{Choice, Chooser};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use demand::Demand;
use select::Verdict;

/// A copy of a file takes up to this part more than its blocks, for the lower file system's own
/// records and for the checksums.
const COPY_OVERHEAD: u64 = 128;

/// What a file's rule and members depend on, besides its names.
pub(crate) struct FileFacts {
    pub(crate) id: NodeId,
    pub(crate) attributes: Attributes,
    pub(crate) content: Content,
    /// The length that programs see, or are about to.
    pub(crate) expected_size: u64,
    pub(crate) opens_per_hour: u32,
    /// The blocks that are about to be written.
    pub(crate) promised: u64,
    /// The branches that had room for those when they were accepted.
    pub(crate) admitted_on: BranchSet,
}

/// What a new file would get.
pub(crate) struct Preview<'a> {
    /// The rule that it falls under, or one that takes the overflow of that.
    pub(crate) rule: &'a Rule,
    pub(crate) layout: Layout,
    /// If not, writing it would fail.
    pub(crate) has_room: bool,
}

/// Chooses the bodies of a volume's files. A body gets its id when it is published.
pub(crate) struct Placement {
    members: Arc<Members>,
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    /// Rises with each layout chosen, so that each member comes first in turn.
    turn: AtomicU64,
}

impl<'a> RuleMatch<'a> {
    fn chooser(&self, config: &'a Config) -> Chooser<'a> {
        Chooser { config, rule: self.rule, directory: self.directory, least_tolerance: 0 }
    }
}

impl Placement {
    pub(crate) fn new(
        members: Arc<Members>,
        catalog: Arc<Catalog>,
        accounts: Arc<Accounts>,
    ) -> Self {
        Self { members, catalog, accounts, turn: AtomicU64::new(0) }
    }

    /// Whether two branches fail together.
    pub(crate) fn share_a_domain(&self, config: &Config, one: BranchId, other: BranchId) -> bool {
        let filesystem = |id| self.members.branches.get(id).link.lock().filesystem;
        match (config.domain_of(one), config.domain_of(other)) {
            (None, None) => {
                let own = filesystem(one);
                own != 0 && own == filesystem(other)
            }
            (one, other) => one == other,
        }
    }

    /// The body keeps the mark of the file's own rule even if it overflows, and so does not move
    /// back by itself.
    fn body_of(
        &self,
        config: &Config,
        found: &RuleMatch<'_>,
        demand: &Demand<'_>,
        Choice { rule, members, .. }: Choice<'_>,
    ) -> Result<Body> {
        let turn = self.turn.fetch_add(1, Relaxed) as usize;
        Ok(Body {
            id: BodyId::default(),
            layout: found.chooser(config).selector(rule, demand).layout(members, turn)?,
            checksums: rule.checksums,
            placeholder: false,
            rule: found.mark(),
        })
    }

    /// A body for a file that has none, going by `name`, or else by the names that it has.
    pub(crate) fn choose_body(&self, file: &FileFacts, name: Option<Name>) -> Result<Body> {
        let config = self.members.config();
        let (found, demand) = (self.match_rule(&config, file, name)?, Demand::of(self, file, 0));
        let chooser = found.chooser(&config);
        let choice = chooser.choose(&demand);
        let is_stranded = !choice.has_room && !(choice.members - file.admitted_on).is_empty();
        match is_stranded.then(|| chooser.keep_promise(&demand)).flatten() {
            // With the mark of that rule, the file moves to its own when there is room.
            Some(other) => self.body_of(&config, &found.with_rule(other.rule), &demand, other),
            None => self.body_of(&config, &found, &demand, choice),
        }
    }

    /// What a new file of `size` bytes in `directory` would get from `rule` now.
    pub(crate) fn preview<'a>(
        &self,
        config: &'a Config,
        rule: &'a Rule,
        directory: NodeId,
        size: u64,
    ) -> Result<Preview<'a>> {
        let chooser = Chooser { config, rule, directory, least_tolerance: 0 };
        let demand = Demand::of_blocks(self, size.div_ceil(BLOCK_BYTES));
        let Choice { rule, members, has_room } = chooser.choose(&demand);
        let turn = self.turn.load(Relaxed) as usize;
        Ok(Preview {
            rule,
            layout: chooser.selector(rule, &demand).layout(members, turn)?,
            has_room,
        })
    }

    /// The branches that could not keep all promises if they were to get `blocks` and a piece more.
    fn short_of(&self, blocks: u64, files: u64) -> BranchSet {
        let all = self.members.all();
        self.accounts.lacking(all, Need::Data, blocks) | self.accounts.out_of_inodes(all, files)
    }

    /// The members for a file that has none, which can keep all promises if any can.
    pub(crate) fn likely_members(&self, file: &FileFacts) -> Result<BranchSet> {
        let config = self.members.config();
        let found = self.match_rule(&config, file, None)?;
        let demand = Demand::of(self, file, 0).without(self.short_of(0, 0));
        Ok(found.chooser(&config).choose(&demand).members)
    }

    /// The rule that took the file as overflow, if one did.
    pub(crate) fn overflow_rule<'a>(
        &self,
        config: &'a Config,
        found: &RuleMatch<'a>,
        file: &FileFacts,
    ) -> Option<&'a Rule> {
        let demand = Demand::of(self, file, 0);
        let (source, _) = found.chooser(config).source_of(&file.content.body?, &demand)?;
        (source.line != found.rule.line).then_some(source)
    }

    /// The body that a file should move to, unless its own suits its rule.
    pub(crate) fn body_under_rule(&self, file: &FileFacts) -> Result<Option<Body>> {
        self.body_to_move_to(file, &|_, _| true)
    }

    /// The branch to take the place of the leaving member `old`, if the file then suits its rule once
    /// its other leaving members have gone the same way. Those that have `begun` a piece go first.
    pub(crate) fn substitute_for(
        &self,
        file: &FileFacts,
        old: BranchId,
        begun: BranchSet,
    ) -> Result<Option<BranchId>> {
        let Some(body) = file.content.body else { return Ok(None) };
        let config = self.members.config();
        let (found, demand) = (self.match_rule(&config, file, None)?, Demand::of(self, file, 0));
        let (chooser, demand) = (found.chooser(&config), demand.for_move(0));
        let under = |rule: &Rule| {
            let (selector, mut after, mut first) = (chooser.selector(rule, &demand), body, None);
            let others = (body.layout.branches() & config.leaving) - BranchSet::of(old);
            for leaving in [old].into_iter().chain(others.iter()) {
                let new = selector.pick_substitute(&after.layout, leaving, begun)?;
                (after.layout, first) =
                    (after.layout.substitute(leaving, new).ok()?, first.or(Some(new)));
            }
            first.filter(|_| selector.spread.is_open && chooser.improve(&after, &demand).is_none())
        };
        let new = config.raiftab.with_overflow(found.rule).find_map(under);
        Ok(new.filter(|_| self.catalog.knows_all_rules()))
    }

    /// Like [`Self::body_under_rule`], but only if the file has left the rule that it had.
    pub(crate) fn body_under_new_rule(&self, file: &FileFacts) -> Result<Option<Body>> {
        // What a lost page hides could be a pin or a directory that asks for more redundancy.
        self.body_to_move_to(file, &|found, body| {
            found.has_left(body.rule)
                && self.catalog.knows_all_rules()
                && self.may_move_by_itself(&self.members.config(), found, body)
        })
    }

    fn body_to_move_to(
        &self,
        file: &FileFacts,
        is_due: &dyn Fn(&RuleMatch<'_>, &Body) -> bool,
    ) -> Result<Option<Body>> {
        let Some(body) = &file.content.body else { return Ok(None) };
        let config = self.members.config();
        let found = self.match_rule(&config, file, None)?;
        if !is_due(&found, body) {
            return Ok(None);
        }
        let demand = Demand::of(self, file, 0);
        let Some(choice) = found.chooser(&config).improve(body, &demand) else { return Ok(None) };
        // Asked only now, since matching the file may be what finds the page lost.
        if !self.catalog.knows_all_rules() {
            return Err(Error::Damaged);
        }
        self.body_of(&config, &found, &demand, choice).map(Some)
    }

    /// A body with room for a copy of the file and `wanted` blocks more, if its own members lack
    /// room for those and there is one.
    pub(crate) fn body_with_room(&self, file: &FileFacts, wanted: u64) -> Result<Option<Body>> {
        /// A write is accepted only if each member could take all of it.
        const LARGEST_WRITE: u64 = 64;
        let Some(body) = file.content.body.filter(|body| !body.placeholder) else {
            return Ok(None);
        };
        let share = wanted.div_ceil(body.layout.data_columns() as u64).max(LARGEST_WRITE);
        if (self.short_of(share, 1) & body.layout.branches()).is_empty() {
            return Ok(None);
        }
        let config = self.members.config();
        let found = self.match_rule(&config, file, None)?;
        let size = file.content.size.max(file.expected_size);
        let is_too_small = |id| self.accounts.longest_piece(BranchSet::of(id)) < size;
        let barred = self.short_of(LARGEST_WRITE, 1) | self.members.all().filter(is_too_small);
        let more = wanted + file.content.blocks / COPY_OVERHEAD;
        let (chooser, demand) = (found.chooser(&config), Demand::of(self, file, more));
        // After an edit of the raiftab, only `apply` may take redundancy away.
        let is_safer_than_asked = Protection::given(&config, found.rule)
            .is_below(Protection::of(&body))
            && !(found.has_left(body.rule) && self.may_move_by_itself(&config, &found, &body))
            && chooser
                .source_of(&body, &demand)
                .is_none_or(|(from, _)| from.line == found.rule.line);
        let demand = demand.without(barred).for_move(LARGEST_WRITE);
        let choice = chooser.choose(&demand);
        if !choice.has_room || is_safer_than_asked || !self.catalog.knows_all_rules() {
            return Ok(None);
        }
        self.body_of(&config, &found, &demand, choice).map(Some)
    }

    /// A body like `body`, if a piece of that cannot be written. Only a new body has new inodes.
    pub(crate) fn body_round_defects(&self, body: Option<Body>) -> Option<Body> {
        let body = body?;
        let piece = BranchFile::Piece(body.id);
        let condemning = self.members.branches.condemning(body.layout.branches(), piece);
        (!condemning.is_empty()).then_some(Body { id: BodyId::default(), ..body })
    }

    /// The body that a file should move to so that the branches fill more evenly, if any. One that
    /// has overflowed stays with the rule that took it.
    pub(crate) fn body_for_balance(&self, file: &FileFacts) -> Result<Option<Body>> {
        let Some(body) = file.content.body.filter(|body| !body.placeholder) else {
            return Ok(None);
        };
        let config = self.members.config();
        let (found, demand) = (self.match_rule(&config, file, None)?, Demand::of(self, file, 0));
        if !self.catalog.knows_all_rules() || !(body.layout.branches() & config.closed).is_empty() {
            return Ok(None);
        }
        let chooser = found.chooser(&config);
        let is_still_its_own =
            body.layout.level() == found.rule.level && !found.has_left(body.rule);
        let own = is_still_its_own.then_some((found.rule, Verdict::Unsuited));
        let Some((rule, verdict)) = chooser.source_of(&body, &demand).or(own) else {
            return Ok(None);
        };
        let selector = chooser.selector(rule, &demand);
        let better = match verdict {
            _ if !selector.spread.is_open => None,
            Verdict::Improvable(members) => Some(members),
            Verdict::Suits if rule.group_by_directory => None,
            Verdict::Unsuited if rule.group_by_directory => selector.fit_blocks(),
            Verdict::Suits | Verdict::Unsuited => selector.pick_for_balance(&body.layout),
        };
        let better = better.filter(|&members| members != body.layout.branches());
        let choice = better.map(|members| Choice { rule, members, has_room: true });
        choice.map(|choice| self.body_of(&config, &found, &demand, choice)).transpose()
    }
}
