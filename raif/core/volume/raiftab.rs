// SPDX-License-Identifier: GPL-2.0

//! What a front end needs to know of the raiftab in force.

use super::Volume;
use crate::members::Names;
use crate::text::{Escaped, Text};
use core::fmt::Arguments;

impl Volume {
    /// Where the raiftab lay when the volume was opened.
    pub fn raiftab_path(&self) -> &[u8] {
        &self.members.source
    }

    /// Of all that the raiftab in force means.
    pub(crate) fn raiftab_digest(&self) -> u64 {
        self.members.stored_raiftabs().digest.whole
    }

    /// Calls `warn` with each sign that the raiftab is not the one that the volume should have.
    pub(crate) fn tell_of_raiftab(&self, warn: &dyn Fn(Arguments<'_>)) {
        let (source, unlisted) = (Escaped(self.raiftab_path()), self.members.config().unlisted);
        if !unlisted.is_empty() {
            // Showing the names takes locks, which a front end may not do while it logs.
            let names = Text::format(format_args!("{}", Names(&self.branches, unlisted)));
            let names = names.unwrap_or_default();
            warn(format_args!("{source} leaves out {names}; 'raifctl raiftab' prints the one that the volume has stored"));
        }
        if self.members.stored_raiftabs().weaker_than.is_some() {
            warn(format_args!("{source} has rules that protect less than the volume's did, so new files may get less; see 'raifctl status'"));
        }
    }
}
