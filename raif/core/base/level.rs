// SPDX-License-Identifier: GPL-2.0

//! The RAID levels, and what each makes of a number of members.

use core::fmt;

/// The unit of checksums, parity and holes, in bytes.
pub const BLOCK_SIZE: usize = 4096;
/// The most branches of a volume, and so the most members of a layout.
pub const MAX_BRANCHES: usize = 64;
/// The largest stripe unit, in blocks: 64 MiB.
pub const MAX_UNIT_BLOCKS: u32 = 16384;

/// How a file's blocks are spread over its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Level 0.
    Stripe,
    /// Level 1: a whole copy on every member.
    Mirror,
    /// Level 4: parity on the last member.
    FixedParity,
    /// Level 5.
    RotatingParity,
    /// Level 6.
    DoubleParity,
    /// Level 01: a stripe over pairs of members.
    MirroredStripe,
}

impl Level {
    /// Every level.
    pub const ALL: [Self; 6] = [
        Self::Stripe,
        Self::Mirror,
        Self::FixedParity,
        Self::RotatingParity,
        Self::DoubleParity,
        Self::MirroredStripe,
    ];

    /// The level as a raiftab spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stripe => "0",
            Self::Mirror => "1",
            Self::FixedParity => "4",
            Self::RotatingParity => "5",
            Self::DoubleParity => "6",
            Self::MirroredStripe => "01",
        }
    }

    /// The fewest members that the level can have.
    pub fn least_width(self) -> usize {
        match self {
            Self::Stripe => 1,
            Self::Mirror | Self::FixedParity | Self::RotatingParity => 2,
            Self::DoubleParity | Self::MirroredStripe => 4,
        }
    }

    /// Whether a layout of this level can have `width` members.
    pub fn allows_width(self, width: usize) -> bool {
        (self.least_width()..=MAX_BRANCHES).contains(&width)
            && (self != Self::MirroredStripe || width % 2 == 0)
    }

    /// The parity blocks in each row.
    pub fn parities(self) -> usize {
        match self {
            Self::Stripe | Self::Mirror | Self::MirroredStripe => 0,
            Self::FixedParity | Self::RotatingParity => 1,
            Self::DoubleParity => 2,
        }
    }

    /// How many of `width` members hold each block.
    pub fn copies(self, width: usize) -> usize {
        match self {
            Self::Mirror => width.max(1),
            Self::MirroredStripe => 2,
            _ => 1,
        }
    }

    /// The data blocks in each row of `width` members.
    pub fn data_columns(self, width: usize) -> usize {
        (width / self.copies(width)).saturating_sub(self.parities()).max(1)
    }

    /// How many of `width` members a file may lose, whichever they are.
    pub fn tolerance(self, width: usize) -> usize {
        self.copies(width) - 1 + self.parities()
    }
}

impl fmt::Display for Level {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}
