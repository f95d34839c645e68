// SPDX-License-Identifier: GPL-2.0

//! What is wrong with a raiftab, in the words that `mount`, the kernel log and `lint` all use.

use crate::error::Error;
use crate::text::{Escaped, Text};
use core::fmt;
use core::ops::Range;

/// A stretch of one line of a raiftab.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The line, from 1.
    pub line: u32,
    /// The first character's place in the line, from 1. A tab counts as one.
    pub column: u32,
    pub(super) start: u32,
    pub(super) end: u32,
}

impl Span {
    /// Stands for the file as a whole.
    pub(super) const START: Self = Self { line: 1, column: 1, start: 0, end: 0 };

    /// Its bytes, counted from the start of the file.
    pub fn bytes(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// From its own start to the end of `last`.
    pub(super) fn through(self, last: Self) -> Self {
        Self { end: last.end, ..self }
    }
}

/// Why a raiftab is refused.
#[derive(Debug, PartialEq, Eq)]
pub struct Problem {
    span: Span,
    /// The cause and the cure, or `None` when memory ran out.
    words: Option<(Text, Text)>,
}

/// Makes a [`Problem`] from a span and two format strings, the cause and the cure.
macro_rules! problem {
    ($span:expr, $cause:literal, $cure:literal $(,)?) => {
        $crate::raiftab::Problem::new($span, format_args!($cause), format_args!($cure))
    };
}
pub(super) use problem;

impl Problem {
    /// A problem at `span`. The cause and the cure are each one clause, with no full stop.
    #[cold]
    pub fn new(span: Span, cause: fmt::Arguments<'_>, cure: fmt::Arguments<'_>) -> Self {
        match (Text::format(cause), Text::format(cure)) {
            (Ok(cause), Ok(cure)) => Self { span, words: Some((cause, cure)) },
            _ => Self::no_memory(),
        }
    }

    /// The refusal of a file longer than [`MAX_SIZE`](super::MAX_SIZE), for a caller that knows
    /// the length without reading it.
    pub fn too_long() -> Self {
        Self::new(
            Span::START,
            format_args!("the file is larger than 1 MiB, the limit for a raiftab"),
            format_args!("check that this is the right file, or shorten it"),
        )
    }

    fn no_memory() -> Self {
        Self { span: Span::default(), words: None }
    }

    /// The text at fault.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The line, from 1. It is 0 only when memory ran out.
    pub fn line(&self) -> u32 {
        self.span.line
    }

    /// What is wrong.
    pub fn cause(&self) -> &str {
        self.words.as_ref().map_or("out of memory", |(cause, _)| cause.as_str())
    }

    /// What to do about it.
    pub fn cure(&self) -> &str {
        self.words.as_ref().map_or("free some and try again", |(_, cure)| cure.as_str())
    }

    /// [`Error::NoMemory`] or [`Error::Invalid`].
    pub fn error(&self) -> Error {
        match self.words {
            Some(_) => Error::Invalid,
            None => Error::NoMemory,
        }
    }

    /// One line: `path:line:column: cause; cure`.
    pub fn in_file<'a>(&'a self, path: &'a [u8]) -> impl fmt::Display + 'a {
        InFile { problem: self, path }
    }
}

/// Only containers fail while parsing, and only for lack of memory.
impl From<Error> for Problem {
    fn from(_: Error) -> Self {
        Self::no_memory()
    }
}

struct InFile<'a> {
    problem: &'a Problem,
    path: &'a [u8],
}

impl fmt::Display for InFile<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_abridged(out, self.path, 200)?;
        let Span { line, column, .. } = self.problem.span;
        if line != 0 {
            write!(out, ":{line}:{column}")?;
        }
        write!(out, ": {}; {}", self.problem.cause(), self.problem.cure())
    }
}

/// Shows users' text in backquotes, escaped, and short enough for a line of the kernel log.
#[derive(Clone, Copy)]
pub struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("`")?;
        write_abridged(out, self.0, 80)?;
        out.write_str("`")
    }
}

/// Leaves out the middle of a long text, because paths tend to differ at their ends.
fn write_abridged(out: &mut fmt::Formatter<'_>, text: &[u8], limit: usize) -> fmt::Result {
    if text.len() <= limit {
        return write!(out, "{}", Escaped(text));
    }
    let character_start = |from: usize| {
        let inside = text.iter().skip(from).take(3).take_while(|&&byte| byte & 0xc0 == 0x80);
        from + inside.count()
    };
    let kept = limit / 2 - 4;
    let head = text.get(..character_start(kept)).unwrap_or_default();
    let tail = text.get(character_start(text.len() - kept)..).unwrap_or_default();
    write!(out, "{}...{}", Escaped(head), Escaped(tail))
}

/// A number with its noun, singular or plural.
pub(super) struct Counted(usize, &'static str, &'static str);

impl Counted {
    pub(super) fn branches(count: usize) -> Self {
        Self(count, "branch", "branches")
    }

    pub(super) fn rules(count: usize) -> Self {
        Self(count, "rule", "rules")
    }

    pub(super) fn count(&self) -> usize {
        self.0
    }
}

impl fmt::Display for Counted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.0, if self.0 == 1 { self.1 } else { self.2 })
    }
}
