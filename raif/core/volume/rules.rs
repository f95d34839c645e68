// SPDX-License-Identifier: GPL-2.0

//! From a file to its rule.

use super::{Handle, Listed, Name, Policy, Volume};
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::record::NodeId;
use crate::raiftab::{Rule, Subject};
use crate::sys::{self, crc32c, Vec};
use core::ops::Deref;
use core::sync::atomic::Ordering::Relaxed;

/// The rule that a file falls under.
pub(crate) struct Verdict<'a> {
    pub(crate) rule: &'a Rule,
    /// The directory of the name that was judged.
    pub(crate) directory: NodeId,
    pub(crate) is_pinned: bool,
    /// The rules that it would get if it were somewhat larger, or hotter.
    near: [&'a Rule; 2],
}

impl Verdict<'_> {
    fn hash(&self, rule: &Rule) -> u32 {
        let group = if rule.group_by_directory { self.directory.0 } else { 0 };
        rule.name.iter().fold(crc32c(0, &group.to_le_bytes()), |sum, byte| {
            crc32c(sum, &[byte.to_ascii_lowercase()])
        })
    }

    /// What a body keeps of it.
    pub(super) fn mark(&self) -> u32 {
        self.hash(self.rule)
    }

    /// Whether a file whose body has `mark` has left the rule that chose it. One that has only just
    /// shrunk or cooled below a threshold has not, so that it does not move back and forth.
    pub(super) fn has_left(&self, mark: u32) -> bool {
        self.mark() != mark && self.near.iter().all(|rule| self.hash(rule) != mark)
    }
}

impl Volume {
    pub(super) fn rules_look_at_directories(&self) -> bool {
        self.policy().has_directories || self.has_any(Listed::Pinned)
    }

    /// The rule that a file falls under with this name, or else with its own. A file with several
    /// names gets the rule that tolerates most, and of those the first in the raiftab.
    pub(crate) fn judge<'a>(
        &self,
        policy: &'a Policy,
        file: &File,
        name: Option<Name>,
    ) -> Result<Verdict<'a>> {
        let rule = policy.raiftab.default_rule();
        if !policy.has_choices() {
            return Ok(Verdict {
                rule,
                directory: NodeId::ROOT,
                is_pinned: false,
                near: [rule; 2],
            });
        }
        const MOST_NAMES: usize = 64;
        let (mut best, mut seen): (Option<Verdict<'a>>, _) = (None, 0);
        if name.is_none() {
            let judged = self.each_name(file.id, |name| {
                let verdict = self.judge_name(policy, file, &name)?;
                let rank = |verdict: &Verdict<'_>| {
                    (
                        verdict.is_pinned,
                        verdict.rule.tolerance(),
                        !verdict.rule.is_default(),
                        !verdict.rule.line,
                    )
                };
                if best.as_ref().is_none_or(|best| rank(&verdict) > rank(best)) {
                    best = Some(verdict);
                }
                seen += 1;
                Ok(if seen < MOST_NAMES {
                    crate::store::Next::Continue
                } else {
                    crate::store::Next::Stop
                })
            });
            self.unless_hidden(judged)?;
        }
        let nameless = Name { directory: NodeId::ROOT, name: Vec::new() };
        best.map_or_else(|| self.judge_name(policy, file, &name.unwrap_or(nameless)), Ok)
    }

    fn judge_name<'a>(&self, policy: &'a Policy, file: &File, name: &Name) -> Result<Verdict<'a>> {
        let directory = name.directory;
        if let Some(rule) = self.pinned_rule(policy, file.id, directory)? {
            return Ok(Verdict { rule, directory, is_pinned: true, near: [rule; 2] });
        }
        let path = policy.has_directories.then(|| self.path_of(directory)).transpose();
        let path = self.unless_hidden(path)?.flatten();
        let attributes = self.table.lock().attributes(file.id)?;
        let last_used = attributes.accessed.max(attributes.modified).seconds.max(attributes.opened);
        let subject = Subject {
            name: &name.name,
            directory: path.as_deref().unwrap_or_default(),
            uid: attributes.uid,
            gid: attributes.gid,
            mode: attributes.mode & 0o7777,
            size: file.content().size.max(file.expected_size.load(Relaxed)),
            idle_seconds: sys::wall_time().seconds.saturating_sub(last_used).max(0) as u64,
            opens_per_hour: file.heat.rate(sys::monotonic_nanos()),
        };
        let larger = Subject { size: subject.size + subject.size / 4, ..subject };
        let hotter =
            Subject { opens_per_hour: subject.opens_per_hour.saturating_mul(2), ..subject };
        let rule = policy.raiftab.rule_for(&subject);
        let near = match file.content().body {
            Some(_) => [larger, hotter].map(|subject| policy.raiftab.rule_for(&subject)),
            None => [rule; 2],
        };
        Ok(Verdict { rule, directory, is_pinned: false, near })
    }

    /// A file must get a layout even if a lost page of the catalog hides its path.
    fn unless_hidden<T: Default>(&self, found: Result<T>) -> Result<T> {
        match found {
            Err(Error::Damaged) if self.store.lost_pages() > 0 => Ok(T::default()),
            found => found,
        }
    }

    /// The rule that a file, or the nearest directory above it, is pinned to.
    fn pinned_rule<'a>(
        &self,
        policy: &'a Policy,
        file: NodeId,
        directory: NodeId,
    ) -> Result<Option<&'a Rule>> {
        if !self.has_any(Listed::Pinned) {
            return Ok(None);
        }
        let above = self.unless_hidden(self.ancestry(directory))?.unwrap_or_default();
        for id in [file].into_iter().chain(above.iter().map(|(id, _)| *id)).chain([NodeId::ROOT]) {
            if let Some(rule) = self
                .store
                .get(Listed::Pinned.key(id), |name| Ok(policy.rule_named(name)))?
                .flatten()
            {
                return Ok(Some(rule));
            }
        }
        Ok(None)
    }

    /// Pins a node, and all below it, to a rule, or takes its own pin away.
    pub fn pin(&self, id: NodeId, rule: Option<&[u8]>) -> Result {
        match rule {
            Some(name) if self.policy().rule_named(name).is_none() => return Err(Error::NotFound),
            Some(name) => self.list_with(Listed::Pinned, id, Vec::from_slice(name)?)?,
            None => self.unlist(Listed::Pinned, id)?,
        }
        self.list_file(Listed::Moving, id)?;
        self.commit()
    }

    /// Lists a file to be moved if it has come under a rule that its layout does not suit, or one
    /// of its pieces is condemned.
    pub(crate) fn reconsider(&self, file: &File) -> Result {
        if self.body_round_defects(file).is_some()
            || (self.policy().has_choices() && self.body_under_new_rule(file)?.is_some())
        {
            self.list_file(Listed::Moving, file.id)?;
        }
        Ok(())
    }
}

impl<V: Deref<Target = Volume>> Handle<V> {
    /// Counts a program's opening of the file as use, if any rule asks about that.
    pub fn note_open(&self) {
        let Some(file) = self.file.as_ref().filter(|_| self.volume.watches_use.load(Relaxed))
        else {
            return;
        };
        let policy = self.volume.policy();
        file.heat.add(sys::monotonic_nanos());
        let now = sys::wall_time().seconds;
        let is_outdated =
            |idle: u64| now.saturating_sub(self.attributes().opened) > (idle / 8).min(86400) as i64;
        let was_outdated = policy.shortest_idle.is_some_and(is_outdated);
        // A file that cannot be recorded as used can still be opened.
        if was_outdated {
            let _ = self.change(|attributes| attributes.opened = now);
        }
        if (was_outdated || policy.has_heat) && self.volume.is_writable() {
            let _ = self.volume.reconsider(file);
        }
    }
}
