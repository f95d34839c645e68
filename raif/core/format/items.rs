// SPDX-License-Identifier: GPL-2.0

//! The catalog's smaller items: counters, directory entries, extended attributes and operations.

use super::codec::{Field, Reader, Writer};
use super::key::{Key, Table};
use super::record::{mode, Body, BodyId, NodeId};
use crate::error::{Error, Result};
use crate::layout::Layout;
use crate::set::BranchSet;
use crate::sys::Vec;
use core::ops::Range;

/// A value that is too long for one item is cut into fragments of this many bytes.
pub const FRAGMENT_SIZE: usize = 2048;
/// The most bytes of a symlink's target.
pub const MAX_TARGET: usize = 4095;
/// The most bytes of one node's encoded extended attributes.
pub const MAX_XATTRS: usize = 128 << 10;

/// The value that is just one field.
pub fn encode_field(field: impl Field) -> Result<Vec<u8>> {
    Writer::new(24).put(field).finish()
}

/// Decodes a value that is just one field.
pub fn decode_field<T: Field>(bytes: &[u8]) -> Result<T> {
    Reader::new(bytes).get()
}

/// The volume's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// No node has this id or a higher one.
    pub node_limit: NodeId,
    /// No body has this id or a higher one. It also tells the number of the last mount.
    pub next_body: BodyId,
}

impl Counters {
    /// Their place in the catalog.
    pub const KEY: Key = Key { table: Table::Counters as u8, lane: 0, id: 0, index: 0 };
}

impl Field for Counters {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { node_limit: reader.get()?, next_body: reader.get()? })
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.node_limit).put(self.next_body);
    }
}

/// How many files have layouts that live or die together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    /// One of those layouts.
    pub layout: Layout,
    /// The number of files.
    pub files: u64,
}

impl Class {
    /// The key of `layout`'s class. The order of the members matters only where they form pairs.
    pub fn key(layout: &Layout) -> Key {
        let paired = layout.level() == crate::level::Level::MirroredStripe;
        let members = layout.members().filter(|_| paired);
        let order = members
            .fold(0, |sum, member| crate::sys::crc32c(sum, &[layout.branch(member).number()]));
        let shape = ((layout.data_columns() as u64) << 40) | ((layout.parities() as u64) << 32);
        Table::Census.key(layout.branches().bits(), shape | u64::from(order))
    }
}

impl Field for Class {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { files: reader.counter()?, layout: reader.get()? })
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.files).put(self.layout);
    }
}

/// Says that a chunk has blocks on one branch that are not in their piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Misplaced {
    /// The file that has the chunk's body, unless it has let go of it since.
    pub file: NodeId,
    /// Which of the stage files hold such blocks.
    pub staged_in: [bool; 2],
}

impl Field for Misplaced {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { file: reader.get()?, staged_in: [reader.get()?, reader.get()?] })
    }

    fn write(self, writer: &mut Writer) {
        let [even, odd] = self.staged_in;
        writer.put(self.file).put(even).put(odd);
    }
}

/// The chunks of a body that are still to be deleted.
#[derive(Clone, Copy)]
pub(crate) struct LeftChunks {
    pub(crate) layout: Layout,
    /// Those before it are gone.
    pub(crate) first_chunk: u64,
}

impl Field for LeftChunks {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { layout: reader.get()?, first_chunk: reader.get().unwrap_or(0) })
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.layout).put(self.first_chunk);
    }
}

/// What a write intent may say: where a body's pieces can hold stray bytes, besides its last stripe
/// and beyond. An intent that says nothing, or is of other pieces, leaves every row in doubt.
pub(crate) struct RowsInDoubt {
    body: BodyId,
    members: BranchSet,
    pub(crate) rows: Vec<Range<u64>>,
}

impl RowsInDoubt {
    pub(crate) fn of(body: &Body, rows: Vec<Range<u64>>) -> Self {
        Self { body: body.id, members: body.layout.branches(), rows }
    }

    pub(crate) fn is_of(&self, body: &Body) -> bool {
        (self.body, self.members) == (body.id, body.layout.branches())
    }

    pub(crate) fn encode(intent: &Option<Self>) -> Result<Vec<u8>> {
        let Some(Self { body, members, rows }) = intent else { return Ok(Vec::new()) };
        let mut writer = Writer::new(17 + 16 * rows.len());
        writer.put(*body).put(*members).put(u8::try_from(rows.len()).map_err(|_| Error::TooBig)?);
        rows.iter().for_each(|rows| _ = writer.put(rows.start).put(rows.end));
        writer.finish()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let read = |reader: &mut Reader<'_>| {
            let mut own = Self { body: reader.get()?, members: reader.get()?, rows: Vec::new() };
            for _ in 0..reader.get::<u8>()? {
                own.rows.push(reader.at_most(MAX_ROWS)?..reader.at_most(MAX_ROWS)?)?;
            }
            Ok(own)
        };
        match read(&mut Reader::new(bytes)) {
            Err(Error::Damaged) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

/// The cookie of the entry `name` in `directory`, from 2^32 to below 2^63. The key is secret, so
/// users cannot make two names collide.
pub fn cookie(secret: [u64; 2], directory: NodeId, name: &[u8]) -> u64 {
    use core::hash::Hasher;
    // Its successors may change their algorithm, which a format must not. This is SipHash-2-4.
    #[allow(deprecated)]
    let mut hasher = core::hash::SipHasher::new_with_keys(secret[0], secret[1]);
    hasher.write(&directory.0.to_le_bytes());
    hasher.write(name);
    (hasher.finish() >> 1).clamp(1 << 32, (1 << 63) - 2)
}

/// Whether `name` can be an entry of a directory.
pub fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|&byte| byte == b'/' || byte == 0)
}

fn read_name<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8]> {
    Some(reader.short_bytes()?).filter(|name| is_name(name)).ok_or(Error::Damaged)
}

/// One name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredEntry<'a> {
    /// What it names.
    pub id: NodeId,
    /// The type bits of that node's mode.
    pub kind: u16,
    /// The name.
    pub name: &'a [u8],
}

impl<'a> StoredEntry<'a> {
    /// The catalog's value.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut writer = Writer::new(10 + self.name.len());
        writer.put(self.id).put((self.kind >> 12) as u8).short_bytes(self.name).finish()
    }

    /// Decodes the catalog's value.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        let (id, kind) = (reader.get()?, u16::from(reader.get::<u8>()?) << 12);
        let entry = Self { id, kind, name: read_name(&mut reader)? };
        (mode::is_valid(kind) && id > NodeId::ROOT).then_some(entry).ok_or(Error::Damaged)
    }
}

/// Appends an extended attribute to a node's list.
pub fn write_xattr(list: &mut Writer, name: &[u8], value: &[u8]) {
    list.short_bytes(name).put(value.len() as u32).bytes(value);
}

/// Calls `visit` with the name and value of each extended attribute in a node's list.
pub fn read_xattrs<'a>(
    list: &'a [u8],
    mut visit: impl FnMut(&'a [u8], &'a [u8]) -> Result,
) -> Result {
    let mut reader = Reader::new(list);
    while !reader.rest().is_empty() {
        let (name, length) = (reader.short_bytes()?, reader.get::<u32>()?);
        if name.is_empty() || name.contains(&0) {
            return Err(Error::Damaged);
        }
        visit(name, reader.bytes(length as usize)?)?;
    }
    Ok(())
}

/// Work that one branch owes. An operation says where to look, and the catalog says what should be
/// there, so doing one twice does no harm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeferredOp<'a> {
    /// Show a node under each of its names. Also clear a file's piece of stray bytes, and describe
    /// it.
    Present {
        /// The file.
        file: NodeId,
        /// The rows that may hold stray bytes.
        loose: Range<u64>,
    },
    /// Make one name in the view agree with the catalog.
    Show {
        /// The directory.
        directory: NodeId,
        /// The name in it.
        name: &'a [u8],
        /// And everything below it.
        deep: bool,
    },
    /// Remove the pieces of bodies that a crash kept out of the catalog.
    Sweep {
        /// The first such body. The rest of its mount's ids follow.
        first: BodyId,
    },
}

impl<'a> DeferredOp<'a> {
    /// The catalog's value.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut writer = Writer::new(48);
        match *self {
            Self::Present { file, ref loose } => {
                writer.put(1u8).put(file).put(loose.start).put(loose.end)
            }
            Self::Show { directory, name, deep } => {
                writer.put(2u8).put(directory).put(deep).short_bytes(name)
            }
            Self::Sweep { first } => writer.put(3u8).put(first),
        }
        .finish()
    }

    /// Decodes the catalog's value.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        match reader.get::<u8>()? {
            1 => Ok(Self::Present {
                file: reader.get()?,
                loose: reader.at_most(MAX_ROWS)?..reader.at_most(MAX_ROWS)?,
            }),
            2 => Ok(Self::Show {
                directory: reader.get()?,
                deep: reader.get()?,
                name: read_name(&mut reader)?,
            }),
            3 => Ok(Self::Sweep { first: reader.get()? }),
            _ => Err(Error::Damaged),
        }
    }
}

/// No body has a row with this number or a higher one.
pub const MAX_ROWS: u64 = super::MAX_FILE_SIZE / crate::layout::BLOCK_BYTES + (1 << 20);
