// SPDX-License-Identifier: GPL-2.0

//! The order of all locks. Host builds but the release FUSE server check it at every acquisition,
//! and in the module each rank is at least one class of lockdep.
//!
//! It follows the layers from the top down. The locks of the VFS come before all of these, and a
//! holder of one of these never waits for the page cache.

/// A thread may wait only for a lock that comes later here than all that it holds. A request runs
/// under the locks of whoever waits for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rank {
    /// The background threads of a mount.
    Threads,
    /// What the observer was last told.
    Observer,
    /// A front end's own list, such as the open volumes or their directories in sysfs.
    FrontEnd,
    /// The mount options.
    Options,
    /// One command, or one step of a job.
    Command,
    /// One step of a move that a writer waits for.
    Outgrown,
    /// The records of the jobs.
    JobTable,
    /// One round of deferred operations.
    DeferredOps,
    /// One long write to a set of disks, or the queueing of one window of a stream.
    Turn,
    /// One step of destaging.
    Destage,
    /// One change to a file. A second file's is only ever tried.
    Editor,
    /// What is known of the branches' strays.
    Strays,
    /// The small files that have been read ahead.
    Neighbours,
    /// The nodes in memory.
    Nodes,
    /// A file as readers see it.
    LiveFile,
    /// The catalog's counters, and what it remembers of new deferred operations.
    Catalog,
    /// One checkpoint.
    Checkpoint,
    /// One commit.
    Log,
    /// The wait for one read of the store's pages.
    PageRead,
    /// The store's changes in memory, and the root of its tree.
    Memtables,
    /// The store's lost pages.
    LostPages,
    /// The store's cache of pages, or what it is reading ahead.
    PageCache,
    /// One search for a name branch that works.
    Rejoin,
    /// The member table, and one update of the labels.
    Labels,
    /// The features or the raiftab in force.
    Config,
    /// The free blocks of a branch's stage files.
    Stage,
    /// A branch's name, path and attachment.
    Link,
    /// One test of what a branch can do.
    TestFile,
    /// Making or removing a directory of pieces.
    Shelves,
    /// The zeros ahead of a log or a stage.
    Runway,
    /// One change to a lower file that is not synced.
    UnsyncedFile,
    /// A branch's list of open files, or of unsynced ones.
    FileList,
    /// What is known of a branch's bad places, and of its hard links.
    Defects,
    /// The events that the catalog does not have yet.
    Events,
    /// Whatever a front end keeps for a lower file system.
    Lower,
}

impl Rank {
    /// Whether its holder may wait for a branch. Any other lock is free again in microseconds, so
    /// status and the page cache can take it while a branch hangs.
    pub(crate) fn may_span_io(self) -> bool {
        use Rank::*;
        matches!(self, Command | Outgrown | DeferredOps | Turn | Destage | Editor)
            || matches!(self, Checkpoint | Log | PageRead)
            || matches!(self, Rejoin | Labels | TestFile | Shelves | Runway | UnsyncedFile)
    }
}
