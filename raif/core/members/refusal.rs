// SPDX-License-Identifier: GPL-2.0

//! Why a request about a whole volume is refused.

use crate::branch::Branches;
use crate::error::Error;
use crate::set::BranchSet;
use crate::text::{Escaped, Text};
use core::fmt;

/// What a volume is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To use it as it is, or to make one of empty directories.
    Use,
    /// To use it as it was before the damaged place in its log.
    Rewind,
    /// To make one of directories that hold files.
    Adopt,
    /// To give it a new catalog, as it has lost all of its own.
    Rescue,
}

/// An error with its cause and cure in words.
#[derive(Debug)]
pub struct Refusal {
    /// What the caller gets.
    pub error: Error,
    /// One line. It is empty if memory ran out.
    pub message: Text,
    /// What the volume could be opened for instead, with no more loss than it has had already.
    pub remedy: Option<Purpose>,
}

impl Refusal {
    /// A refusal in these words.
    #[cold]
    pub fn new(error: Error, message: fmt::Arguments<'_>) -> Self {
        Self { error, message: Text::format(message).unwrap_or_default(), remedy: None }
    }

    pub(crate) fn with_remedy(self, remedy: Purpose) -> Self {
        Self { remedy: Some(remedy), ..self }
    }

    /// The refusal of the raiftab at `source`.
    pub fn of_raiftab(problem: &crate::raiftab::Problem, source: &[u8]) -> Self {
        Self::new(problem.error(), format_args!("{}", problem.in_file(source)))
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::new(error, format_args!("{error}"))
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.message.fmt(out)
    }
}

impl core::error::Error for Refusal {}

/// Returns a [`Refusal`] with an error and a formatted message.
macro_rules! refuse {
    ($error:expr, $($message:tt)+) => {
        return Err($crate::members::Refusal::new($error, format_args!($($message)+)))
    };
}
pub(crate) use refuse;

/// Lists the labels of some branches, as many as suit one line.
pub(crate) struct Names<'a>(pub(crate) &'a Branches, pub(crate) BranchSet);

impl fmt::Display for Names<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MOST: usize = 6;
        for (index, id) in self.1.iter().take(MOST).enumerate() {
            let comma = if index == 0 { "" } else { ", " };
            write!(out, "{comma}'{}'", Escaped(&self.0.get(id).link.lock().name))?;
        }
        match self.1.len().saturating_sub(MOST) {
            0 => Ok(()),
            more => write!(out, " and {more} more"),
        }
    }
}
