// SPDX-License-Identifier: GPL-2.0

//! Gives a file a shadow to grow a new body in, and shifts its blocks by way of one.

use super::{NewNode, Node, Shift};
use crate::error::Result;
use crate::format::record::{mode, Body};
use crate::sys;
use core::sync::atomic::Ordering::Relaxed;

impl Node {
    /// An empty file without a name that has `body`, if there is room for this file's blocks in it.
    pub(crate) fn new_shadow(&self, body: Body) -> Result<Self> {
        let (volume, members) = (self.volume(), body.layout.branches());
        let rows = self.usage().blocks.div_ceil(body.layout.data_columns() as u64);
        let ledger = &volume.ledger;
        volume.reclaim_unless(|| {
            ledger.check(members, rows).is_ok() && ledger.out_of_inodes(members, 1).is_empty()
        })?;
        let new = NewNode { mode: mode::FILE, ..NewNode::default() };
        let shadow = self.create(None, &new, sys::wall_time())?;
        shadow.file()?.edit(volume).become_shadow(body)?;
        Ok(shadow)
    }

    /// Moves the file's blocks, all or none, while the caller keeps its writers off. Returns false,
    /// with nothing changed, once `may_go_on` says no.
    pub fn shift(&self, shift: Shift, may_go_on: &dyn Fn() -> bool) -> Result<bool> {
        if self.usage().blocks == 0 {
            return self.set_size(shift.size).map(|()| true);
        }
        if shift.to > shift.from {
            self.require_reach(shift.size)?;
        }
        self.file()?.expected_size.store(shift.size, Relaxed);
        while may_go_on() {
            if self.try_shift(shift, may_go_on)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn try_shift(&self, shift: Shift, may_go_on: &dyn Fn() -> bool) -> Result<bool> {
        let (volume, file) = (self.volume(), self.file()?);
        let (began, body) = (volume.branches.tick(), volume.choose_body(file)?);
        let (shadow, members) = (self.new_shadow(body)?, body.layout.branches());
        let mut next = Some(0);
        while may_go_on() {
            volume.make_room_to_write(members)?;
            volume.activity.fetch_add(1, Relaxed);
            let _no_drain = next.is_none().then(|| volume.upkeep.stages.lock());
            let mut editor = file.edit(volume);
            // Waiting for a second editor would make an order of locks that nothing else knows of.
            let Some(mut growing) = shadow.file()?.try_edit(volume) else {
                drop(editor);
                drop(shadow.file()?.edit(volume));
                continue;
            };
            let attached = volume.branches.online() - volume.branches.intact_since(began);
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
