// SPDX-License-Identifier: GPL-2.0

//! Keeps the raiftab in force on every branch, and knows whether its rules are confirmed.
//!
//! A mount cannot say first what other rules would do to the files, and they may have been retyped
//! from memory. So they are unconfirmed until `reload` or `apply`, which do say it.

use super::{Members, Protection};
use crate::branch::{IoContext, Tick, Timeout};
use crate::error::{Error, Result};
use crate::format::raiftabs::{StoredRaiftabs, Version, MAX_SIZE, NEW_PATH, PATH};
use crate::format::record::BodyId;
use crate::raiftab::{Digest, Raiftab, Rule};
use crate::set::{BranchId, BranchSet};
use crate::sys::{self, mutex, share, with_stack, Arc, Map, Mutex, Vec};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// What the branches are to store, and what follows from it.
#[derive(Clone)]
pub(crate) struct Stored {
    /// The encoded file. It is empty while no branch has had one.
    pub(crate) file: Arc<Vec<u8>>,
    /// Of the raiftab in force.
    pub(crate) digest: Digest,
    /// See [`Version::held_below`].
    pub(crate) held_below: BodyId,
    /// The number of the confirmed version, if the rules in force may protect files less than it did.
    pub(crate) weaker_than: Option<u64>,
}

/// What is known of one branch's file.
#[derive(Clone, Copy)]
struct Attempt {
    /// It holds only while the branch has not been attached anew.
    attached_at: Tick,
    has_worked: bool,
}

struct State {
    stored: Stored,
    attempts: Map<BranchId, Attempt>,
}

/// A volume's part in this.
pub(super) struct RaiftabKeeper {
    state: Mutex<State>,
    has_held_a_move: AtomicBool,
}

impl RaiftabKeeper {
    pub(super) fn new() -> Result<Self> {
        let stored = Stored {
            file: share(Vec::new())?,
            digest: Digest::default(),
            held_below: BodyId::default(),
            weaker_than: None,
        };
        let state = mutex!(Config, State { stored, attempts: Map::new() })?;
        Ok(Self { state, has_held_a_move: AtomicBool::new(false) })
    }
}

/// `None` for a text that another release has stored, and this one cannot read.
fn parse(text: &[u8]) -> Result<Option<Raiftab>> {
    match Raiftab::parse(text) {
        Err(problem) if problem.error() == Error::NoMemory => Err(Error::NoMemory),
        parsed => Ok(parsed.ok()),
    }
}

/// The raiftab in force may have its paths in another order than its text has.
fn digest_of(text: &[u8]) -> Result<Option<Digest>> {
    Ok(parse(text)?.map(|raiftab| raiftab.digest()))
}

/// Whether the files of some rule of `old` have no rule as good by that name in `new`, and may come
/// under a worse one.
fn is_weaker(new: &Raiftab, old: &Raiftab) -> bool {
    old.rules.iter().any(|rule| {
        let is_worse = |other: &Rule| Protection::asked(other).is_below(Protection::asked(rule));
        match new.rules.iter().find(|other| other.name.eq_ignore_ascii_case(&rule.name)) {
            Some(namesake) => is_worse(namesake),
            None => new.rules.iter().any(is_worse),
        }
    })
}

impl Members {
    pub(crate) fn stored_raiftabs(&self) -> Stored {
        self.keeper.state.lock().stored.clone()
    }

    /// Takes the newest file that any branch has, and writes nothing.
    pub(crate) fn load_raiftabs(&self) -> Result {
        let (mut newest, mut generation, mut holders) = (Vec::new(), 0, BranchSet::EMPTY);
        let mut has_memory = Ok(());
        let read = |_, on: &IoContext| on.read_at_path(PATH, MAX_SIZE);
        self.branches.run_each(self.all(), Timeout::Normal, read, |request, bytes| {
            let Ok(bytes) = bytes else { return };
            match StoredRaiftabs::decode(&bytes).map(|file| (file.volume, file.generation)) {
                Ok(_) if bytes[..] == newest[..] => holders.insert(request.branch),
                Ok((volume, own)) if volume == self.id && own > generation => {
                    (newest, generation, holders) = (bytes, own, BranchSet::of(request.branch));
                }
                Err(Error::NoMemory) => has_memory = Err(Error::NoMemory),
                _ => {}
            }
        })?;
        has_memory?;
        let digest = digest_of(self.config().raiftab.text())?.unwrap_or_default();
        self.take_raiftabs(Stored { file: share(newest)?, digest, ..self.stored_raiftabs() });
        holders.iter().try_for_each(|id| self.note_attempt(id, self.attempt_on(id, true)))
    }

    /// What is to be stored once `raiftab` is in force. At a mount, `next_body` is above the ids of
    /// all bodies. Without it, the rules are confirmed.
    pub(crate) fn plan_raiftabs(
        &self,
        raiftab: &Raiftab,
        is_complete: bool,
        next_body: Option<BodyId>,
    ) -> Result<Stored> {
        with_stack::<8, _>(|| {
            let (old, text) = (self.stored_raiftabs().file, raiftab.text());
            let mut file = match old.is_empty() {
                true => StoredRaiftabs { volume: self.id, ..StoredRaiftabs::default() },
                false => StoredRaiftabs::decode(&old)?,
            };
            let (digest, newest) =
                (digest_of(text)?.unwrap_or_default(), file.versions.first().copied());
            let (mut held_below, mut weaker_than) = (BodyId::default(), None);
            if let (Some(next_body), Some(confirmed)) = (next_body, file.confirmed()) {
                let before = parse(confirmed.text)?;
                if before.as_ref().is_none_or(|before| before.digest().rules != digest.rules) {
                    let is_weaker = before.is_some_and(|before| is_weaker(raiftab, &before));
                    (held_below, weaker_than) = (next_body, is_weaker.then_some(confirmed.number));
                    if let Some(newest) = newest.filter(|newest| !newest.is_confirmed()) {
                        let is_same =
                            digest_of(newest.text)?.is_some_and(|it| it.rules == digest.rules);
                        held_below = if is_same { newest.held_below } else { next_body };
                    }
                }
            }
            let is_stored = |it: Version<'_>| {
                (it.text, it.is_complete, it.held_below) == (text, is_complete, held_below)
            };
            if newest.is_some_and(is_stored) {
                return Ok(Stored { file: old.clone(), digest, held_below, weaker_than });
            }
            let (number, since) = (file.generation + 1, sys::wall_time().seconds);
            file.put_first(Version { number, since, is_complete, held_below, text })?;
            Ok(Stored { file: share(file.encode()?)?, digest, held_below, weaker_than })
        })
    }

    /// Goes by that plan. [`Self::store_raiftabs`] comes next.
    pub(crate) fn take_raiftabs(&self, stored: Stored) {
        let state = &mut *self.keeper.state.lock();
        if stored.file[..] != state.stored.file[..] {
            state.attempts = Map::new();
        }
        state.stored = stored;
        self.keeper.has_held_a_move.store(false, Relaxed);
    }

    /// Plans, takes and stores the raiftab that is in force.
    pub(crate) fn keep_raiftab(&self, next_body: Option<BodyId>) -> Result {
        let is_complete = self.config().unlisted.is_empty();
        self.take_raiftabs(self.plan_raiftabs(&self.config().raiftab, is_complete, next_body)?);
        self.store_raiftabs(self.lacking_raiftabs());
        Ok(())
    }

    fn attempt_on(&self, id: BranchId, has_worked: bool) -> Attempt {
        Attempt { attached_at: self.branches.get(id).attached_at(), has_worked }
    }

    fn note_attempt(&self, id: BranchId, attempt: Attempt) -> Result {
        self.keeper.state.lock().attempts.insert(id, attempt)
    }

    /// The online branches whose last attempt, since they were attached, passes `test`.
    fn by_attempt(&self, test: fn(Option<bool>) -> bool) -> BranchSet {
        let state = self.keeper.state.lock();
        self.branches.online().filter(|id| {
            let is_valid = |it: &&Attempt| it.attached_at == self.branches.get(id).attached_at();
            test(state.attempts.get(&id).filter(is_valid).map(|attempt| attempt.has_worked))
        })
    }

    /// The online branches that are not known to store the file.
    pub(crate) fn lacking_raiftabs(&self) -> BranchSet {
        self.by_attempt(|has_worked| has_worked != Some(true))
    }

    /// Those of them that have been given it, and have not taken it.
    pub(crate) fn refusing_raiftabs(&self) -> BranchSet {
        self.by_attempt(|has_worked| has_worked == Some(false))
    }

    /// Gives the file to those of `branches` whose own differs. A branch can do without, so a
    /// failure is only noted. The caller holds the command lock, or runs alone.
    pub(crate) fn store_raiftabs(&self, branches: BranchSet) {
        let file = self.stored_raiftabs().file;
        if file.is_empty() || self.branches.halt().is_set() {
            return;
        }
        let store = move |_, on: &IoContext| match on.read_at_path(PATH, MAX_SIZE) {
            Ok(own) if own[..] == file[..] => Ok(()),
            _ => on.replace_at_path(PATH, NEW_PATH, &file),
        };
        let _ = self.branches.run_each(branches, Timeout::Normal, store, |request, outcome| {
            if outcome != Err(Error::NoMemory) {
                let id = request.branch;
                let _ = self.note_attempt(id, self.attempt_on(id, outcome.is_ok()));
            }
        });
    }

    /// Whether the rules in force are newer than `body`, and unconfirmed. The caller then leaves it be.
    pub(crate) fn holds_move_of(&self, body: BodyId) -> bool {
        let is_held = body < self.keeper.state.lock().stored.held_below;
        self.keeper.has_held_a_move.fetch_or(is_held, Relaxed);
        is_held
    }

    /// Whether that has been so since the mount.
    pub(crate) fn has_held_a_move(&self) -> bool {
        self.keeper.has_held_a_move.load(Relaxed)
    }
}
