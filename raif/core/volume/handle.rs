// SPDX-License-Identifier: GPL-2.0

//! The calls that a front end makes on a node.
//!
//! The caller serialises changes as the VFS does, with a lock on each directory and node that an
//! operation changes.

use super::{Attributes, Entry, Exposure, Extent, NewNode, NodeId, Seek, Shift, Sink, Source};
use super::{Volume, XattrMode};
use crate::error::{Error, Result};
use crate::file::{Editor, File, FileRef, Files, Keeper, NodeRef};
use crate::format::record::mode;
use crate::layout::BLOCK_BYTES;
use crate::lower::Time;
use crate::namespace::Renaming;
use crate::stripe::Reading;
use crate::sys::{self, Arc, Vec};
use core::ops::{Deref, Range};
use core::sync::atomic::Ordering::Relaxed;

/// A node that is in use. When the last handle to a node without names goes, so does the node.
pub struct Handle<V: Deref<Target = Volume>> {
    node: NodeRef<Arc<Files>>,
    volume: V,
}

/// A handle that keeps its volume.
pub type Node = Handle<Arc<Volume>>;

/// What the branches hold of a file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Its length in bytes.
    pub size: u64,
    /// Its data blocks that are written or set aside.
    pub blocks: u64,
}

impl<V: Deref<Target = Volume>> Handle<V> {
    /// Finds a node in memory, or reads it from the catalog.
    pub fn load(volume: V, id: NodeId) -> Result<Self> {
        Ok(Self { node: volume.watched(|| NodeRef::load(volume.files.clone(), id))?, volume })
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.node.id
    }

    /// Its volume.
    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    /// Its attributes.
    pub fn attributes(&self) -> Attributes {
        self.node.attributes()
    }

    /// Stores what `edit` makes of its attributes. `edit` must not use the volume.
    pub fn change(&self, edit: impl FnOnce(&mut Attributes)) -> Result {
        self.volume.watched(|| {
            self.volume.space.prepare_change()?;
            if self.volume.files.change_attributes(&self.node, edit)? {
                self.volume.syncer.reclaim_now_and_then();
            }
            Ok(())
        })
    }

    /// Makes the node durable, with all that has been written to it.
    pub fn sync(&self) -> Result {
        self.sync_and_tell(|_| {})
    }

    /// The same, and calls `on_loss` if writes are gone for good, as opposed to not durable yet.
    pub fn sync_and_tell(&self, on_loss: impl FnOnce(Error)) -> Result {
        if !self.volume.is_writable() {
            return self.volume.branches.halt().check();
        }
        let publish = || self.node.file().map_or(Ok(()), |file| file.publish(on_loss));
        self.volume.watched(publish).and(self.volume.commit())
    }

    /// See [`Volume::lookup`].
    pub fn lookup(&self, name: &[u8]) -> Result<Option<NodeId>> {
        self.volume.lookup(self.id(), name)
    }

    /// See [`Volume::list`].
    pub fn list(&self, from: u64) -> Result<Vec<Entry>> {
        self.volume.list(self.id(), from)
    }

    /// The directory above this one. The root is its own.
    pub fn parent(&self) -> Result<NodeId> {
        self.volume.watched(|| self.volume.namespace.parent(self.id()))
    }

    /// A symlink's target.
    pub fn target(&self) -> Result<Vec<u8>> {
        self.volume.target_of(self.id())
    }

    /// The value of an extended attribute.
    pub fn xattr(&self, wanted: &[u8]) -> Result<Vec<u8>> {
        self.volume.watched(|| self.volume.namespace.xattr(self.id(), wanted))
    }

    /// Calls `visit` with the name and value of each extended attribute.
    pub fn each_xattr(&self, visit: &mut dyn FnMut(&[u8], &[u8]) -> Result) -> Result {
        self.volume.watched(|| self.volume.namespace.each_xattr(self.id(), visit))
    }

    /// Sets or removes an extended attribute, together with what `edit` makes of the attributes.
    pub fn set_xattr(
        &self,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        edit: impl FnOnce(&mut Attributes),
    ) -> Result {
        let Volume { namespace, syncer, .. } = &*self.volume;
        self.volume.watched(|| {
            let new = namespace.xattrs_with(self.id(), name, value, mode)?;
            let _charge = match new.growth() {
                Some(bytes) => Some(syncer.admit_bytes(bytes)?),
                None => syncer.admit_without_growth().map(|()| None)?,
            };
            namespace.set_xattrs(&self.node, &new, edit)
        })
    }

    /// Its data, if it is a regular file.
    pub fn file(&self) -> Result<&File> {
        self.node.file.as_deref().ok_or(Error::Invalid)
    }

    #[inline]
    fn on_file<T>(&self, call: impl FnOnce(FileRef<'_>) -> Result<T>) -> Result<T> {
        self.volume.watched(|| call(self.node.file()?))
    }

    /// For checking and importing: waits for the right to change the file.
    pub fn edit(&self) -> Result<Editor<'_>> {
        self.node.file().map(FileRef::edit)
    }

    /// What the branches hold of the file.
    pub fn usage(&self) -> Usage {
        let content = self.node.file.as_ref().map(|file| file.content()).unwrap_or_default();
        Usage { size: content.size, blocks: content.blocks }
    }

    /// Counts a program's opening of the file as use, if any rule asks about that.
    #[inline]
    pub fn note_open(&self) {
        if self.volume.members.watches_use() {
            // A file that cannot be recorded as used can still be opened.
            let _ = self.on_file(|file| file.note_use(&self.node, sys::wall_time().seconds));
        }
    }

    /// Gives `sink` each of `blocks`, verified. On an error it has had only good ones.
    pub fn read(&self, blocks: Range<u64>, sink: Sink<'_>) -> Result {
        self.on_file(|file| file.read(blocks, sink))
    }

    /// The same, but a `keeper` gets most of them, with their buffers.
    pub(crate) fn read_to(
        &self,
        blocks: Range<u64>,
        reading: Reading,
        sink: Sink<'_>,
        keeper: Option<Keeper<'_>>,
    ) -> Result {
        self.on_file(|file| file.read_to(blocks, reading, sink, keeper))
    }

    /// Hands blocks to the members. `size` is the length that programs see.
    pub fn write(&self, source: &dyn Source, size: u64) -> Result {
        self.on_file(|file| match file.write(source, size) {
            Err(Error::NoSpace) if self.volume.jobs.move_crowded_out(file) => {
                file.write(source, size)
            }
            outcome => outcome,
        })
    }

    /// Tells the owner that dirty blocks were dropped, because writing them gave `error`.
    pub(crate) fn report_lost_writes(&self, error: Error) {
        let _ = self.on_file(|file| {
            file.report_lost_writes(&error);
            Ok(())
        });
    }

    /// The blocks that share their parity, for a file of `size` bytes that is about to be written.
    pub fn stripe_blocks(&self, size: u64) -> Result<u64> {
        self.on_file(|file| file.stripe_blocks(size))
    }

    /// Whether the file has no layout yet, and might get another rule if it grew beyond `size`.
    pub fn awaits_size(&self, size: u64) -> bool {
        size <= self.volume.members.config().largest_size && self.usage().blocks == 0
    }

    /// Truncates or extends the file.
    pub fn set_size(&self, size: u64) -> Result {
        self.on_file(|file| file.set_size(size))
    }

    /// Truncates a file that is `size` bytes long or more, counting what is not yet written to it.
    pub fn cut_to(&self, size: u64) -> Result {
        self.on_file(|file| file.cut_to(size))
    }

    /// Turns `bytes` into zeros, and the whole blocks among them into holes.
    pub fn punch(&self, bytes: Range<u64>) -> Result {
        self.on_file(|file| file.punch(bytes))
    }

    /// Sets space aside for `bytes`.
    pub fn allocate(&self, bytes: Range<u64>, keep_size: bool) -> Result {
        self.on_file(|file| {
            self.free_space_for_placing(file, bytes.end.saturating_sub(bytes.start) / BLOCK_BYTES);
            file.allocate(bytes, keep_size)
        })
    }

    /// Comes after ENOSPC for `bytes`. Moves the file to branches that have room for those, if its
    /// rule has any, and says whether it did. It does not once `may_go_on` says no.
    pub fn move_to_fit(&self, bytes: Range<u64>, may_go_on: &dyn Fn() -> bool) -> Result<bool> {
        self.on_file(|file| {
            self.volume.jobs.move_outgrown(file, file.blocks_to_allocate(&bytes), may_go_on)
        })
    }

    /// Moves the file's blocks, all or none, while the caller keeps its writers off. Returns false,
    /// with nothing changed, once `may_go_on` says no.
    pub fn shift(&self, shift: Shift, may_go_on: &dyn Fn() -> bool) -> Result<bool> {
        self.on_file(|file| self.volume.jobs.shift(file, shift, may_go_on))
    }

    /// The first block of data or hole from `from` on.
    pub fn seek(&self, from: u64, what: Seek) -> Result<Option<u64>> {
        self.on_file(|file| file.seek(from, what))
    }

    /// The first run of `blocks` that takes space.
    pub fn extent(&self, blocks: Range<u64>) -> Result<Option<Extent>> {
        self.on_file(|file| file.extent(blocks))
    }

    /// The next blocks from `from` on that no lost page of the catalog hides.
    pub fn next_readable_blocks(&self, from: u64) -> Result<Option<Range<u64>>> {
        self.on_file(|file| file.next_readable_blocks(from))
    }

    /// How the file stands with the branches as they are.
    pub fn exposure(&self) -> Result<Exposure> {
        self.on_file(|file| file.exposure())
    }

    /// Whether the volume has been upgraded, and some blocks have checksums from before.
    pub fn has_old_checksums(&self) -> Result<bool> {
        self.on_file(|file| file.has_old_checksums())
    }

    /// Promises space and inodes for `count` of `blocks`, which are about to be dirtied.
    pub fn reserve(&self, blocks: Range<u64>, count: u64) -> Result {
        self.on_file(|file| {
            if file.promised.load(Relaxed) == 0 {
                self.free_space_for_placing(file, count);
            }
            file.reserve(blocks, count)
        })
    }

    /// Comes before a file that has no layout may be given one for `blocks`.
    #[inline(never)]
    fn free_space_for_placing(&self, file: FileRef<'_>, blocks: u64) {
        let is_new = || file.content().body.is_none_or(|body| body.placeholder);
        if self.volume.space.awaits_frees(blocks) && is_new() {
            // The file can do with the room that there is.
            let _ = self.volume.syncer.reclaim_space();
        }
    }

    /// Ends the promise for `count` blocks, which have been written or dropped.
    pub fn release(&self, count: u64) {
        self.volume.watched(|| self.node.file().map_or((), |file| file.release(count)))
    }

    /// The blocks for which space is promised.
    pub fn reserved(&self) -> u64 {
        self.node.file.as_ref().map_or(0, |file| file.promised.load(Relaxed))
    }
}

impl<V: Deref<Target = Volume> + Clone> Handle<V> {
    /// Makes a node in this directory, or one without a name.
    pub fn create(&self, name: Option<&[u8]>, new: &NewNode<'_>, now: Time) -> Result<Self> {
        let node = self.volume.watched(|| {
            self.volume.syncer.admit_node(new.mode & mode::TYPE)?;
            self.volume.namespace.create(self.id(), name, new, now)
        })?;
        Ok(Self { node, volume: self.volume.clone() })
    }

    /// Gives `node` one more name, in this directory.
    pub fn link(&self, name: &[u8], node: &Self, now: Time) -> Result {
        self.volume.watched(|| {
            self.volume.syncer.admit_growth()?;
            self.volume.namespace.link(self.id(), name, &node.node, now)
        })
    }

    /// Gives a node that has lost all its names one in this directory. It may be a directory.
    pub fn attach(&self, name: &[u8], node: &Self, now: Time) -> Result {
        self.volume.watched(|| {
            self.volume.syncer.admit_growth()?;
            self.volume.namespace.attach(self.id(), name, &node.node, now)
        })
    }

    /// Takes the name of a file or an empty directory out of this directory.
    pub fn remove(&self, name: &[u8], node: &Self, now: Time) -> Result {
        self.volume.watched(|| {
            self.volume.syncer.admit_without_growth()?;
            self.volume.namespace.remove(self.id(), name, &node.node, now)
        })
    }

    /// Has the file's layout chosen for a name that it is about to take from another.
    pub fn expect_name(&self, directory: &Self, name: &[u8]) {
        if let Some(file) = &self.node.file {
            file.expect_name(Vec::from_slice(name).ok().map(|name| (directory.id(), name)));
            self.volume.files.with(file).set_replacing(true);
        }
    }
}

/// A rename that is known to make no loop, and to join nodes of kinds that go together.
pub struct Rename<'a, V: Deref<Target = Volume>> {
    /// The old directory and name.
    pub from: (&'a Handle<V>, &'a [u8]),
    /// The new directory and name.
    pub to: (&'a Handle<V>, &'a [u8]),
    /// The node that has the old name.
    pub moved: &'a Handle<V>,
    /// Another node, which has the new name.
    pub target: Option<&'a Handle<V>>,
    /// The target gets the old name.
    pub exchange: bool,
    /// What to leave under the old name.
    pub whiteout: Option<&'a NewNode<'a>>,
}

impl<V: Deref<Target = Volume> + Clone> Rename<'_, V> {
    /// Carries it out.
    pub fn perform(&self, now: Time) -> Result {
        let (volume, &Self { exchange, whiteout, .. }) = (self.moved.volume(), self);
        let [from, to] = [self.from, self.to].map(|(directory, name)| (directory.id(), name));
        let (moved, target) = (&*self.moved.node, self.target.map(|target| &*target.node));
        let renaming = Renaming { from, to, moved, target, exchange, whiteout };
        volume.watched(|| {
            match renaming.grows() {
                true => volume.syncer.admit_growth()?,
                false => volume.syncer.admit_without_growth()?,
            }
            volume.namespace.rename(&renaming, now)
        })
    }
}
