// SPDX-License-Identifier: GPL-2.0

//! A page of the catalog's B+ tree. A page never changes once it is written.
//!
//! After the header come the slots, each a key and the offset at which its value ends, and then the
//! values in the same order. Above the leaves, a value is a [`Pointer`] and its key is the lowest one
//! below it.

use super::codec::{Field, Reader, Writer};
use super::key::{Key, MAX_VALUE};
use crate::error::{Checked, Error, Result};
use crate::level::BLOCK_SIZE;
use crate::sys::{crc32c, Buffer};

/// The bytes of a page.
pub const PAGE_SIZE: usize = 4 * BLOCK_SIZE;
/// The bytes that a page has for slots and values.
pub const PAGE_CAPACITY: usize = PAGE_SIZE - HEADER_SIZE;
/// The bytes that an item takes beyond its value.
pub(crate) const ITEM_HEADER_SIZE: usize = Key::SIZE + 2;
/// No tree is higher than this.
pub const MAX_HEIGHT: u8 = 8;

const MAGIC: &[u8; 4] = b"RAIP";
const HEADER_SIZE: usize = 8;

/// Says where a page is, and how to know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer {
    /// The page's number in the tree file.
    pub address: u32,
    /// The CRC-32C of the whole page.
    pub checksum: u32,
    /// The generation of the checkpoint that wrote it.
    pub born: u64,
    /// 0 for a leaf, else one more than its children have.
    pub height: u8,
}

impl Pointer {
    /// Where the page starts in the tree file.
    pub fn offset(self) -> u64 {
        u64::from(self.address) * PAGE_SIZE as u64
    }
}

impl Field for Pointer {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let pointer = Self {
            address: reader.get()?,
            checksum: reader.get()?,
            born: reader.get()?,
            height: reader.get()?,
        };
        (pointer.height <= MAX_HEIGHT).then_some(pointer).ok_or(Error::Damaged)
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.address).put(self.checksum).put(self.born).put(self.height);
    }
}

/// A page whose checksum and structure have been checked.
pub struct Page {
    bytes: Buffer,
    count: usize,
    pointer: Pointer,
}

impl Page {
    /// Lays out `items`, which are in order and fit, as the page that `at` will point to.
    pub fn build<'a>(
        items: impl ExactSizeIterator<Item = (Key, &'a [u8])>,
        at: Pointer,
    ) -> Result<Self> {
        let count = items.len();
        let mut bytes = Buffer::new(PAGE_SIZE / BLOCK_SIZE)?;
        bytes.put(0, MAGIC)?;
        bytes.put(4, &[at.height, 0])?;
        bytes.put(6, &(count as u16).to_le_bytes())?;
        let mut end = header_offset(count);
        for (index, (key, value)) in items.enumerate() {
            bytes.put(end, value)?;
            end += value.len();
            bytes.put(header_offset(index), &key.to_bytes())?;
            bytes.put(header_offset(index) + Key::SIZE, &(end as u16).to_le_bytes())?;
        }
        bytes.span_mut(end..PAGE_SIZE)?.fill(0);
        let pointer = Pointer { checksum: crc32c(0, &bytes), ..at };
        Ok(Self { bytes, count, pointer })
    }

    /// Checks that `bytes` are the page that `pointer` means.
    pub fn decode(bytes: Buffer, pointer: Pointer) -> Result<Self> {
        let mut header = Reader::new(bytes.span(0..PAGE_SIZE)?);
        let (magic, [height, _], count) = (header.array()?, header.array()?, header.get::<u16>()?);
        let is_that_page = crc32c(0, &bytes) == pointer.checksum && height == pointer.height;
        if !is_that_page || magic != *MAGIC || count == 0 {
            return Err(Error::Damaged);
        }
        let page = Self { bytes, count: count.into(), pointer };
        for index in 0..page.count {
            let in_order = index == 0 || page.key(index - 1)? < page.key(index)?;
            if !in_order || page.value(index)?.len() > MAX_VALUE {
                return Err(Error::Damaged);
            }
        }
        Ok(page)
    }

    /// Whether `bytes` start as a page does.
    pub(crate) fn has_magic(bytes: &[u8]) -> bool {
        bytes.starts_with(MAGIC)
    }

    /// Takes `bytes` for the page at `address` on their structure alone, when its pointer is lost.
    pub fn decode_unvouched(bytes: &[u8], address: u32, born: u64) -> Result<Self> {
        let height = Some(*bytes.at(MAGIC.len())?).filter(|&height| height <= MAX_HEIGHT);
        let (checksum, height) = (crc32c(0, bytes), height.ok_or(Error::Damaged)?);
        let mut buffer = Buffer::new(PAGE_SIZE / BLOCK_SIZE)?;
        buffer.put(0, bytes.span(0..PAGE_SIZE)?)?;
        let page = Self::decode(buffer, Pointer { address, checksum, born, height })?;
        let children = if height > 0 { page.count } else { 0 };
        (0..children).try_for_each(|index| page.child(index).map(drop)).map(|()| page)
    }

    /// The pointer to this page.
    pub fn pointer(&self) -> Pointer {
        self.pointer
    }

    /// The page as it is stored.
    pub fn bytes(&self) -> &Buffer {
        &self.bytes
    }

    /// The number of items, at least one.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The key of an item.
    #[inline]
    pub fn key(&self, index: usize) -> Result<Key> {
        Reader::new(self.bytes.span(header_offset(index)..header_offset(index) + Key::SIZE)?).get()
    }

    /// The value of an item.
    pub fn value(&self, index: usize) -> Result<&[u8]> {
        let end_of = |index| -> Result<usize> {
            let field =
                self.bytes.span(header_offset(index) + Key::SIZE..header_offset(index + 1))?;
            Reader::new(field).get::<u16>().map(usize::from)
        };
        let start = index.checked_sub(1).map_or(Ok(header_offset(self.count)), end_of)?;
        self.bytes.span(start..end_of(index)?)
    }

    /// The page that an item points to.
    pub fn child(&self, index: usize) -> Result<Pointer> {
        let child: Pointer = Reader::new(self.value(index)?).get()?;
        (child.height + 1 == self.pointer.height).then_some(child).ok_or(Error::Damaged)
    }

    /// The key of the item after `index`, if there is one.
    pub fn key_after(&self, index: usize) -> Result<Option<Key>> {
        (index + 1 < self.count).then(|| self.key(index + 1)).transpose()
    }

    /// How many items have a key below `key`, and whether the next has `key` itself.
    pub fn search(&self, key: Key) -> Result<(usize, bool)> {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = (low + high) / 2;
            match self.key(middle)?.cmp(&key) {
                core::cmp::Ordering::Less => low = middle + 1,
                core::cmp::Ordering::Equal => return Ok((middle, true)),
                core::cmp::Ordering::Greater => high = middle,
            }
        }
        Ok((low, false))
    }

    /// The item whose child covers `key`.
    pub fn covering(&self, key: Key) -> Result<usize> {
        let (below, exact) = self.search(key)?;
        Ok(if exact { below } else { below.saturating_sub(1) })
    }
}

fn header_offset(index: usize) -> usize {
    HEADER_SIZE + index * ITEM_HEADER_SIZE
}
