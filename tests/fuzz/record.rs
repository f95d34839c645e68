// SPDX-License-Identifier: GPL-2.0

//! Any bytes are refused, or are an item or page of the catalog that can be computed with and
//! written again. The first byte picks the kind.

#![no_main]

use raif_core::format::chunk::{self, Cell};
use raif_core::format::codec::{Field, Writer};
use raif_core::format::items::{self, Counters, DeferredOp, Misplaced, StoredEntry};
use raif_core::format::key::MAX_VALUE;
use raif_core::format::page::{Page, Pointer, MAX_HEIGHT, PAGE_SIZE};
use raif_core::format::record::{Attributes, Content, Note};
use raif_core::layout::{Layout, BLOCK_BYTES};
use raif_core::level::BLOCK_SIZE;
use raif_core::sys::{crc32c, Buffer};
use std::fmt::Debug;

/// Gives the value, if there is one, once it has survived encoding and decoding.
macro_rules! round_trip {
    ($item:ident, $bytes:expr) => {
        $item::decode($bytes).ok().inspect(|item| {
            assert_eq!($item::decode(&item.encode().unwrap()).as_ref(), Ok(item));
        })
    };
}

fn check_field<T: Field + Copy + Debug + PartialEq>(bytes: &[u8]) {
    if let Ok(field) = items::decode_field::<T>(bytes) {
        assert_eq!(items::decode_field(&items::encode_field(field).unwrap()), Ok(field));
    }
}

/// The arithmetic is at its limits in a file's last block.
fn check_layout(layout: &Layout, size: u64) {
    let Some(last) = size.div_ceil(BLOCK_BYTES).checked_sub(1) else { return };
    let segment = layout.segments(last..last + 1).next().unwrap();
    assert_eq!(layout.block_at(segment.row, segment.column), last);
    assert!(layout.rows_around(&(last..last + 1)).end < items::MAX_ROWS);
    assert!(chunk::rows_per_chunk(layout) > 0);
    let row = layout.row(segment.row);
    for member in row.holders(segment.column) {
        assert_eq!(row.column(member), segment.column);
        assert!(layout.piece_size(member, size) > segment.row * BLOCK_BYTES);
    }
}

fn check_chunk(first: usize, bytes: &[u8]) {
    let mut window = [Cell::default(); 8];
    let windowed = chunk::decode(bytes, first, &mut window);
    let Ok(mut cells) = chunk::decode_all(bytes) else { return };
    for (index, cell) in window.iter().enumerate().filter(|_| windowed.is_ok()) {
        assert_eq!(*cell, cells.get(first + index).copied().unwrap_or_default());
    }
    cells.truncate(cells.iter().rposition(|cell| cell.is_allocated()).map_or(0, |last| last + 1));
    match chunk::encode(&cells).unwrap() {
        Some(encoded) => {
            assert!(encoded.len() <= MAX_VALUE);
            assert_eq!(chunk::decode_all(&encoded), Ok(cells));
        }
        None => assert!(cells.is_empty()),
    }
}

fn check_xattrs(bytes: &[u8]) {
    let mut list = Writer::new(bytes.len());
    let copied = items::read_xattrs(bytes, |name, value| {
        items::write_xattr(&mut list, name, value);
        Ok(())
    });
    assert!(copied.is_err() || *list.finish().unwrap() == *bytes);
}

fn check_page(bytes: &[u8]) {
    let mut buffer = Buffer::new(PAGE_SIZE / BLOCK_SIZE).unwrap();
    let length = bytes.len().min(PAGE_SIZE);
    buffer[..length].copy_from_slice(&bytes[..length]);
    // The fuzzer cannot guess a checksum, but whoever forges a tree can compute one.
    let (checksum, height) = (crc32c(0, &buffer), buffer[4].min(MAX_HEIGHT));
    let pointer = Pointer { address: 0, checksum, born: 0, height };
    let Ok(page) = Page::decode(buffer, pointer) else { return };
    let item = |index| (page.key(index).unwrap(), page.value(index).unwrap());
    let rebuilt = Page::build((0..page.count()).map(item), pointer).unwrap();
    for index in 0..page.count() {
        let (key, value) = item(index);
        assert_eq!(page.search(key), Ok((index, true)));
        assert_eq!((rebuilt.key(index), rebuilt.value(index)), (Ok(key), Ok(value)));
        assert!(page.child(index).ok().is_none_or(|child| child.height < height));
    }
}

fn check(kind: u8, bytes: &[u8]) -> Option<()> {
    match kind % 10 {
        0 => _ = round_trip!(Attributes, bytes),
        1 => {
            let content = round_trip!(Content, bytes)?;
            check_layout(&content.body?.layout, content.size);
        }
        2 => {
            let note = round_trip!(Note, bytes)?;
            check_layout(&note.layout, note.size);
        }
        3 => _ = round_trip!(StoredEntry, bytes),
        4 => _ = round_trip!(DeferredOp, bytes),
        5 => check_field::<Counters>(bytes),
        6 => check_field::<Misplaced>(bytes),
        7 => check_xattrs(bytes),
        8 => bytes.split_first().map(|(&first, bytes)| check_chunk(first.into(), bytes))?,
        _ => check_page(bytes),
    }
    Some(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((&kind, bytes)) = bytes.split_first() {
        check(kind, bytes);
    }
});
