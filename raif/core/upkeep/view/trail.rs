// SPDX-License-Identifier: GPL-2.0

//! The directories that a plan goes through. Each is kept once, with its parent in place of a path,
//! so a deep tree costs no more than a wide one.

use crate::error::Result;
use crate::format::items::DeferredOp;
use crate::format::record::NodeId;
use crate::invariant::InBounds;
use crate::lower::Appearance;
use crate::sys::Vec;
use crate::volume::push_name;

/// A directory's place in its trail. A parent's is lower than its child's.
pub(super) type StepId = usize;

pub(super) const ROOT: StepId = 0;

/// One directory.
pub(super) struct Step {
    pub(super) node: NodeId,
    pub(super) parent: StepId,
    pub(super) name: Vec<u8>,
    pub(super) depth: usize,
    pub(super) appearance: Appearance,
}

pub(super) struct Trail {
    steps: Vec<Step>,
    weight: usize,
}

impl Trail {
    /// Has only the root, whose appearance is never used.
    pub(super) fn new() -> Result<Self> {
        let (mut steps, name) = (Vec::new(), Vec::new());
        let appearance = Appearance { mode: 0o700, owner: None, modified: None };
        steps.push(Step { node: NodeId::ROOT, parent: ROOT, name, depth: 0, appearance })?;
        Ok(Self { steps, weight: 0 })
    }

    pub(super) fn len(&self) -> usize {
        self.steps.len()
    }

    /// About the bytes that it takes, with what its users keep for each step.
    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    pub(super) fn step(&self, id: StepId) -> Result<&Step> {
        self.steps.at(id)
    }

    pub(super) fn add(&mut self, step: Step) -> Result<StepId> {
        self.weight += 2 * size_of::<Step>() + step.name.len();
        self.steps.push(step).map(|()| self.steps.len() - 1)
    }

    /// The whole path of `rest`, which starts in the directory `id`.
    pub(super) fn path(&self, mut id: StepId, rest: &[u8]) -> Result<Vec<u8>> {
        let (mut names, mut path) = (Vec::new(), Vec::new());
        names.push(rest)?;
        while id != ROOT {
            names.push(&self.step(id)?.name)?;
            id = self.step(id)?.parent;
        }
        names.iter().rev().try_for_each(|name| push_name(&mut path, name)).map(|()| path)
    }

    /// The chore for a directory other than the root, and all below it.
    pub(super) fn deep_chore(&self, id: StepId) -> Result<DeferredOp<'_>> {
        let Step { parent, name, .. } = self.step(id)?;
        Ok(DeferredOp::Show { directory: self.step(*parent)?.node, name, deep: true })
    }
}
