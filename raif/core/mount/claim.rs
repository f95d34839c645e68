// SPDX-License-Identifier: GPL-2.0

//! Claims a directory as a new branch of a volume that is mounted.

use super::assemble::identify;
use super::create::{check_blank, furnish};
use super::survey::{is_blank, Sighting};
use super::{refuse, Refusal};
use crate::branch::{Attachment, Fault};
use crate::error::{Error, Result};
use crate::format::label::LabelError;
use crate::format::paths::{BranchFile, Half, CATALOG_FILES};
use crate::raiftab::BranchEntry;
use crate::sys;
use crate::text::Escaped;
use crate::volume::Volume;

impl Volume {
    /// Refuses a directory that holds more than an interrupted claim leaves: a first label that is
    /// torn, or that the other branches never heard of.
    pub(super) fn check_vacant(
        &self,
        entry: &BranchEntry,
        sighting: &Sighting,
    ) -> Result<(), Refusal> {
        let identity = identify(&self.membership.lock().roster, sighting);
        let may_be_leftover = matches!(
            identity,
            Err(Fault::Retired | Fault::Label(LabelError::Unreadable(Error::Damaged)))
        );
        if let Some(attachment) = sighting.attachment.clone().filter(|_| may_be_leftover) {
            let look = sys::spawn(move || is_unused(&attachment))?;
            match self.branches.await_task(look).and_then(|unused| unused) {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) => {
                    let path = Escaped(&entry.path);
                    refuse!(error, "cannot read {path} ({error}); check the disk");
                }
            }
        }
        check_blank(entry, sighting)
    }

    /// Gives an empty directory the files of a branch.
    pub(super) fn furnish(
        &self,
        entry: &BranchEntry,
        sighting: &mut Sighting,
    ) -> Result<(), Refusal> {
        let attachment = sighting.attachment.clone().ok_or(Error::Invalid)?;
        if let Err(error) = self
            .branches
            .await_task(sys::spawn(move || furnish(&attachment))?)
            .and_then(|done| done)
        {
            refuse!(error, "cannot write to {} ({error}); check the disk", Escaped(&entry.path));
        }
        sighting.label = Err(Fault::Bare);
        Ok(())
    }
}

/// Whether a directory holds no data and no names, whatever its label says.
fn is_unused(on: &Attachment) -> Result<bool> {
    for file in Half::BOTH.map(BranchFile::Stage).into_iter().chain(CATALOG_FILES) {
        match on.blocks_of(file) {
            Ok(0) | Err(Error::NotFound) => {}
            blocks => return blocks.map(|_| false),
        }
    }
    is_blank(&*on.lower)
}
