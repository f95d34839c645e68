// SPDX-License-Identifier: GPL-2.0

//! Text that is valid, but seldom means what its writer meant.

use crate::diagnostic::Diagnostic;
use raif_core::raiftab::{BranchEntry, Quoted, Raiftab, Span, Test};

pub fn check(raiftab: &Raiftab, text: &[u8]) -> Vec<Diagnostic> {
    let mut diagnostics = Vec::new();
    for branch in raiftab.branches.iter() {
        diagnostics.extend(cut_by_comment(branch, text));
        diagnostics.extend(not_utf8(&branch.path, branch.path_span));
    }
    for condition in raiftab.rules.iter().flat_map(|rule| rule.conditions.iter()) {
        diagnostics.extend(condition.tests.iter().find_map(|test| match test {
            Test::Suffix(pattern) | Test::Glob(pattern) => {
                not_utf8(pattern, condition.span).or_else(|| quoted_list(pattern, condition.span))
            }
            Test::Under(directory) => not_utf8(directory, condition.span),
            _ => None,
        }));
    }
    diagnostics
}

fn cut_by_comment(branch: &BranchEntry, text: &[u8]) -> Option<Diagnostic> {
    let written = branch.path_span.bytes();
    let unquoted = text.get(written.start) == Some(&b'/');
    (unquoted && text.get(written.end) == Some(&b'#')).then(|| {
        Diagnostic::warning(
            "comment-in-path",
            branch.path_span,
            format!("`#` starts a comment, so the path is {}", Quoted(&branch.path)),
            "put the path in quotes, or a space before the comment",
        )
    })
}

fn not_utf8(value: &[u8], span: Span) -> Option<Diagnostic> {
    std::str::from_utf8(value).is_err().then(|| {
        Diagnostic::warning(
            "not-utf-8",
            span,
            format!(
                "{} is not UTF-8, so it matches only names with these very bytes",
                Quoted(value)
            ),
            "save the raiftab as UTF-8, unless your file names use that encoding",
        )
    })
}

fn quoted_list(pattern: &[u8], span: Span) -> Option<Diagnostic> {
    let starts_another = |pair: &[u8]| matches!(pair, [b',' | b' ' | b';', b'.' | b'*']);
    let starts_like_one = matches!(pattern, [b'.', ..] | [b'*', b'.', ..]);
    (starts_like_one && pattern.windows(2).any(starts_another)).then(|| {
        Diagnostic::warning(
            "quoted-list",
            span,
            format!("{} is one pattern, though it looks like a list", Quoted(pattern)),
            "quote each pattern by itself, as in `files \".c\", \".h\"`",
        )
    })
}
