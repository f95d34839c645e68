// SPDX-License-Identifier: GPL-2.0

//! The keywords, and the section that each belongs in.

use super::problem::{problem, Problem, Quoted, Span};
use super::suggest;
use core::fmt;

/// Where a keyword may stand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// Anywhere.
    Top,
    /// After `raif-branch`.
    Branch,
    /// After `raif-rule`, once.
    Rule,
    /// After `raif-rule`, any number of times.
    Match,
}

macro_rules! keywords {
    ($($variant:ident $name:literal $scope:ident $example:literal,)*) => {
        /// The first word of a line.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Keyword {
            $(#[doc = concat!("`", $name, "`")] $variant,)*
        }

        impl Keyword {
            /// Every keyword.
            pub const ALL: &'static [Self] = &[$(Self::$variant),*];

            /// The keyword as a raiftab spells it.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub(super) fn scope(self) -> Scope {
                match self { $(Self::$variant => Scope::$scope,)* }
            }

            /// A line that uses it rightly.
            pub(super) fn example(self) -> &'static str {
                match self { $(Self::$variant => concat!($name, " ", $example).trim_ascii_end(),)* }
            }
        }
    };
}

keywords! {
    MountPoint   "raifmnt"          Top    "/mnt/raif",
    BranchCount  "nr-raif-branches" Top    "4",
    RuleCount    "nr-raif-rules"    Top    "3",
    NameBranches "name-branches"    Top    "disk1, disk2",
    RaifBranch   "raif-branch"      Top    "disk1",
    RaifRule     "raif-rule"        Top    "default",
    Branch       "branch"           Branch "/branch/d1",
    Spare        "spare"            Branch "",
    Domain       "domain"           Branch "shelf1",
    Level        "raif-level"       Rule   "5",
    StripeUnit   "stripe-unit"      Rule   "64K",
    MemberCount  "numbranch"        Rule   "2",
    BranchIds    "branch-ids"       Rule   "disk1, disk2",
    Width        "width"            Rule   "2",
    ParityBranch "parity-branch"    Rule   "disk4",
    GroupBy      "group-by"         Rule   "directory",
    Checksum     "checksum"         Rule   "on",
    Priority     "priority"         Rule   "10",
    Files        "files"            Match  ".c, Makefile*",
    Under        "under"            Match  "photos",
    Uid          "uid"              Match  "1000",
    Gid          "gid"              Match  "100",
    Mode         "mode"             Match  "0100",
    LargerThan   "larger-than"      Match  "100M",
    SmallerThan  "smaller-than"     Match  "64K",
    IdleFor      "idle-for"         Match  "30d",
    HotterThan   "hotter-than"      Match  "10",
}

/// Words that people guess, or bring from mdadm and SnapRAID, too far off for a spelling check.
const GUESSES: &[(&str, Keyword)] = &[
    ("mount", Keyword::MountPoint),
    ("mount-point", Keyword::MountPoint),
    ("label", Keyword::RaifBranch),
    ("disk", Keyword::RaifBranch),
    ("rule", Keyword::RaifRule),
    ("path", Keyword::Branch),
    ("level", Keyword::Level),
    ("raid", Keyword::Level),
    ("stripe", Keyword::StripeUnit),
    ("stripe-size", Keyword::StripeUnit),
    ("chunk", Keyword::StripeUnit),
    ("chunk-size", Keyword::StripeUnit),
    ("branches", Keyword::BranchIds),
    ("members", Keyword::BranchIds),
    ("copies", Keyword::Width),
    ("parity", Keyword::ParityBranch),
    ("match", Keyword::Files),
    ("owner", Keyword::Uid),
    ("user", Keyword::Uid),
    ("bigger-than", Keyword::LargerThan),
    ("older-than", Keyword::IdleFor),
];

impl Keyword {
    pub(super) fn read(word: &[u8], span: Span) -> Result<Self, Problem> {
        let spelled = |keyword: &&Self| word.eq_ignore_ascii_case(keyword.name().as_bytes());
        Self::ALL.iter().find(spelled).copied().ok_or_else(|| unknown(word, span))
    }
}

fn unknown(word: &[u8], span: Span) -> Problem {
    let shown = Quoted(word);
    let names = Keyword::ALL.iter().map(|&keyword| (keyword.name(), keyword));
    let known = names.chain(GUESSES.iter().copied());
    match suggest::nearest(word, known.map(|(name, keyword)| (name.as_bytes(), keyword))) {
        Some(meant) => problem!(span, "unknown keyword {shown}", "did you mean `{meant}`?"),
        None => problem!(
            span,
            "unknown keyword {shown}",
            "start the line with a keyword such as `raif-branch` or `raif-rule`, or with `#` to \
             make it a comment",
        ),
    }
}

impl fmt::Display for Keyword {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}
