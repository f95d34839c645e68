// SPDX-License-Identifier: GPL-2.0

//! Collapses or inserts a range by way of a shadow. It is a move that its caller waits for.

use super::Jobs;
use crate::error::Result;
use crate::file::{FileRef, Shift};
use core::sync::atomic::Ordering::Relaxed;

impl Jobs {
    /// Moves the file's blocks, all or none, while the caller keeps its writers off. Returns false,
    /// with nothing changed, once `may_go_on` says no.
    pub(crate) fn shift(
        &self,
        file: FileRef<'_>,
        shift: Shift,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        if file.content().blocks == 0 {
            return file.set_size(shift.size).map(|()| true);
        }
        if shift.to > shift.from {
            file.require_size_fits(shift.size)?;
        }
        file.expected_size.store(shift.size, Relaxed);
        while may_go_on() {
            if self.try_shift(file, shift, may_go_on)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn try_shift(
        &self,
        file: FileRef<'_>,
        shift: Shift,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let (began, body) = (self.branches.tick(), file.choose_body()?);
        let (shadow, members) = (self.new_shadow(file, body)?, body.layout.branches());
        let mut next = Some(0);
        while may_go_on() {
            self.files.prepare_write(members)?;
            self.files.note_write();
            let _stages = next.is_none().then(|| self.files.hold_stages());
            let mut editor = file.edit();
            // A second editor may only be tried.
            let Some(mut growing) = shadow.file()?.try_edit() else {
                drop(editor);
                drop(shadow.file()?.edit());
                continue;
            };
            let attached = self.branches.online() - self.branches.intact_since(began);
            match next {
                // The search for what a new disk lacks could miss a body that changes hands.
                _ if !(members & attached).is_empty() => break,
                Some(from) => next = editor.shift_some(&mut growing, shift, from)?,
                None => return editor.finish_shift(&mut growing, shift).map(|()| true),
            }
        }
        Ok(false)
    }
}
