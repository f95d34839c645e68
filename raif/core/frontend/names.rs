// SPDX-License-Identifier: GPL-2.0

//! Making, removing and changing names.
//!
//! Each operation calls `now` for its time only once it has done all its waiting, and again for
//! each new attempt on a full volume.

use super::cache::WHOLE_FILE;
use super::dirty::with_room;
use super::inode::begin_change;
use super::{flags, Description, Inode, PageCache};
use crate::error::Result;
use crate::format::record::mode;
use crate::lower::Time;
use crate::volume::{self, NewNode};

/// `draft`, with the flags that it gets from its directory in place of its own.
fn inheriting<'a>(directory: &impl Inode, draft: &NewNode<'a>) -> NewNode<'a> {
    let flags = flags::inherited(directory.state().flags(), draft.mode & mode::TYPE);
    NewNode { flags, ..*draft }
}

/// What a new node brings besides its records.
fn stored_bytes(draft: &NewNode<'_>) -> usize {
    draft.target.len() + draft.xattrs.iter().map(|(_, value)| value.len()).sum::<usize>()
}

/// Makes a node called `name`. Its flags come from the directory.
pub fn create(
    directory: &impl PageCache,
    name: &[u8],
    draft: &NewNode<'_>,
    now: impl Fn() -> Time,
) -> Result<Description> {
    if let bytes @ 1.. = stored_bytes(draft) {
        begin_change(directory, bytes)?;
    }
    begin_change(directory, 0)?;
    let new = inheriting(directory, draft);
    with_room(directory, || directory.state().node.create(Some(name), &new, now()))
        .map(Description::of)
}

/// The same for a file with no links.
pub fn create_unnamed(
    directory: &impl PageCache,
    draft: &NewNode<'_>,
    now: impl Fn() -> Time,
) -> Result<Description> {
    begin_change(directory, stored_bytes(draft))?;
    let new = inheriting(directory, draft);
    with_room(directory, || directory.state().node.create(None, &new, now())).map(Description::of)
}

/// Gives `inode` another name.
pub fn link<I: PageCache>(directory: &I, name: &[u8], inode: &I, now: impl Fn() -> Time) -> Result {
    begin_change(directory, 0)?;
    with_room(directory, || directory.state().node.link(name, &inode.state().node, now()))
}

/// Removes the name of a file or of an empty directory.
pub fn remove<I: Inode>(
    directory: &I,
    name: &[u8],
    inode: &I,
    now: impl FnOnce() -> Time,
) -> Result {
    begin_change(directory, 0)?;
    directory.state().node.remove(name, &inode.state().node, now())
}

/// What becomes of the inode that has the new name.
pub enum Target<'a, I> {
    /// There is none.
    Absent,
    /// It loses the name.
    Replaced(&'a I),
    /// It gets the old name.
    Exchanged(&'a I),
}

/// A rename that is known to make no loop, and to join nodes of kinds that go together.
pub struct Rename<'a, I> {
    /// The old directory and name.
    pub from: (&'a I, &'a [u8]),
    /// The new directory and name.
    pub to: (&'a I, &'a [u8]),
    /// The inode that has the old name.
    pub moved: &'a I,
    /// The one that has the new name.
    pub target: Target<'a, I>,
    /// What to leave under the old name.
    pub whiteout: Option<NewNode<'a>>,
}

impl<I: PageCache> Rename<'_, I> {
    /// Carries it out.
    pub fn perform(&self, now: impl Fn() -> Time) -> Result {
        let Self { from, to, moved, .. } = *self;
        let (target, exchange) = match self.target {
            Target::Absent => (None, false),
            Target::Replaced(target) => (Some(target), false),
            Target::Exchanged(target) => (Some(target), true),
        };
        if let Some(target) = target {
            prepare_to_replace(moved, target, to)?;
            if exchange {
                prepare_to_replace(target, moved, from)?;
            }
        }
        begin_change(from.0, 0)?;
        let whiteout = self.whiteout.as_ref().map(|draft| inheriting(from.0, draft));
        let rename = volume::Rename {
            from: (&from.0.state().node, from.1),
            to: (&to.0.state().node, to.1),
            moved: &moved.state().node,
            target: target.map(|target| &target.state().node),
            exchange,
            whiteout: whiteout.as_ref(),
        };
        with_room(from.0, || rename.perform(now()))
    }
}

/// Hands a file's bytes to the volume before it takes the place of another, so that a crash leaves
/// one of the two and never an empty file.
fn prepare_to_replace<I: PageCache>(file: &I, replaced: &I, at: (&I, &[u8])) -> Result {
    if file.state().kind != mode::FILE || replaced.state().kind != mode::FILE {
        return Ok(());
    }
    file.state().node.expect_name(&at.0.state().node, at.1);
    file.write_back_all_of(WHOLE_FILE)
}
