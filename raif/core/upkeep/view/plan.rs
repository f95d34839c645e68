// SPDX-License-Identifier: GPL-2.0

//! Finds out from the catalog what a branch should show.

use super::{Action, Plan, Route, Wanted};
use crate::error::{Error, Result};
use crate::format::items::Chore;
use crate::format::key::Key;
use crate::format::record::{mode, Attributes, Content, NodeId, Note};
use crate::lower::Appearance;
use crate::set::{BranchId, BranchSet};
use crate::store::Next;
use crate::sys::{share, Arc, Map, Vec};
use crate::volume::{push_name, Name, Volume};
use core::ops::Range;

/// Makes a [`Plan`].
pub(crate) struct Planner<'a> {
    volume: &'a Volume,
    plan: Plan,
    is_remote: bool,
    is_drained: bool,
    routes: Map<NodeId, Option<Arc<Route>>>,
}

impl<'a> Planner<'a> {
    pub(crate) fn new(volume: &'a Volume, branch: BranchId) -> Self {
        let plan = Plan { branch, chores: Vec::new(), has_changed: false };
        // A spare hears of no renames, so it must not keep directories from when it stood in.
        let is_drained = volume.spares.get().contains(branch)
            || volume.policy().leaving.contains(branch) && !volume.has_files_on(branch);
        Self {
            volume,
            plan,
            is_drained,
            is_remote: volume.branches.is_remote(branch),
            routes: Map::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.plan.chores.len()
    }

    pub(in super::super) fn finish(self) -> Plan {
        self.plan
    }

    /// Adds the chore that the catalog has at `key`.
    pub(crate) fn add(&mut self, key: Key, value: &[u8]) -> Result {
        let mut actions = Vec::new();
        let planned = Chore::decode(value).and_then(|chore| match chore {
            Chore::Present { file, loose } => self.present(file, loose, &mut actions),
            Chore::Show { directory, name, deep } => {
                let wanted = match self.volume.lookup(directory, name)? {
                    Some(id) => self.wanted(id, deep)?,
                    None => Wanted::Nothing,
                };
                self.show(Name { directory, name: Vec::from_slice(name)? }, wanted, &mut actions)
            }
            Chore::Sweep { first } => actions.push(Action::Sweep { first }),
        });
        match planned {
            Ok(()) | Err(Error::NotFound | Error::Damaged | Error::NameTooLong) => {}
            Err(error @ (Error::NoMemory | Error::ReadOnly)) => return Err(error),
            Err(_) => actions.push(Action::Postpone)?,
        }
        self.plan.chores.push((key, actions))
    }

    fn attributes(&self, id: NodeId) -> Result<Option<Attributes>> {
        self.volume.store.get(id.attributes_key(), Attributes::decode)
    }

    fn content(&self, id: NodeId) -> Result<Content> {
        Ok(self.volume.store.get(id.content_key(), Content::decode)?.unwrap_or_default())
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

    fn present(&mut self, id: NodeId, loose: Range<u64>, actions: &mut Vec<Action>) -> Result {
        let (volume, branch) = (self.volume, self.plan.branch);
        let attributes = self.attributes(id)?.ok_or(Error::NotFound)?;
        if !loose.is_empty() {
            volume.node(id)?.file()?.edit(volume).trim(branch, loose)?;
            self.plan.has_changed = true;
        }
        let Content { size, body, .. } = self.content(id)?;
        if let Some(body) = body {
            for member in body.layout.members_on(BranchSet::of(branch)).iter() {
                let note = Note { node: id, size, layout: body.layout, member }.encode()?;
                actions.push(Action::Describe {
                    body: body.id,
                    note,
                    appearance: self.appearance(&attributes),
                })?;
            }
        }
        volume.each_name(id, |name| {
            let wanted = self.wanted(id, false)?;
            self.show(name, wanted, actions).map(|()| Next::Continue)
        })
    }

    fn wanted(&self, id: NodeId, deep: bool) -> Result<Wanted> {
        let Some(attributes) = self.attributes(id)? else { return Ok(Wanted::Nothing) };
        let branch = self.plan.branch;
        let holds_names = self.volume.holders.get().contains(branch);
        Ok(match attributes.kind() {
            mode::DIRECTORY if self.is_drained => Wanted::Nothing,
            mode::DIRECTORY => Wanted::Directory {
                id,
                appearance: self.appearance(&attributes),
                always: holds_names,
                deep,
            },
            mode::SYMLINK if holds_names => Wanted::Symlink(self.volume.target_of(id)?),
            mode::FILE => {
                let content = self.content(id)?;
                let body = content
                    .body
                    .filter(|body| (body.layout.branches() & content.shown_on).contains(branch));
                body.map_or(Wanted::Nothing, |body| Wanted::Piece(body.id))
            }
            _ => Wanted::Nothing,
        })
    }

    /// A directory that has left the tree has a chore of its own, which takes all below it.
    fn show(
        &mut self,
        Name { directory, name }: Name,
        wanted: Wanted,
        actions: &mut Vec<Action>,
    ) -> Result {
        if self.routes.get(&directory).is_none() {
            let route = self.route(directory)?;
            self.routes.insert(directory, route)?;
        }
        match self.routes.get(&directory).cloned().flatten() {
            Some(directory) => actions.push(Action::Show { directory, name, wanted }),
            None => Ok(()),
        }
    }

    fn route(&self, directory: NodeId) -> Result<Option<Arc<Route>>> {
        let Some(ancestry) = self.volume.ancestry(directory)? else { return Ok(None) };
        let mut route = Route { path: Vec::new(), steps: Vec::with_capacity(ancestry.len())? };
        for (id, name) in ancestry.iter().rev() {
            let Some(attributes) = self.attributes(*id)? else { return Ok(None) };
            push_name(&mut route.path, name)?;
            route.steps.push((route.path.len(), self.appearance(&attributes)))?;
        }
        share(route).map(Some)
    }
}
