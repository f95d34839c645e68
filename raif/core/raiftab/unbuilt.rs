// SPDX-License-Identifier: GPL-2.0

//! The parts of the grammar that the file system does not carry out yet. Ignoring one would leave
//! files less protected than the raiftab says, so each is refused by name.

use super::keyword::Keyword;
use super::lexer::Statements;
use super::problem::{problem, Problem};

const REMOVE: &str = "remove the line";
const MATCH_NAMES: &str = "choose the rule's files with `files`";

/// A keyword, the one value that is refused if others work, and what to do instead.
const UNBUILT: &[(Keyword, Option<&str>, &str)] = &[
    (Keyword::Level, Some("6"), "use level 5, or level 1 on three branches"),
    (Keyword::Level, Some("01"), "use level 1 or 5"),
    (Keyword::Spare, None, "leave this branch out of the raiftab"),
    (Keyword::Domain, None, REMOVE),
    (Keyword::Width, None, "list the members in `branch-ids`"),
    (Keyword::GroupBy, None, REMOVE),
    (Keyword::Checksum, Some("off"), REMOVE),
    (Keyword::Priority, None, REMOVE),
    (Keyword::Under, None, MATCH_NAMES),
    (Keyword::Uid, None, MATCH_NAMES),
    (Keyword::Gid, None, MATCH_NAMES),
    (Keyword::Mode, None, MATCH_NAMES),
    (Keyword::LargerThan, None, MATCH_NAMES),
    (Keyword::SmallerThan, None, MATCH_NAMES),
    (Keyword::IdleFor, None, MATCH_NAMES),
    (Keyword::HotterThan, None, MATCH_NAMES),
];

/// Refuses the first line of a well-formed raiftab that asks for something in the table.
pub(super) fn refuse_any(text: &[u8]) -> Result<(), Problem> {
    const CAUSE: &str = "is not supported yet by this version of RAIF";
    for statement in Statements::new(text) {
        let mut statement = statement?;
        let (keyword, span, value) = (statement.keyword, statement.span, statement.next_value()?);
        for &(_, refused, cure) in UNBUILT.iter().filter(|entry| entry.0 == keyword) {
            match (refused, value) {
                (None, _) => return Err(problem!(span, "`{keyword}` {CAUSE}", "{cure}")),
                (Some(refused), Some(value)) if value.is(refused) => {
                    return Err(problem!(value.span, "`{keyword} {refused}` {CAUSE}", "{cure}"));
                }
                _ => {}
            }
        }
    }
    Ok(())
}
