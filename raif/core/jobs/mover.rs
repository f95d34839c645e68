// SPDX-License-Identifier: GPL-2.0

//! Takes one file through its move to another layout.

use super::{JobKind, JobNode, JobRecord, Jobs};
use crate::error::{Error, Result};
use crate::file::{Editor, FileRef, NewNode};
use crate::format::record::{mode, Body, NodeId};
use crate::layout::BLOCK_BYTES;
use crate::set::BranchSet;
use crate::sys::{self, with_stack};
use core::sync::atomic::Ordering::Relaxed;

impl Jobs {
    /// An empty file without a name that has `body`, if there is room for the blocks of `file` in it.
    pub(super) fn new_shadow(&self, file: FileRef<'_>, body: Body) -> Result<JobNode> {
        let (accounts, members) = (&self.space.accounts, body.layout.branches());
        let rows = file.content().blocks.div_ceil(body.layout.data_columns() as u64);
        self.syncer.reclaim_unless(|| {
            accounts.check(members, rows).is_ok() && accounts.out_of_inodes(members, 1).is_empty()
        })?;
        self.syncer.admit_node(mode::FILE)?;
        let new = NewNode { mode: mode::FILE, ..NewNode::default() };
        let shadow = self.namespace.create(NodeId::ROOT, None, &new, sys::wall_time())?;
        // So that new files allow for it while it grows.
        shadow.file()?.expected_size.store(file.content().blocks * BLOCK_BYTES, Relaxed);
        shadow.file()?.edit().become_shadow(body)?;
        Ok(shadow)
    }
}

/// A move under way. Dropping it calls it off.
pub(super) struct Mover {
    node: JobNode,
    shadow: JobNode,
    body: Body,
}

impl Mover {
    pub(super) fn start(jobs: &Jobs, kind: JobKind, id: NodeId, body: Body) -> Result<Self> {
        with_stack::<8, _>(|| {
            let node = JobNode::load(jobs.files.clone(), id)?;
            if !(body.layout.branches() - jobs.branches.serving()).is_empty() {
                return Err(Error::Io);
            }
            let shadow = jobs.new_shadow(node.file()?, body)?;
            let mut editor = node.file()?.edit();
            editor.begin_move_to(shadow.id)?;
            // Any other job can leave the file where it is, with all that may still be read there.
            if kind == JobKind::Drain {
                editor.move_despite_losses();
            }
            drop(editor);
            Ok(Self { node, shadow, body })
        })
    }

    pub(super) fn file(&self) -> NodeId {
        self.node.id
    }

    pub(super) fn node(&self) -> &JobNode {
        &self.node
    }

    /// The branches that it goes to.
    pub(super) fn members(&self) -> BranchSet {
        self.body.layout.branches()
    }

    /// Whether the job is still at this file.
    pub(super) fn is_for(&self, record: &JobRecord) -> bool {
        record.is_at(self.node.id)
    }

    /// Returns the blocks that it copied, and whether the file has moved.
    pub(super) fn step(&self, jobs: &Jobs) -> Result<(u64, bool)> {
        self.copy_and(jobs, |editor, shadow| editor.take_body_of(shadow))
    }

    /// The same, but it only says whether all has been copied, and syncs nothing.
    pub(super) fn copy(&self, jobs: &Jobs) -> Result<(u64, bool)> {
        self.copy_and(jobs, |_, _| Ok(()))
    }

    fn copy_and(
        &self,
        jobs: &Jobs,
        finish: fn(&mut Editor<'_>, &mut Editor<'_>) -> Result,
    ) -> Result<(u64, bool)> {
        with_stack::<9, _>(|| {
            jobs.files.prepare_write(self.body.layout.branches())?;
            let _stages = jobs.files.hold_stages();
            let mut editor = self.node.file()?.edit();
            if !editor.is_moving_to(self.shadow.id) {
                return Err(Error::Busy);
            }
            // A second editor may only be tried.
            let Some(mut shadow) = self.shadow.file()?.try_edit() else {
                drop(editor);
                drop(self.shadow.file()?.edit());
                return Ok((0, false));
            };
            let (copied, is_finished) = editor.copy_some(&mut shadow)?;
            if is_finished {
                finish(&mut editor, &mut shadow)?;
            }
            Ok((copied, is_finished))
        })
    }
}

impl Drop for Mover {
    fn drop(&mut self) {
        let editor = self.node.file().map(FileRef::edit).ok();
        if let Some(mut editor) = editor.filter(|editor| editor.is_moving_to(self.shadow.id)) {
            editor.end_move();
        }
    }
}
