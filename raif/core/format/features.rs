// SPDX-License-Identifier: GPL-2.0

//! The feature flags in a label, and those that a new volume gets.

use super::chunk::Checksum;
use super::label::Features;

/// Incompatible: blocks may have NH checksums, and new ones get them.
const NH_CHECKSUMS: u64 = 1 << 0;
/// Incompatible: a branch holds files that the view must leave alone.
const GUARDED_BRANCHES: u64 = 1 << 5;
/// Incompatible: a blank branch may have blocks already, as far as its watermark says.
const WATERMARKS: u64 = 1 << 7;
/// Compatible: some blocks may still have their CRC-32C from before that.
const OLD_CHECKSUMS: u64 = 1 << 0;

impl Features {
    /// Incompatible: the catalog has [gaps](super::gap). It is cleared along with the last.
    pub const GAPS: u64 = 1 << 1;

    /// Incompatible: a branch has two slots, because its pieces are being copied to a new disk.
    pub(crate) const REPLACING: u64 = 1 << 2;

    /// Those of a new volume.
    pub const NEWEST: Self = Self { compatible: 0, read_only: 0, incompatible: NH_CHECKSUMS };

    /// The incompatible flags that are not known here.
    pub(crate) fn unknown_incompatible(self) -> u64 {
        self.incompatible
            & !(Self::GAPS | Self::REPLACING | GUARDED_BRANCHES | NH_CHECKSUMS | WATERMARKS)
    }

    /// Whether a branch holds files that the view must leave alone.
    pub(crate) fn has_guarded_branches(self) -> bool {
        self.incompatible & GUARDED_BRANCHES != 0
    }

    /// These, for a volume that has guarded branches or has none.
    pub(crate) fn with_guarded_branches(self, has_any: bool) -> Self {
        let flag = if has_any { GUARDED_BRANCHES } else { 0 };
        Self { incompatible: (self.incompatible & !GUARDED_BRANCHES) | flag, ..self }
    }

    /// Whether a blank branch may have blocks already.
    pub(crate) fn has_watermarks(self) -> bool {
        self.incompatible & WATERMARKS != 0
    }

    /// These, with that being so or not.
    pub(crate) fn with_watermarks(self, has_any: bool) -> Self {
        let flag = if has_any { WATERMARKS } else { 0 };
        Self { incompatible: (self.incompatible & !WATERMARKS) | flag, ..self }
    }

    /// What new blocks get, if their rule asks for checksums.
    pub fn checksum(self) -> Checksum {
        if self.incompatible & NH_CHECKSUMS == 0 {
            Checksum::Crc32c
        } else {
            Checksum::Nh
        }
    }

    /// These, and all that a new volume has.
    pub fn upgraded(self) -> Self {
        let old_checksums = if self.checksum() == Checksum::Crc32c { OLD_CHECKSUMS } else { 0 };
        let incompatible = self.incompatible | Self::NEWEST.incompatible;
        Self { compatible: self.compatible | old_checksums, incompatible, ..self }
    }

    /// Whether an upgraded volume may have checksums that are yet to be converted.
    pub fn has_old_checksums(self) -> bool {
        self.compatible & OLD_CHECKSUMS != 0
    }

    /// These, once all have been converted.
    pub(crate) fn without_old_checksums(self) -> Self {
        Self { compatible: self.compatible & !OLD_CHECKSUMS, ..self }
    }
}
