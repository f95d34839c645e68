// SPDX-License-Identifier: GPL-2.0

//! Acting on a lower file system in someone's name.

use crate::vfs::c;

/// Reclaim must not wait for the writeback that this I/O may be serving. Nor may the task be
/// throttled for the upper file system's dirty pages, which it is there to clean.
const SCOPE_FLAGS: u32 = c::PF_MEMALLOC_NOIO | c::PF_LOCAL_THROTTLE;

/// A counted reference to a task's credentials.
pub(crate) struct Credentials(*const c::cred);

// SAFETY: Credentials are counted atomically.
unsafe impl Send for Credentials {}
// SAFETY: Credentials never change once they are in use.
unsafe impl Sync for Credentials {}

impl Credentials {
    /// Those of the calling task.
    pub(crate) fn current() -> Self {
        // SAFETY: It has no preconditions.
        Self(unsafe { c::shim_get_current_cred() })
    }

    /// Runs `operation` with these credentials, in a scope that is safe under writeback.
    #[inline]
    pub(crate) fn act<R>(&self, operation: impl FnOnce() -> R) -> R {
        // SAFETY: `self` outlasts the scope, which cannot be leaked or leave this task.
        let _scope = unsafe { Scope::enter(self) };
        operation()
    }
}

impl Drop for Credentials {
    fn drop(&mut self) {
        // SAFETY: This owns the reference.
        unsafe { c::shim_put_cred(self.0) };
    }
}

/// What the task had before [`Credentials::act`].
struct Scope {
    credentials: *const c::cred,
    added_flags: u32,
}

impl Scope {
    /// # Safety
    ///
    /// The value must be dropped before `credentials`, and after any scope that is entered later.
    unsafe fn enter(credentials: &Credentials) -> Self {
        // SAFETY: By the caller's promise, and only a task itself changes its flags.
        unsafe {
            let task = c::shim_get_current();
            let added_flags = SCOPE_FLAGS & !(*task).flags;
            (*task).flags |= added_flags;
            Self { credentials: c::shim_override_creds(credentials.0), added_flags }
        }
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        // SAFETY: This undoes `enter`, on the same task.
        unsafe {
            c::shim_revert_creds(self.credentials);
            (*c::shim_get_current()).flags &= !self.added_flags;
        }
    }
}
