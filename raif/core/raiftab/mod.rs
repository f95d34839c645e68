// SPDX-License-Identifier: GPL-2.0

//! The raiftab: a volume's branches, and the rules that give each file its level.
//!
//! The text is untrusted. Parsing takes time and memory in proportion to its length, and stops at
//! the first [`Problem`].

mod branches;
mod condition;
mod count;
mod default_rule;
mod encoding;
mod exclusions;
mod glob;
mod keyword;
mod lexer;
mod meaning;
mod numbers;
mod overflow;
mod parser;
mod paths;
mod problem;
mod rules;
mod settings;
mod suggest;

pub use condition::{Condition, Subject, Test};
pub use exclusions::{Excluded, Exclusions};
pub use keyword::Keyword;
pub use meaning::{Digest, Section, Setting};
pub use numbers::{parse_mode, parse_size, parse_time, Size};
pub use paths::is_within;
pub use problem::{Problem, Quoted, Span};
pub use settings::{BranchSettings, KeepFree};

use crate::level::Level;
use crate::lower::Site;
use crate::sys::Vec;
use settings::RuleSettings;

/// The longest raiftab, in bytes.
pub const MAX_SIZE: usize = 1 << 20;
/// The most rules of a raiftab.
pub const MAX_RULES: usize = 1024;
/// The longest branch label, rule name or domain, in bytes.
pub const MAX_LABEL: usize = 63;
/// The longest path, in bytes.
pub const MAX_PATH: usize = 4095;
/// The longest pattern of `files`, in bytes.
pub const MAX_PATTERN: usize = 1024;
/// The stripe unit of a rule that gives none, in blocks: 128 KiB.
pub const DEFAULT_UNIT_BLOCKS: u32 = 32;

/// A raiftab that has passed every check that needs no disk.
#[derive(Debug)]
pub struct Raiftab {
    /// The value of `raifmnt`.
    pub mount_point: Option<Vec<u8>>,
    /// The branches in the order written. At least one is not a spare.
    pub branches: Vec<BranchEntry>,
    /// Indices into `branches`, the leader first. Empty if the choice is left to the volume.
    pub name_branches: Vec<u8>,
    /// The line of `name-branches`, or 0.
    pub name_branches_line: u32,
    /// The rules in the order written, the default among them.
    pub rules: Vec<Rule>,
    /// A copy of the one rule without conditions, so that choosing a rule cannot fail.
    default: Rule,
    /// One for each of `rules`, and one for each of `branches`.
    rule_settings: Vec<RuleSettings>,
    branch_settings: Vec<BranchSettings>,
    scrub_every: u64,
    /// As it was written.
    text: Vec<u8>,
}

/// One `raif-branch` section.
#[derive(Debug)]
pub struct BranchEntry {
    /// Its label as written. No other differs from it in ASCII case alone.
    pub label: Vec<u8>,
    /// Its absolute path, without `.` or needless slashes.
    pub path: Vec<u8>,
    /// The line of `raif-branch`.
    pub line: u32,
    /// Where the path is written.
    pub path_span: Span,
    /// It is unused until another branch fails.
    pub spare: bool,
    /// A name for what fails together with it, in ASCII lower case.
    pub domain: Option<Vec<u8>>,
}

/// One `raif-rule` section, with its defaults filled in.
#[derive(Debug)]
pub struct Rule {
    /// Its name as written. No other differs from it in ASCII case alone.
    pub name: Vec<u8>,
    /// The line of `raif-rule`.
    pub line: u32,
    /// Where the name is written.
    pub name_span: Span,
    /// How its files are spread.
    pub level: Level,
    /// The stripe unit, in blocks.
    pub unit_blocks: u32,
    /// The branches that members are picked from, as distinct indices into [`Raiftab::branches`].
    pub branches: Vec<u8>,
    /// Members per file. The level allows it, and `branches` has that many or more.
    pub width: usize,
    /// One of `branches` at level 4, and `None` at any other.
    pub parity_branch: Option<u8>,
    /// A directory's files share their members.
    pub group_by_directory: bool,
    /// Its files' blocks have checksums.
    pub checksums: bool,
    /// Higher is rebuilt first.
    pub priority: i32,
    /// One for each match keyword that it uses. Only the default rule has none.
    pub conditions: Vec<Condition>,
}

impl Raiftab {
    /// Reads a raiftab.
    pub fn parse(text: &[u8]) -> Result<Self, Problem> {
        if text.len() > MAX_SIZE {
            return Err(Problem::too_long());
        }
        encoding::check(text)?;
        parser::parse(text)
    }

    /// The text that it was read from.
    pub(crate) fn text(&self) -> &[u8] {
        &self.text
    }

    /// The first rule whose conditions all hold for `subject`, or else the default rule.
    pub fn rule_for(&self, subject: &Subject<'_>) -> &Rule {
        let chosen = self.rules.iter().find(|rule| !rule.is_default() && rule.matches(subject));
        chosen.unwrap_or(&self.default)
    }

    /// The rule that takes the files that no other matches.
    pub fn default_rule(&self) -> &Rule {
        &self.default
    }

    /// Whether any rule looks at [`Subject::directory`].
    pub fn needs_directory(&self) -> bool {
        let mut conditions = self.rules.iter().flat_map(|rule| rule.conditions.iter());
        conditions.any(|condition| condition.keyword == Keyword::Under)
    }

    /// Whether each file below a directory has the same rule, whichever of two paths that has.
    pub(crate) fn treats_alike(&self, one: &[u8], other: &[u8]) -> bool {
        let conditions = self.rules.iter().flat_map(|rule| rule.conditions.iter());
        conditions.flat_map(|condition| condition.tests.iter()).all(|test| {
            let Test::Under(named) = test else { return true };
            let divides = |path| is_within(named, path) && !is_within(path, named);
            is_within(one, named) == is_within(other, named) && !divides(one) && !divides(other)
        })
    }

    /// The largest tolerance of any rule.
    pub fn most_tolerated(&self) -> usize {
        self.rules.iter().map(Rule::tolerance).max().unwrap_or(0)
    }

    /// Refuses branches that turn out to be one directory, or one inside another. `sites` has an
    /// entry for each branch, `None` for one that was not found.
    pub fn check_sites(&self, sites: &[Option<&Site>]) -> Result<(), Problem> {
        paths::check_sites(&self.branches, sites)
    }
}

impl Rule {
    /// How many members its files may lose.
    pub fn tolerance(&self) -> usize {
        self.level.tolerance(self.width)
    }

    /// Whether it takes the files that no other rule matches.
    pub fn is_default(&self) -> bool {
        self.conditions.is_empty()
    }

    /// Whether it matches no file, and is there to take the overflow of other rules.
    pub fn takes_only_overflow(&self) -> bool {
        self.conditions.first().is_some_and(|condition| condition.tests.is_empty())
    }

    /// Whether all of its conditions hold. [`Condition::passed_by`] tells which do.
    pub fn matches(&self, subject: &Subject<'_>) -> bool {
        self.conditions.iter().all(|condition| condition.passed_by(subject).is_some())
    }
}
