// SPDX-License-Identifier: GPL-2.0

//! Where RAIF's own files lie in a branch.

use super::record::{BodyId, NodeId};
use crate::error::Result;
use crate::text::Text;

/// The one name that is reserved in a volume's root.
pub const PRIVATE: &[u8] = b".raif";
/// Holds the pieces, in subdirectories.
pub const PIECES: &[u8] = b".raif/pieces";
/// Takes what someone else put where the view needs a name.
pub const STRAYS: &[u8] = b".raif/strays";
/// Holds files that have sectors which stay bad, so that nothing else gets those.
pub const QUARANTINE: &[u8] = b".raif/bad";

/// The note of a piece that is yet to be described.
pub const BARE_NOTE: &[u8] = &[0];
/// The mode of a piece for as long as there is no room for its note.
pub const MODE_FOR_NOTE: u16 = 0o1600;

/// The directory for a stray whose path `number` others have had.
pub(crate) fn strays_path(number: u32) -> Result<Text> {
    match number {
        0 => Text::format(format_args!(".raif/strays")),
        _ => Text::format(format_args!(".raif/strays.{number}")),
    }
}

/// The name that a directory of the view has at the top of its branch while it is being renamed.
pub(crate) fn interim_name(directory: NodeId) -> Result<Text> {
    Text::format(format_args!(".raif-renaming-{:x}", directory.0))
}

/// Whether the entry `name` of [`PRIVATE`] is one of the directories of strays.
pub fn holds_strays(name: &[u8]) -> bool {
    name == b"strays" || name.starts_with(b"strays.")
}

/// Whether RAIF has a use for an entry `name` of [`PRIVATE`].
pub(crate) fn is_private_name(name: &[u8]) -> bool {
    const STEMS: &[u8] = b"bad ballast label log pieces probe raiftabs root stage strays tree";
    let stem = name.split(|&byte| byte == b'.').next();
    STEMS.split(|&byte| byte == b' ').any(|own| Some(own) == stem)
}

/// A file of RAIF's on a branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BranchFile {
    /// Says which branch of which volume this is.
    Label,
    /// Exists for a moment, to try what the branch can do.
    Probe,
    /// Holds space that is given up when the branch is too full to be written.
    Ballast,
    /// The catalog's pages.
    Tree,
    /// One of the catalog's two newest checkpoints.
    Root(Half),
    /// The commits that follow one of those checkpoints.
    Log(Half),
    /// New contents of blocks that may not be overwritten yet.
    Stage(Half),
    /// This branch's share of a file.
    Piece(BodyId),
}

/// One of two files that take turns, so that one is whole while the other is rewritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Half {
    /// The name ends in `.0`.
    #[default]
    Even,
    /// The name ends in `.1`.
    Odd,
}

impl Half {
    /// Both halves.
    pub const BOTH: [Self; 2] = [Self::Even, Self::Odd];

    /// The half whose turn `number` is.
    pub fn of(number: u64) -> Self {
        if number % 2 == 0 {
            Self::Even
        } else {
            Self::Odd
        }
    }

    /// The other half.
    pub fn other(self) -> Self {
        Self::of(self as u64 + 1)
    }

    /// This half's element of a pair.
    pub fn pick<T>(self, [even, odd]: &mut [T; 2]) -> &mut T {
        match self {
            Self::Even => even,
            Self::Odd => odd,
        }
    }
}

/// The files that a name branch has beyond those of every branch.
pub const CATALOG_FILES: [BranchFile; 5] = [
    BranchFile::Root(Half::Even),
    BranchFile::Root(Half::Odd),
    BranchFile::Log(Half::Even),
    BranchFile::Log(Half::Odd),
    BranchFile::Tree,
];

impl BranchFile {
    /// Whether it holds blocks of users' files.
    pub(crate) fn has_file_data(self) -> bool {
        matches!(self, Self::Piece(_) | Self::Stage(_))
    }

    /// The path of a copy that is about to take the file's place.
    pub(crate) fn path_of_renewal(self) -> Result<Text> {
        Text::format(format_args!("{}.new", self.path()?))
    }

    /// The file's path from the branch's directory.
    pub fn path(self) -> Result<Text> {
        match self {
            Self::Label => Text::format(format_args!(".raif/label")),
            Self::Probe => Text::format(format_args!(".raif/probe")),
            Self::Ballast => Text::format(format_args!(".raif/ballast")),
            Self::Tree => Text::format(format_args!(".raif/tree")),
            Self::Root(half) => Text::format(format_args!(".raif/root.{}", half as u8)),
            Self::Log(half) => Text::format(format_args!(".raif/log.{}", half as u8)),
            Self::Stage(half) => Text::format(format_args!(".raif/stage.{}", half as u8)),
            Self::Piece(body) => {
                Text::format(format_args!(".raif/pieces/{:x}/{:x}", shelf_of(body), body.0))
            }
        }
    }
}

/// The number of the subdirectory, or shelf, that a body's pieces lie in.
pub fn shelf_of(body: BodyId) -> u64 {
    body.0 >> 10
}

/// The path of a shelf.
pub fn shelf_path(shelf: u64) -> Result<Text> {
    Text::format(format_args!(".raif/pieces/{shelf:x}"))
}

/// The number that the name of a shelf or piece spells.
pub fn parse_number(name: &[u8]) -> Option<u64> {
    let canonical = name.first() != Some(&b'0')
        && name.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    u64::from_str_radix(core::str::from_utf8(name).ok().filter(|_| canonical)?, 16).ok()
}
