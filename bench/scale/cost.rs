// SPDX-License-Identifier: GPL-2.0

//! What some work costs, in figures that do not depend on the machine.

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What disks have done.
        #[derive(Clone, Copy, Debug, Default)]
        pub struct Io {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Io {
            pub fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
                Self { $($name: with(self.$name, other.$name),)* }
            }
        }
    };
}

counters! {
    reads,
    read_bytes,
    writes,
    written_bytes,
    /// The reads and writes that did not begin where the disk's last one had ended.
    seeks,
    syncs,
    punches,
    /// The names that were made or removed.
    name_changes,
    /// The calls of any kind, those above included.
    calls,
    /// The reads of the catalog's tree, and their pages.
    catalog_reads,
    catalog_pages,
    /// The bytes of pieces and stages.
    data_read_bytes,
    data_written_bytes,
}

#[derive(Clone, Debug)]
pub struct Cost {
    /// Of all disks together, and of each.
    pub io: Io,
    pub by_disk: Vec<Io>,
    /// The most memory that the core had at once, beyond what it had at the start.
    pub peak_bytes: u64,
    /// They stand for the processor's work.
    pub allocations: u64,
    /// On the modelled clock. See [`Timing`](super::disk::Timing).
    pub nanos: u64,
}
