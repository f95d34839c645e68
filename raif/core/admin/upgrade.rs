// SPDX-License-Identifier: GPL-2.0

//! Gives an older volume the format of a new one, which earlier releases refuse.

use super::Admin;
use crate::error::Result;
use crate::format::label::Features;
use crate::jobs::{JobKind, Phase};
use crate::members::Refusal;
use crate::sys::{self, Severity};

impl Admin {
    /// Whether a new volume would have features that this one lacks.
    pub(crate) fn can_upgrade(&self) -> bool {
        let features = self.members.membership.features();
        features.upgraded() != features
    }

    /// Takes those features. No data is touched.
    pub(crate) fn upgrade(&self) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        if !self.can_upgrade() {
            return Ok(());
        }
        // Its end will vouch for all files, also those that it has passed.
        if self.jobs.record(JobKind::Apply).phase != Phase::Idle {
            self.jobs.start(JobKind::Apply)?;
            self.catalog.commit()?;
        }
        self.members.change_features(Features::upgraded)?;
        sys::log(Severity::Info, format_args!("volume {} is upgraded", self.members.id));
        Ok(())
    }
}
