// SPDX-License-Identifier: GPL-2.0

//! Who has made a request. FUSE gives a user, a group and a process, and the rest is asked of that.

use rustix::process::{geteuid, Pid};
use rustix::thread::{capabilities, CapabilitySet};
use std::os::unix::fs::MetadataExt;

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) uid: u32,
    gid: u32,
    /// It waits for the reply, so the id stays its own. `None` outside the server's namespace.
    process: Option<Pid>,
}

fn user_namespace(process: impl std::fmt::Display) -> Option<u64> {
    std::fs::metadata(format!("/proc/{process}/ns/user")).ok().map(|it| it.ino())
}

impl Caller {
    #[cfg(test)]
    pub(crate) const ROOT: Self = Self { uid: 0, gid: 0, process: None };

    pub(crate) fn of(request: &fuser::Request) -> Self {
        let (uid, gid) = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
        Self { uid, gid, process: Pid::from_raw(request.pid() as i32) }
    }

    /// A container's root has user id 0 too, so that alone is not enough.
    pub(crate) fn can(&self, wanted: CapabilitySet) -> bool {
        let Some(process) = self.process else { return self.uid == 0 };
        capabilities(Some(process)).is_ok_and(|sets| sets.effective.contains(wanted))
            && match (user_namespace(process), user_namespace("self")) {
                (Some(theirs), Some(own)) => theirs == own,
                _ => self.uid == 0,
            }
    }

    /// Whether it may change the volume with raifctl: it is root, or the user who has mounted it.
    pub(crate) fn is_administrator(&self) -> bool {
        (self.uid != 0 && self.uid == geteuid().as_raw()) || self.can(CapabilitySet::SYS_ADMIN)
    }

    /// Whether it may change the file of this user as if it were its own.
    pub(crate) fn owns(&self, uid: u32) -> bool {
        self.uid == uid || self.can(CapabilitySet::FOWNER)
    }

    /// Whether a file of this group keeps its set-group-id bit when the caller changes it.
    pub(crate) fn may_keep_set_gid(&self, gid: u32) -> bool {
        self.is_in_group(gid) || self.can(CapabilitySet::FSETID)
    }

    fn is_in_group(&self, gid: u32) -> bool {
        let has_it = |process: Pid| {
            let status = std::fs::read(format!("/proc/{process}/status")).ok()?;
            let status = String::from_utf8_lossy(&status);
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"))?;
            Some(groups.split_whitespace().any(|group| group.parse() == Ok(gid)))
        };
        self.gid == gid || self.process.and_then(has_it) == Some(true)
    }
}
