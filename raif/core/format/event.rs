// SPDX-License-Identifier: GPL-2.0

//! The volume's log of events, and what each disk has done in its life.

use super::codec::{Field, Reader, Writer};
use crate::error::{Error, Result};
use crate::lower::Time;
use crate::sys::{Severity, Vec};

macro_rules! event_kinds {
    ($($(#[$doc:meta])* $kind:ident = $number:literal, $name:literal, $severity:ident;)*) => {
        /// What an event is about. The numbers are stored, and scripts know the names.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum EventKind {
            $($(#[$doc])* $kind = $number,)*
        }

        impl EventKind {
            pub(crate) const ALL: &'static [Self] = &[$(Self::$kind),*];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }

            pub(crate) fn severity(self) -> Severity {
                match self {
                    $(Self::$kind => Severity::$severity,)*
                }
            }
        }
    };
}

event_kinds! {
    /// Anything worth knowing that has no kind of its own, and any kind of a later version.
    Notice = 0, "notice", Info;
    /// The volume was opened for writing.
    Mount = 1, "mount", Info;
    /// The owner has changed the volume or its jobs.
    Command = 2, "command", Info;
    /// Its health has changed.
    Health = 3, "health", Info;
    /// A job has ended well, or was cancelled.
    JobEnded = 4, "job-ended", Info;
    /// A rebuild has given the branches all that they lacked.
    Rebuilt = 5, "rebuilt", Info;
    /// A branch is in service again, or has caught up.
    BranchBack = 6, "branch-back", Info;
    /// A branch is out of service, or has lost one of its roles.
    BranchFault = 7, "branch-fault", Warning;
    /// A branch has failed in one place, and goes on.
    DiskError = 8, "disk-error", Warning;
    /// A branch had bad blocks, and the others had the right ones.
    Rot = 9, "rot", Warning;
    /// There are blocks that no branch can supply.
    DataLoss = 10, "data-loss", Error;
    /// Writes that were accepted have not reached the disks.
    LostWrites = 11, "lost-writes", Error;
    /// A job could not deal with one file.
    FileFailed = 12, "file-failed", Warning;
    /// A job other than a scrub has ended with failures.
    JobFailed = 13, "job-failed", Warning;
    /// A scrub has left something unread or unrepaired.
    ScrubFailed = 14, "scrub-failed", Warning;
    /// The volume is nearly full.
    LowSpace = 15, "low-space", Warning;
    /// A broken invariant has stopped the volume, so this one is never stored.
    Bug = 16, "bug", Error;
    /// The module could not be loaded, so the volume was mounted through FUSE.
    Fallback = 17, "fallback", Warning;
    /// A file has outgrown its branches, and moved to others.
    Outgrown = 24, "outgrown", Info;
}

/// The totals have room for so many kinds.
pub(crate) const MOST_KINDS: usize = 32;
/// Each of the two rings has so many places.
pub(crate) const RING_LENGTH: u64 = 1024;

impl EventKind {
    /// Faults have a ring of their own, so that routine never pushes them out.
    pub(crate) fn ring(self) -> usize {
        usize::from(self.severity() != Severity::Info)
    }
}

/// Something that has happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Event<'a> {
    /// Rises with each event of the volume.
    pub(crate) number: u64,
    pub(crate) time: Time,
    pub(crate) kind: EventKind,
    /// How often it has happened in a row.
    pub(crate) count: u32,
    /// The label of the branch that it is about, if any.
    pub(crate) branch: &'a [u8],
    /// The same for a file, from the volume's root.
    pub(crate) path: &'a [u8],
    /// All of it in words.
    pub(crate) text: &'a [u8],
}

impl<'a> Event<'a> {
    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        let mut writer = Writer::new(32 + self.branch.len() + self.path.len() + self.text.len());
        writer.put(self.number).put(self.time).put(self.kind as u8).put(self.count);
        writer.short_bytes(self.branch);
        for bytes in [self.path, self.text] {
            writer.put(u16::try_from(bytes.len()).map_err(|_| Error::TooBig)?).bytes(bytes);
        }
        writer.finish()
    }

    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        let (number, time, kind): (_, _, u8) = (reader.get()?, reader.get()?, reader.get()?);
        let kind = EventKind::ALL.iter().find(|&&it| it as u8 == kind);
        let (count, branch) = (reader.get()?, reader.short_bytes()?);
        let mut long = || reader.get().and_then(|length: u16| reader.bytes(length.into()));
        let (kind, path, text) = (*kind.unwrap_or(&EventKind::Notice), long()?, long()?);
        Ok(Self { number, time, kind, count, branch, path, text })
    }
}

/// What is known of all events, also of those that the rings have let go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct EventTotals {
    /// The number that the next event gets.
    pub(crate) next: u64,
    /// How many events each ring has been given.
    pub(crate) stored: [u64; 2],
    /// How many writes had been lost when the owner last acknowledged them.
    pub(crate) acknowledged_losses: u64,
    /// The events of each kind.
    pub(crate) counts: [u64; MOST_KINDS],
}

fn counters<const N: usize>(reader: &mut Reader<'_>) -> Result<[u64; N]> {
    let mut values = [0; N];
    values.iter_mut().try_for_each(|value| reader.counter().map(|read| *value = read))?;
    Ok(values)
}

impl Field for EventTotals {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            next: reader.counter()?,
            stored: counters(reader)?,
            acknowledged_losses: reader.counter()?,
            counts: counters(reader)?,
        })
    }

    fn write(self, writer: &mut Writer) {
        let first = [self.next].into_iter().chain(self.stored).chain([self.acknowledged_losses]);
        first.chain(self.counts).for_each(|value| _ = writer.put(value));
    }
}

/// What one disk has done since it became a branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DiskRecord {
    /// See [`Slot::disk`](super::label::Slot::disk).
    pub(crate) disk: u64,
    /// When counting began, in seconds since 1970.
    pub(crate) since: i64,
    /// Its errors and mismatches when the owner last acknowledged them.
    pub(crate) acknowledged: u64,
    /// Reads, their bytes, written bytes, errors, mismatches and repairs.
    pub(crate) counters: [u64; 6],
}

impl DiskRecord {
    /// Failed operations and bad blocks.
    pub(crate) fn faults(&self) -> u64 {
        let [.., errors, mismatches, _] = self.counters;
        errors.saturating_add(mismatches)
    }

    /// Those that the owner has not acknowledged.
    pub(crate) fn unacknowledged(&self) -> u64 {
        self.faults().saturating_sub(self.acknowledged)
    }

    /// Whether it differs from `other` by more than reads and writes.
    pub(crate) fn has_news_since(&self, other: &Self) -> bool {
        let news = |&Self { disk, acknowledged, counters: [.., repairs], .. }: &Self| {
            (disk, acknowledged, repairs)
        };
        news(self) != news(other) || self.faults() != other.faults()
    }
}

impl Field for DiskRecord {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            disk: reader.get()?,
            since: reader.get()?,
            acknowledged: reader.counter()?,
            counters: counters(reader)?,
        })
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.disk).put(self.since).put(self.acknowledged);
        self.counters.into_iter().for_each(|value| _ = writer.put(value));
    }
}
