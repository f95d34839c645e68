// SPDX-License-Identifier: GPL-2.0

//! Where storage is given to a file, and the one place where it is released.

use super::table::NodeTable;
use super::xattr::delete_fragments;
use super::{Change, Listed, Volume};
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::items::{encode_field, Class, Counters, DeferredOp, FRAGMENT_SIZE, MAX_TARGET};
use crate::format::key::Table;
use crate::format::record::{mode, Attributes, Body, BodyId, Content, NodeId};
use crate::layout::Layout;
use crate::set::{BranchId, BranchSet};
use crate::store::Version;
use crate::sys::Vec;
use core::sync::atomic::Ordering::SeqCst;

impl Volume {
    /// Stores a file's content with a new body, which gets its id here, or none. Frees `old`.
    pub(crate) fn publish_body(
        &self,
        file: NodeId,
        content: &mut Content,
        old: Option<Body>,
    ) -> Result<Version> {
        let mut change = Change::default();
        if let Some(old) = &old {
            self.retire(&mut change, file, content, old)?;
        }
        // Ids reach the catalog in order, so that after a crash the lost ones are all past the counter.
        let mut table = self.table.lock();
        let mut counters = table.counters;
        if let Some(body) = &mut content.body {
            (body.id, counters.next_body) = (counters.next_body, BodyId(counters.next_body.0 + 1));
            if counters.next_body.mount() != body.id.mount() {
                return Err(Error::NoSpace);
            }
            change.batch.put(Counters::KEY, encode_field(counters)?)?;
        }
        change.batch.put(file.content_key(), content.encode()?)?;
        let version =
            self.apply_with_census(&mut table, change, old.as_ref(), content.body.as_ref())?;
        table.counters = counters;
        Ok(version)
    }

    /// Stores a file's content with a body that has its id already.
    pub(crate) fn publish_import(&self, file: NodeId, content: &Content) -> Result<Version> {
        let mut change = Change::default();
        change.batch.put(file.content_key(), content.encode()?)?;
        let mut table = self.table.lock();
        let after = content.body.map_or(BodyId(0), |body| BodyId(body.id.0 + 1));
        table.counters.next_body = table.counters.next_body.max(after);
        self.apply_with_census(&mut table, change, None, content.body.as_ref())
    }

    /// Gives a file the body of `shadow`, as part of `content`, and frees `old`.
    pub(crate) fn publish_move(
        &self,
        file: NodeId,
        content: &Content,
        old: &Body,
        shadow: NodeId,
    ) -> Result<Version> {
        let mut change = Change::default();
        self.retire(&mut change, file, content, old)?;
        change.batch.put(file.content_key(), content.encode()?)?;
        change.batch.delete(shadow.content_key())?;
        self.apply_with_census(&mut self.table.lock(), change, Some(old), None)
    }

    /// Stores a file's content whose body is `old` but for the member on `lost`, and frees that.
    pub(crate) fn publish_member(
        &self,
        file: NodeId,
        content: &Content,
        old: &Body,
        lost: BranchId,
    ) -> Result<Version> {
        let mut change = Change::default();
        self.assign(&mut change, BranchSet::of(lost), &DeferredOp::Present { file, loose: 0..0 })?;
        self.free_pieces_later(&mut change, old.id, BranchSet::of(lost))?;
        change.batch.put(file.content_key(), content.encode()?)?;
        self.apply_with_census(&mut self.table.lock(), change, Some(old), content.body.as_ref())
    }

    /// Takes the old body of a file that lives on out of the views, and releases it.
    fn retire(&self, change: &mut Change, file: NodeId, content: &Content, old: &Body) -> Result {
        let shown = content.shown_on & old.layout.branches();
        self.assign(change, shown, &DeferredOp::Present { file, loose: 0..0 })?;
        self.strike_from(&mut change.batch, Listed::Lost, file)?;
        self.release(change, old, old.layout.branches())
    }

    /// Has a body's chunks deleted, and its pieces on `branches` removed once that is durable.
    fn release(&self, change: &mut Change, body: &Body, branches: BranchSet) -> Result {
        change.batch.insert(Table::Garbage.key(body.id.0, 0), encode_field(body.layout)?)?;
        self.free_pieces_later(change, body.id, branches)
    }

    fn free_pieces_later(&self, change: &mut Change, body: BodyId, branches: BranchSet) -> Result {
        for branch in (branches & self.seats.get()).iter() {
            change
                .batch
                .insert(Table::Frees.key(self.ticket(), 0).on(branch), encode_field(body)?)?;
        }
        change.owed = change.owed | branches;
        Ok(())
    }

    fn apply_with_census(
        &self,
        table: &mut NodeTable,
        mut change: Change,
        gone: Option<&Body>,
        come: Option<&Body>,
    ) -> Result<Version> {
        let [gone, come] =
            [gone, come].map(|body| body.filter(|body| !body.placeholder).map(|body| &body.layout));
        let is_even = gone.map(Class::key) == come.map(Class::key);
        let steps = [(gone, -1), (come, 1)].into_iter().filter(|_| !is_even);
        let steps = steps.filter_map(|(layout, step)| Some((Class::key(layout?), layout?, step)));
        for (key, layout, step) in steps.clone() {
            if table.census.get(&key).is_none() {
                table.census.insert(key, Class { layout: *layout, files: 0 })?;
            }
            let files =
                table.census.get(&key).map_or(0, |class| class.files).saturating_add_signed(step);
            let value = (files > 0).then(|| encode_field(Class { layout: *layout, files }));
            change.batch.set(key, value.transpose()?)?;
        }
        let version = self.apply(change)?;
        for (key, _, step) in steps {
            if let Some(class) = table.census.get_mut(&key) {
                class.files = class.files.saturating_add_signed(step);
            }
        }
        Ok(version)
    }

    /// The id that the next body gets.
    pub(crate) fn next_body(&self) -> BodyId {
        self.table.lock().counters.next_body
    }

    /// The number of files whose layout passes `test`, which must not use the volume.
    pub(crate) fn count_files(&self, test: impl Fn(&Layout) -> bool) -> u64 {
        let table = self.table.lock();
        let classes = table.census.iter().filter(|(_, class)| test(&class.layout));
        classes.fold(0, |sum, (_, class)| sum.saturating_add(class.files))
    }

    /// The highest tolerance of any file.
    pub(crate) fn most_tolerated(&self) -> usize {
        let table = self.table.lock();
        let in_use = table.census.iter().filter(|(_, class)| class.files > 0);
        in_use.map(|(_, class)| class.layout.tolerance()).max().unwrap_or(0)
    }

    /// Removes a node that has no name and no user.
    pub(super) fn destroy(
        &self,
        id: NodeId,
        attributes: &Attributes,
        file: Option<&File>,
    ) -> Result {
        if !self.is_writable() {
            return Err(Error::ReadOnly);
        }
        let mut change = Change::default();
        change.batch.delete(id.attributes_key())?;
        change.batch.delete(Table::Orphans.key(id.0, 0))?;
        for list in [Listed::Lost, Listed::Pinned] {
            self.strike_from(&mut change.batch, list, id)?;
        }
        if attributes.has_xattrs {
            let fragments: Vec<_> =
                self.store.keys(Table::Xattrs.key(id.0, 0).to_end_of_id(), usize::MAX)?;
            delete_fragments(&mut change.batch, Table::Xattrs, id, 0..fragments.len())?;
        }
        if attributes.kind() == mode::SYMLINK {
            delete_fragments(
                &mut change.batch,
                Table::Targets,
                id,
                0..MAX_TARGET.div_ceil(FRAGMENT_SIZE),
            )?;
        }
        let Some(file) = file else { return self.apply(change).map(drop) };
        let (content, is_untidy) = (file.content(), file.is_untidy.load(SeqCst));
        change.batch.delete(id.content_key())?;
        if is_untidy {
            change.batch.delete(Table::Untidy.key(id.0, 0))?;
        }
        if let Some(body) = &content.body {
            // Tidying shows a file wherever it has a piece.
            let members = body.layout.branches();
            self.release(
                &mut change,
                body,
                if is_untidy { members } else { members & file.shown_on.get() },
            )?;
        }
        self.apply_with_census(&mut self.table.lock(), change, content.body.as_ref(), None)
            .map(drop)
    }
}
