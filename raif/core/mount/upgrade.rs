// SPDX-License-Identifier: GPL-2.0

//! Gives an older volume the format of a new one, which earlier releases refuse.

use super::Refusal;
use crate::error::Result;
use crate::format::label::Features;
use crate::jobs::{JobKind, Phase};
use crate::sys::{self, Severity};
use crate::volume::Volume;

impl Volume {
    /// What the volume uses beyond its format version.
    pub fn features(&self) -> Features {
        self.membership.features()
    }

    /// Whether a new volume would have features that this one lacks.
    pub fn can_upgrade(&self) -> bool {
        self.features().upgraded() != self.features()
    }

    /// Takes those features. No data is touched.
    pub fn upgrade(&self) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        if !self.can_upgrade() {
            return Ok(());
        }
        // Its end will vouch for all files, also those that it has passed.
        if self.job(JobKind::Apply).phase != Phase::Idle {
            self.start_job(JobKind::Apply)?;
            self.store.commit()?;
        }
        self.change_features(Features::upgraded)?;
        sys::log(Severity::Info, format_args!("volume {} is upgraded", self.id()));
        Ok(())
    }

    /// Records that a walk over all files has converted every old checksum.
    pub(crate) fn note_checksums_converted(&self) -> Result {
        if !self.features().has_old_checksums() {
            return Ok(());
        }
        self.store.commit()?;
        self.change_features(Features::without_old_checksums)
    }

    fn change_features(&self, change: impl FnOnce(Features) -> Features) -> Result {
        let mut labels = self.membership.lock();
        labels.roster.features = change(labels.roster.features);
        self.membership.record(&mut labels)
    }
}
