// SPDX-License-Identifier: GPL-2.0

//! Shell patterns on one file name, ignoring ASCII case.

use super::lexer::first_character;

/// A character's code. Bytes that are not UTF-8 get codes of their own, above Unicode's.
type Code = u32;

type Class = (&'static str, fn(&u8) -> bool);

const CLASSES: &[Class] = &[
    ("[:alnum:]", u8::is_ascii_alphanumeric),
    ("[:alpha:]", u8::is_ascii_alphabetic),
    ("[:digit:]", u8::is_ascii_digit),
    ("[:lower:]", u8::is_ascii_alphabetic),
    ("[:punct:]", u8::is_ascii_punctuation),
    ("[:space:]", u8::is_ascii_whitespace),
    ("[:upper:]", u8::is_ascii_alphabetic),
    ("[:xdigit:]", u8::is_ascii_hexdigit),
];

/// Why a pattern is refused.
#[derive(Clone, Copy)]
pub(super) enum Flaw {
    /// A `[` with no `]`, or with an unknown class or a backward range in it.
    Set,
    /// A `\` with nothing after it.
    Escape,
    /// `{a,b}`, which a shell would expand.
    Braces,
}

pub(super) fn has_wildcard(pattern: &[u8]) -> bool {
    pattern.iter().any(|byte| matches!(byte, b'*' | b'?' | b'[' | b'\\'))
}

pub(super) fn check(mut pattern: &[u8]) -> Result<(), Flaw> {
    let mut in_braces = false;
    while let Some(&first) = pattern.first() {
        match first {
            b'{' | b'}' => in_braces = first == b'{',
            b',' if in_braces => break,
            _ => {}
        }
        let flaw = if first == b'[' { Flaw::Set } else { Flaw::Escape };
        (_, pattern) = match_one(pattern, 0).ok_or(flaw)?;
    }
    // Unless it was quoted, the list was split at the comma and the brace is left open.
    if in_braces {
        return Err(Flaw::Braces);
    }
    Ok(())
}

/// Only the last `*` is ever retried, so the time is at most the product of the two lengths.
pub(super) fn matches(mut pattern: &[u8], mut name: &[u8]) -> bool {
    let mut last_star = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            last_star = Some((pattern, name));
            continue;
        }
        let Some((code, rest_of_name)) = split_character(name) else { return pattern.is_empty() };
        if let Some((true, rest)) = match_one(pattern, code) {
            (pattern, name) = (rest, rest_of_name);
            continue;
        }
        let Some((after_star, tried)) = last_star else { return false };
        let Some((_, untried)) = split_character(tried) else { return false };
        (pattern, name) = (after_star, untried);
        last_star = Some((pattern, name));
    }
}

fn split_character(text: &[u8]) -> Option<(Code, &[u8])> {
    let (character, length) = first_character(text)?;
    let stray_byte = Code::from(char::MAX) + Code::from(*text.first()?);
    Some((character.map_or(stray_byte, Code::from), text.get(length..)?))
}

fn split_literal(pattern: &[u8]) -> Option<(Code, &[u8])> {
    split_character(pattern.strip_prefix(b"\\").unwrap_or(pattern))
}

fn both_cases(code: Code) -> [Code; 2] {
    let cases = |byte: u8| [byte.to_ascii_lowercase(), byte.to_ascii_uppercase()].map(Code::from);
    u8::try_from(code).map_or([code; 2], cases)
}

/// Whether the pattern's first element matches `code`, and what follows that element.
fn match_one(pattern: &[u8], code: Code) -> Option<(bool, &[u8])> {
    match pattern {
        [b'?', rest @ ..] => Some((true, rest)),
        [b'[', b'!' | b'^', set @ ..] => match_set(set, code).map(|(found, rest)| (!found, rest)),
        [b'[', set @ ..] => match_set(set, code),
        _ => split_literal(pattern).map(|(own, rest)| (both_cases(code).contains(&own), rest)),
    }
}

/// Whether `code` is in the set, and what follows its `]`. A `]` that comes first is a member.
fn match_set(mut set: &[u8], code: Code) -> Option<(bool, &[u8])> {
    let mut found = false;
    loop {
        if set.starts_with(b"[:") {
            let (name, holds) =
                CLASSES.iter().find(|(name, _)| set.starts_with(name.as_bytes()))?;
            found |= u8::try_from(code).is_ok_and(|byte| holds(&byte));
            set = set.get(name.len()..)?;
        } else {
            let (low, rest) = split_literal(set)?;
            let (high, rest) = match rest {
                [b'-', end @ ..] if !end.starts_with(b"]") => split_literal(end)?,
                _ => (low, rest),
            };
            if high < low {
                return None;
            }
            found |= both_cases(code).iter().any(|code| (low..=high).contains(code));
            set = rest;
        }
        if let [b']', rest @ ..] = set {
            return Some((found, rest));
        }
    }
}
