// SPDX-License-Identifier: GPL-2.0

//! Takes one file through its move to another layout.

use super::{JobRecord, Phase};
use crate::error::{Error, Result};
use crate::format::record::{Body, NodeId};
use crate::sys::Arc;
use crate::volume::{Node, Volume};

/// A move under way. Dropping it calls it off.
pub(super) struct Mover {
    node: Node,
    shadow: Node,
    body: Body,
}

impl Mover {
    pub(super) fn start(volume: &Arc<Volume>, id: NodeId, body: Body) -> Result<Self> {
        let node = Node::load(volume.clone(), id)?;
        if !(body.layout.branches() - volume.branches.serving()).is_empty() {
            return Err(Error::Io);
        }
        let shadow = node.new_shadow(body)?;
        node.file()?.edit(volume).begin_move()?;
        Ok(Self { node, shadow, body })
    }

    pub(super) fn file(&self) -> NodeId {
        self.node.id()
    }

    /// Whether the job is still at this file.
    pub(super) fn is_for(&self, record: &JobRecord) -> bool {
        (record.phase, record.node) == (Phase::Working, self.node.id())
    }

    /// Returns the blocks that it copied, and whether the file has moved.
    pub(super) fn step(&self, volume: &Volume) -> Result<(u64, bool)> {
        volume.make_room_to_write(self.body.layout.branches())?;
        let _no_drain = volume.upkeep.stages.lock();
        let mut editor = self.node.file()?.edit(volume);
        // Waiting for a second editor would make an order of locks that nothing else knows of.
        let Some(mut shadow) = self.shadow.file()?.try_edit(volume) else { return Ok((0, false)) };
        let (copied, is_finished) = editor.copy_some(&mut shadow)?;
        if is_finished {
            editor.take_body_of(&mut shadow)?;
        }
        Ok((copied, is_finished))
    }
}

impl Drop for Mover {
    fn drop(&mut self) {
        if let Ok(file) = self.node.file() {
            file.edit(self.node.volume()).end_move();
        }
    }
}
