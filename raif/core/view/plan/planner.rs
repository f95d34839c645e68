// SPDX-License-Identifier: GPL-2.0

//! Finds out from the catalog what a branch should show.

use super::directories::{Directories, Directory, DirectoryId, ROOT};
use super::walk::{Course, Walk};
use super::{Action, Leftovers, Plan, Wanted};
use crate::catalog::tables::{Contents, Targets};
use crate::catalog::{Name, QueuePlace, MAX_DEPTH};
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::paths::shelf_of;
use crate::format::record::{mode, Attributes, Content, NodeId, Note};
use crate::lower::Appearance;
use crate::set::{BranchId, BranchSet};
use crate::store::Next;
use crate::sys::{share, Arc, Map, Vec};
use crate::view::Views;
use core::ops::Range;

/// About this many new operations share one commit and one sync, which then cost less than they do.
const NEW_BATCH: usize = 4096;
/// The same for the names of walks, and the operations of the other queues.
const BATCH: usize = 1024;
/// Fewer do if they take this many bytes.
const BATCH_WEIGHT: usize = 2 << 20;
/// Showing a file with more names than this is a long operation.
const FEW_NAMES: u32 = 16;

/// Makes a [`Plan`].
pub(in super::super) struct Planner<'a> {
    pub(super) views: &'a Views,
    pub(super) plan: Plan,
    pub(super) has_view: bool,
    pub(super) is_remote: bool,
    pub(super) is_drained: bool,
    /// The directories that have been looked for. Those without a place cannot be shown.
    places: Map<NodeId, Option<DirectoryId>>,
    /// For some directories, whether a merged operation will look at all below them.
    pub(super) covered: Map<DirectoryId, bool>,
    /// The plan's work and weight at the start of the batch.
    before: (usize, usize),
    /// The work that the batch may have.
    room: usize,
    /// The depth and weight of the longest way that had to be looked up.
    longest_way: (usize, usize),
}

impl<'a> Planner<'a> {
    pub(in super::super) fn new(views: &'a Views, branch: BranchId) -> Result<Self> {
        let plan = Plan {
            branch,
            ops: Vec::new(),
            leftovers: Leftovers::default(),
            has_changed: false,
            stray: None,
            fresh_shelves: Map::new(),
            strays: views.strays(branch),
            surplus: views.space.surplus(branch),
            directories: Directories::new()?,
            renames: Vec::new(),
            actions: Vec::new(),
            taken: 0,
            paused: Default::default(),
            work: 0,
            action_weight: 0,
        };
        let mut places = Map::new();
        places.insert(NodeId::ROOT, Some(ROOT))?;
        let link = views.branches.get(branch).link.lock();
        let has_links = link.attachment.as_ref().and_then(|on| on.known_to_have_links());
        drop(link);
        // A spare hears of no renames, so it must not keep directories from when it stood in.
        let is_drained = views.members.spares().contains(branch)
            || views.members.config().leaving.contains(branch)
                && !views.catalog.has_files_on(branch);
        let has_view = has_links != Some(false) && !plan.strays.record().awaits_import;
        Ok(Self {
            views,
            plan,
            has_view,
            is_remote: views.branches.is_remote(branch),
            is_drained,
            places,
            covered: Map::new(),
            before: (0, 0),
            room: NEW_BATCH,
            longest_way: (0, 0),
        })
    }

    /// Every plan pays anew for the way down a deep tree, so it takes on as much work again.
    pub(in super::super) fn is_full(&self) -> bool {
        let (depth, weight) = self.longest_way;
        self.plan.work - self.before.0 >= self.room + depth
            || self.plan.weight() - self.before.1 >= BATCH_WEIGHT + 2 * weight
    }

    /// Makes room for another batch.
    pub(in super::super) fn allow_more(&mut self) {
        (self.before, self.room) = ((self.plan.work, self.plan.weight()), BATCH);
    }

    pub(in super::super) fn so_far(&self) -> &Plan {
        &self.plan
    }

    pub(in super::super) fn finish(self) -> Plan {
        self.plan
    }

    /// Adds the operation that the catalog has at `key`, or gives it back if it is a long one.
    pub(in super::super) fn add_if_short<'v>(
        &mut self,
        key: QueuePlace,
        value: &'v [u8],
    ) -> Result<Option<DeferredOp<'v>>> {
        match self.begin(value, false)? {
            Some(_) => DeferredOp::decode(value).map(Some),
            None => self.plan.ops.push(key).map(|()| None),
        }
    }

    /// Adds the operation that the catalog has at `key`, if it has it, and returns what there is no
    /// room for.
    pub(in super::super) fn add(
        &mut self,
        key: Option<QueuePlace>,
        value: &[u8],
    ) -> Result<Option<Walk>> {
        match self.begin(value, true)? {
            Some(course) => self.go_on(Walk::new(key, value, course)?),
            None => self.note_done(key).map(|()| None),
        }
    }

    /// Has an operation struck off that needs no work.
    pub(in super::super) fn pass_over(&mut self, key: QueuePlace) -> Result {
        self.plan.work += 1;
        self.plan.ops.push(key)
    }

    pub(super) fn note_done(&mut self, key: Option<QueuePlace>) -> Result {
        key.map_or(Ok(()), |key| self.plan.ops.push(key))
    }

    /// Plans a short operation. Returns the course of a long one, and plans its start if `may_walk`.
    fn begin(&mut self, value: &[u8], may_walk: bool) -> Result<Option<Course>> {
        self.plan.work += 1;
        let planned = DeferredOp::decode(value).and_then(|op| match op {
            DeferredOp::Present { file, loose } => self.present(file, loose, may_walk),
            DeferredOp::Show { directory, name, deep } => {
                self.name(directory, name, deep, may_walk)
            }
            DeferredOp::Sweep { first } => self.push(Action::Sweep { first }).map(|()| None),
        });
        planned.or_else(|error| self.give_up(value, error).map(|()| None))
    }

    /// Drops or postpones an operation that cannot be planned, unless no other could be either.
    pub(super) fn give_up(&mut self, op: &[u8], error: Error) -> Result {
        match error {
            Error::NotFound | Error::Damaged | Error::NameTooLong => Ok(()),
            Error::NoMemory | Error::ReadOnly => Err(error),
            _ => self.plan.leftovers.add(op, error),
        }
    }

    pub(super) fn push(&mut self, action: Action) -> Result {
        self.plan.action_weight += action.weight();
        self.plan.actions.push(action)
    }

    fn attributes(&self, id: NodeId) -> Result<Option<Attributes>> {
        self.views.catalog.attributes(id)
    }

    fn content(&self, id: NodeId) -> Result<Content> {
        Ok(self.views.catalog.get(Contents, id)?.unwrap_or_default())
    }

    /// A server may take RAIF for the owner of everything, who must keep the right to write.
    fn appearance(&self, attributes: &Attributes) -> Appearance {
        let own_rights = if attributes.is_directory() { 0o700 } else { 0o600 };
        Appearance {
            mode: (attributes.mode & 0o777) | if self.is_remote { own_rights } else { 0 },
            owner: (!self.is_remote).then_some((attributes.uid, attributes.gid)),
            modified: (!attributes.is_directory()).then_some(attributes.modified),
        }
    }

    fn present(
        &mut self,
        file: NodeId,
        loose: Range<u64>,
        may_walk: bool,
    ) -> Result<Option<Course>> {
        let attributes = self.attributes(file)?.ok_or(Error::NotFound)?;
        let is_long = !attributes.is_directory() && attributes.links > FEW_NAMES;
        if may_walk || !is_long {
            self.describe(file, &attributes, loose)?;
        }
        if is_long {
            return Ok(Some(Course::of_names(file)));
        }
        // On a full branch this stays, and not a longer operation for each name.
        let (views, whole) =
            (self.views, share(DeferredOp::Present { file, loose: 0..0 }.encode()?)?);
        views.catalog.each_name(file, |name| {
            let wanted = self.wanted(file)?;
            self.show(name, wanted, Some(whole.clone())).map(|()| Next::Continue)
        })?;
        Ok(None)
    }

    fn describe(&mut self, file: NodeId, attributes: &Attributes, loose: Range<u64>) -> Result {
        let (views, branch) = (self.views, self.plan.branch);
        let is_trimmed = !loose.is_empty();
        if is_trimmed {
            views.files.node(file)?.file()?.trim(branch, loose)?;
            self.plan.has_changed = true;
        }
        let Content { size, body: Some(body), .. } = self.content(file)? else {
            return Ok(());
        };
        // Trimming or setting space aside may have made the piece, and neither syncs its name.
        if is_trimmed {
            self.plan.fresh_shelves.insert(shelf_of(body.id), ())?;
        }
        for member in body.layout.members_on(BranchSet::of(branch)).iter() {
            let note = Note { node: file, size, layout: body.layout, member }.encode()?;
            let appearance = self.appearance(attributes);
            self.push(Action::Describe { file, body: body.id, note, appearance })?;
        }
        Ok(())
    }

    fn name(
        &mut self,
        directory: NodeId,
        name: &[u8],
        deep: bool,
        may_walk: bool,
    ) -> Result<Option<Course>> {
        // So it is for most names of a tree that has been deleted.
        if self.place_of(directory)?.is_none() {
            return Ok(None);
        }
        let node = self.views.catalog.lookup(directory, name)?;
        let wanted = node.map_or(Ok(Wanted::Nothing), |node| self.wanted(node))?;
        let below = node.filter(|_| deep && matches!(wanted, Wanted::Directory { .. }));
        if below.is_some() && may_walk && self.is_covered(directory)? {
            return Ok(None);
        }
        if below.is_none() || may_walk {
            self.show(Name { directory, name: Vec::from_slice(name)? }, wanted, None)?;
        }
        below.map(Course::of_tree).transpose()
    }

    pub(super) fn wanted(&mut self, id: NodeId) -> Result<Wanted> {
        let Some(attributes) = self.attributes(id)? else { return Ok(Wanted::Nothing) };
        let branch = self.plan.branch;
        let holds_names = self.views.members.name_branches().contains(branch);
        Ok(match attributes.kind() {
            mode::DIRECTORY if self.is_drained => Wanted::Nothing,
            mode::DIRECTORY => Wanted::Directory {
                node: id,
                appearance: self.appearance(&attributes),
                always: holds_names,
            },
            mode::SYMLINK if holds_names => {
                Wanted::Symlink(self.views.catalog.join_fragments(Targets, id)?)
            }
            mode::FILE => {
                let content = self.content(id)?;
                let body = content
                    .body
                    .filter(|body| (body.layout.branches() & content.shown_on).contains(branch));
                if let Some(body) = body.filter(|_| self.views.files.has_intent(id)) {
                    self.plan.fresh_shelves.insert(shelf_of(body.id), ())?;
                }
                body.map_or(Wanted::Nothing, |body| Wanted::Piece(body.id))
            }
            _ => Wanted::Nothing,
        })
    }

    /// A directory that has left the tree has an operation of its own, which takes all below it.
    pub(super) fn show(
        &mut self,
        Name { directory, name }: Name,
        wanted: Wanted,
        within: Option<Arc<Vec<u8>>>,
    ) -> Result {
        match self.place_of(directory)?.filter(|_| self.has_view) {
            Some(directory) => self.push(Action::Show { directory, name, wanted, within }),
            None => Ok(()),
        }
    }

    /// Adds a directory to the plan, with those above it, unless it cannot be shown.
    pub(super) fn place_of(&mut self, directory: NodeId) -> Result<Option<DirectoryId>> {
        let (mut way, mut node) = (Vec::new(), directory);
        let mut place = loop {
            if let Some(&known) = self.places.get(&node) {
                break known;
            }
            match self.views.catalog.first_name(node)?.filter(|_| way.len() < MAX_DEPTH) {
                Some(Name { directory, name }) => {
                    way.push((core::mem::replace(&mut node, directory), name))?
                }
                None => return self.places.insert(directory, None).map(|()| None),
            }
        };
        let (depth, weight_before) = (way.len(), self.plan.directories.weight());
        while let Some((node, name)) = way.pop() {
            place = place.map_or(Ok(None), |parent| self.add_directory(parent, node, name))?;
            self.places.insert(node, place)?;
        }
        self.longest_way =
            self.longest_way.max((depth, self.plan.directories.weight() - weight_before));
        Ok(place)
    }

    fn add_directory(
        &mut self,
        parent: DirectoryId,
        node: NodeId,
        name: Vec<u8>,
    ) -> Result<Option<DirectoryId>> {
        let depth = self.plan.directories.get(parent)?.depth + 1;
        let Some(attributes) = self.attributes(node)?.filter(|_| depth <= MAX_DEPTH) else {
            return Ok(None);
        };
        let appearance = self.appearance(&attributes);
        self.plan.directories.add(Directory { node, parent, name, depth, appearance }).map(Some)
    }
}
