// SPDX-License-Identifier: GPL-2.0

//! Regular files on their way in. Many share one flush of the branch, which must come between their
//! pieces and their names.

use super::branch::Branch;
use super::drafts::{Drafts, Original};
use crate::host::open_at;
use crate::kernel::Channel;
use crate::offline::import::rows_with_data;
use crate::offline::NOTE;
use anyhow::{bail, ensure, Result};
use raif_core::family::Family;
use raif_core::lower::split_last;
use rustix::fs::{self, AtFlags, OFlags, Stat};
use rustix::io::Errno;
use rustix::process::{self, Resource, Rlimit};
use serde::Deserialize;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;

/// The most directories and drafts that a batch keeps open.
const MOST_OPEN: u64 = 8192;
/// A file with more runs of data has its shortest holes read as data, which gives zeros too.
const MOST_RUNS: usize = 16384;

const HAS_CHANGED: &str = "it has changed meanwhile; wait until it is written";

/// A name that a stray has, and is to have in the volume.
pub struct NewName {
    /// Its path on the branch.
    pub source: Vec<u8>,
    pub directory: Rc<OwnedFd>,
}

impl NewName {
    /// Gives this name to a file of the volume.
    pub fn give_to(&self, file: &OwnedFd) -> rustix::io::Result<()> {
        let (from, name) =
            (format!("/proc/self/fd/{}", file.as_raw_fd()), split_last(&self.source).1);
        fs::linkat(fs::CWD, from, &*self.directory, name, AtFlags::SYMLINK_FOLLOW)
    }
}

/// A file that has its piece, but no name yet.
pub struct Taken {
    pub file: OwnedFd,
    pub stat: Stat,
    pub names: Vec<NewName>,
}

impl Taken {
    /// `names` are all those of the stray that had `stat`.
    pub fn new(
        volume: &Channel,
        branch: &Branch,
        drafts: &Drafts,
        names: Vec<NewName>,
        stat: Stat,
    ) -> Result<Self> {
        #[derive(Deserialize)]
        struct Reply {
            failure: Option<String>,
        }
        let source = &names[0].source;
        let (directory, name) =
            (branch.tree.directory(split_last(source).0)?, split_last(source).1);
        let stray = open_at(&directory, name, OFlags::RDONLY)?;
        ensure!(is_unchanged(&stat, &fs::fstat(&stray)?), HAS_CHANGED);
        ensure!(!is_open_for_writing(&stray), "a program has it open for writing; wait for that");
        // A copy of a piece has brought that one's note along.
        match fs::fremovexattr(&stray, NOTE) {
            Ok(()) | Err(Errno::NODATA) => {}
            Err(errno) => return Err(errno.into()),
        }
        let original =
            Original { directory: &directory, name, stat: &stat, mount_flags: branch.mount_flags };
        let (file, place) = (drafts.file(&original)?, fs::fstat(&*names[0].directory)?.st_ino);
        let rows =
            with_few_runs(rows_with_data(&stray)?).into_iter().flat_map(|it| [it.start, it.end]);
        let numbers = [place, stat.st_ino, stat.st_size as u64].into_iter().chain(rows);
        let numbers = Vec::from_iter(numbers.map(|number| number.to_string()));
        let mut words = Vec::from_iter(numbers.iter().map(String::as_bytes));
        words.splice(1..1, [name, source]);
        let reply: Reply = branch.ask(&volume.through(file.try_clone()?), "take", &words)?;
        if let Some(failure) = reply.failure {
            bail!("it cannot become a piece: {failure}");
        }
        Ok(Self { file, stat, names })
    }

    /// Fails if the stray has been written since it was taken.
    pub fn check(&self, branch: &Branch) -> Result<()> {
        ensure!(is_unchanged(&self.stat, &branch.tree.stat(&self.names[0].source)?), HAS_CHANGED);
        Ok(())
    }
}

fn is_unchanged(before: &Stat, now: &Stat) -> bool {
    let essence = |it: &Stat| (it.st_ino, it.st_size, it.st_mtime, it.st_mtime_nsec);
    essence(before) == essence(now)
}

/// Linux refuses a read lease on such a file.
#[allow(unsafe_code)]
fn is_open_for_writing(file: &OwnedFd) -> bool {
    let lease = |kind: libc::c_int| {
        // SAFETY: The call takes only numbers, and the descriptor is open.
        unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) }
    };
    if lease(libc::F_RDLCK) == 0 {
        lease(libc::F_UNLCK);
        return false;
    }
    let is_refused = std::io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN);
    // A server's client refuses in the same way whenever it has no lease of its own.
    is_refused && fs::fstatfs(file).is_ok_and(|it| Family::of(it.f_type as u32) != Family::Served)
}

fn with_few_runs(runs: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut holes =
        Vec::from_iter(runs.windows(2).map(|pair| pair[1].start.saturating_sub(pair[0].end)));
    holes.sort_unstable_by(|one, other| other.cmp(one));
    let (bridged, mut few) =
        (holes.get(MOST_RUNS - 1).copied().unwrap_or(0), Vec::<Range<u64>>::new());
    for run in runs {
        match few.last_mut().filter(|last| run.start <= last.end + bridged) {
            Some(last) => last.end = run.end,
            None => few.push(run),
        }
    }
    few
}

/// Readies the process for batches, and says how many names one may have.
pub fn prepare() -> Result<usize> {
    // A lease that someone breaks in its short life sends this.
    signal_hook::flag::register(signal_hook::consts::SIGIO, Default::default())?;
    let most = process::getrlimit(Resource::Nofile).maximum;
    process::setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    // The other half is for the directories that the walk is in.
    Ok((most.unwrap_or(u64::MAX) / 2).min(MOST_OPEN) as usize / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortest_holes_are_bridged_and_no_data_is_dropped() {
        assert_eq!(with_few_runs(vec![0..1, 1..2, 5..6]), [0..2, 5..6]);
        let many = (0..2 * MOST_RUNS as u64).map(|run| 2 * run..2 * run + 1);
        let runs = many.chain(std::iter::once(1 << 20..1 << 21)).collect();
        assert_eq!(with_few_runs(runs), [0..4 * MOST_RUNS as u64 - 1, 1 << 20..1 << 21]);
    }
}
