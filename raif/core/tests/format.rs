// SPDX-License-Identifier: GPL-2.0

//! Seeded properties of the encodings: each gives back what went in, and damage never panics.

use fastrand::Rng;
use raif_core::error::Result;
use raif_core::format::chunk::{self, Cell, Checksum, Place, CHUNK_CELLS, MAX_STAGE_BLOCKS};
use raif_core::format::items::{cookie, DeferredOp, StoredEntry};
use raif_core::format::key::Key;
use raif_core::format::label::{Label, LabelError, MemberTable, Slot, VolumeId};
use raif_core::format::log::{Commit, CommitWriter};
use raif_core::format::paths::Half;
use raif_core::format::record::{mode, Attributes, Body, BodyId, Content, NodeId, Note};
use raif_core::format::{codec, MAX_FILE_SIZE};
use raif_core::layout::{Layout, Member};
use raif_core::level::{Level, MAX_UNIT_BLOCKS};
use raif_core::lower::Time;
use raif_core::set::{BranchId, BranchSet};
use std::fmt::Debug;

fn for_any_seed(check: impl Fn(&mut Rng)) {
    (0..1000).for_each(|seed| check(&mut Rng::with_seed(seed)));
}

/// Small numbers are as likely as large ones.
fn number(rng: &mut Rng, most: u64) -> u64 {
    rng.u64(..=most) >> rng.u32(..64)
}

fn time(rng: &mut Rng) -> Time {
    Time { seconds: rng.i64(..), nanoseconds: rng.u32(..1_000_000_000) }
}

fn branches(rng: &mut Rng, count: usize) -> Vec<BranchId> {
    let mut all: Vec<_> = (0..64).map(|number| BranchId::new(number).unwrap()).collect();
    rng.shuffle(&mut all);
    all[..count].to_vec()
}

fn layout(rng: &mut Rng) -> Layout {
    loop {
        let (level, width) = (rng.choice(Level::ALL).unwrap(), rng.usize(1..=64));
        if let Ok(layout) = Layout::new(level, rng.u32(1..=MAX_UNIT_BLOCKS), &branches(rng, width))
        {
            return layout;
        }
    }
}

fn name(rng: &mut Rng, longest: usize) -> Vec<u8> {
    let bytes = (0..rng.usize(3..=longest)).map(|_| rng.u8(1..));
    bytes.map(|byte| if byte == b'/' { b'_' } else { byte }).collect()
}

fn damage(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut damaged = bytes.to_vec();
    damaged[rng.usize(..bytes.len())] ^= rng.u8(1..);
    damaged
}

/// Checks that a record comes back, with or without later fields, and that no part of it passes.
fn check_record<T: PartialEq + Debug>(
    rng: &mut Rng,
    record: T,
    encoded: &[u8],
    decode: fn(&[u8]) -> Result<T>,
) {
    assert_eq!(decode(encoded).as_ref(), Ok(&record));
    assert_eq!(decode(&[encoded, b"later fields"].concat()).as_ref(), Ok(&record));
    assert!((0..encoded.len()).all(|length| decode(&encoded[..length]).is_err()));
    assert_ne!(decode(&damage(rng, encoded)), Ok(record));
}

#[test]
fn attributes() {
    for_any_seed(|rng| {
        let kind = rng.choice(
            [[mode::FILE, mode::DIRECTORY, mode::SYMLINK].as_slice(), &mode::SPECIAL].concat(),
        );
        let attributes = Attributes {
            mode: kind.unwrap() | rng.u16(..0o10000),
            uid: rng.u32(..),
            gid: rng.u32(..),
            links: rng.u32(..),
            device: rng.u32(..),
            flags: rng.u32(..),
            generation: rng.u32(..),
            accessed: time(rng),
            modified: time(rng),
            changed: time(rng),
            born: time(rng),
            opened: rng.i64(..),
            has_xattrs: rng.bool(),
        };
        check_record(rng, attributes, &attributes.encode().unwrap(), Attributes::decode);
    });
}

#[test]
fn content() {
    for_any_seed(|rng| {
        let body = Body {
            id: BodyId(number(rng, 1 << 62)),
            layout: layout(rng),
            checksums: rng.bool(),
            placeholder: rng.bool(),
            rule: rng.u32(..),
        };
        let content = Content {
            size: number(rng, MAX_FILE_SIZE),
            blocks: number(rng, MAX_FILE_SIZE / 4096),
            cutting: rng.bool(),
            shown_on: BranchSet::from_bits(rng.u64(..)),
            body: Some(body).filter(|_| rng.u32(..8) > 0),
        };
        check_record(rng, content, &content.encode().unwrap(), Content::decode);
    });
}

#[test]
fn notes() {
    for_any_seed(|rng| {
        let layout = layout(rng);
        let member = Member(rng.usize(..layout.width()));
        let note = Note {
            node: NodeId(number(rng, 1 << 62)),
            size: number(rng, MAX_FILE_SIZE),
            layout,
            member,
        };
        let encoded = note.encode().unwrap();
        assert!(layout.width() > 46 || encoded.len() <= 68, "it must fit into an ext4 inode");
        check_record(rng, note, &encoded, Note::decode);
    });
}

#[test]
fn entries_and_chores() {
    for_any_seed(|rng| {
        let (name, id) = (name(rng, 255), NodeId(rng.u64(2..1 << 62)));
        let entry = StoredEntry { id, kind: mode::FILE, name: &name };
        let encoded = entry.encode().unwrap();
        assert_eq!(StoredEntry::decode(&encoded), Ok(entry));
        assert_ne!(StoredEntry::decode(&damage(rng, &encoded)), Ok(entry));
        for op in [
            DeferredOp::Show { directory: id, name: &name, deep: rng.bool() },
            DeferredOp::Present { file: id, loose: rng.u64(..1 << 50)..rng.u64(..1 << 50) },
            DeferredOp::Sweep { first: BodyId(id.0) },
        ] {
            let encoded = op.encode().unwrap();
            assert_ne!(DeferredOp::decode(&damage(rng, &encoded)).as_ref(), Ok(&op));
            assert_eq!(DeferredOp::decode(&encoded), Ok(op));
        }
    });
}

/// The values were worked out from the description of the format, by another program.
#[test]
fn nh_checksums_are_as_the_format_says() {
    let counting: Vec<u8> = (0..4096).map(|index| (index % 251) as u8).collect();
    for (block, sum) in [(vec![0; 4096], 0x8c7b_b616u32), (counting, 0x8c80_3e85)] {
        let encoded = chunk::encode(&[Cell::checked(&block, Checksum::Nh)]).unwrap().unwrap();
        assert_eq!(*encoded, [&[0][..], &sum.to_le_bytes(), &[0], &[0xff; 4]].concat());
    }
}

#[test]
fn an_nh_checksum_sees_each_bit() {
    let mut block = [0; 4096];
    let cell = Cell::checked(&block, Checksum::Nh);
    for bit in 0..block.len() * 8 {
        block[bit / 8] ^= 1 << (bit % 8);
        assert!(!cell.matches(&block), "bit {bit}");
        block[bit / 8] = 0;
    }
}

#[test]
fn chunks_with_both_kinds_of_checksum() {
    let kinds = [Checksum::Crc32c, Checksum::Nh].map(|kind| Cell::checked(&[7; 4096], kind));
    for_any_seed(|rng| {
        let others = [Cell::default(), Cell::holding(&[], false), kinds[1].at(Place::Missed)];
        let choices = [&kinds[rng.usize(..2)..], &others].concat();
        let mut cells: Vec<Cell> =
            (0..rng.usize(..CHUNK_CELLS)).map(|_| *rng.choice(&choices).unwrap()).collect();
        cells.push(kinds[1]);
        let (encoded, first) = (chunk::encode(&cells).unwrap().unwrap(), rng.usize(..cells.len()));
        let mut part = vec![Cell::default(); cells.len() - first];
        chunk::decode(&encoded, first, &mut part).unwrap();
        assert_eq!(part, cells[first..]);
    });
}

#[test]
fn chunks() {
    for_any_seed(|rng| {
        let count = rng.usize(1..=CHUNK_CELLS);
        let cell = |_| {
            let written = Cell::holding(&rng.u64(..).to_le_bytes(), rng.u32(..8) > 0);
            let staged = Place::Staged(Half::of(rng.u64(..)), rng.u32(..MAX_STAGE_BLOCKS));
            rng.choice([
                Cell::default(),
                Cell::RESERVED,
                written,
                written.at(Place::Missed),
                written.at(staged),
            ])
            .unwrap()
        };
        let cells: Vec<Cell> = (0..count).map(cell).collect();
        let Some(encoded) = chunk::encode(&cells).unwrap() else {
            return assert!(cells.iter().all(|cell| !cell.is_allocated()));
        };
        let first = rng.usize(..count);
        let mut part = vec![Cell::default(); count - first];
        chunk::decode(&encoded, first, &mut part).unwrap();
        assert_eq!(part, cells[first..]);
        assert_ne!(chunk::decode_all(&damage(rng, &encoded)), chunk::decode_all(&encoded));
    });
}

fn table(rng: &mut Rng) -> MemberTable {
    let mut table = MemberTable {
        volume: VolumeId(rng.u128(..).to_le_bytes()),
        epoch: number(rng, 1 << 62),
        ..MemberTable::default()
    };
    let count = rng.usize(1..=64);
    let ids: BranchSet = branches(rng, count).into_iter().collect();
    for id in ids.iter() {
        let slot = Slot::new(id, rng.u64(..), &name(rng, 63)).unwrap();
        table
            .seats
            .push(Slot {
                seen: number(rng, 1 << 62),
                token: rng.u64(..),
                prior: rng.u64(..),
                ..slot
            })
            .unwrap();
    }
    let mut some = || ids.filter(|_| rng.bool());
    (table.members, table.current, table.holders) = (some(), some(), some());
    (table.spares, table.blank, table.leaving) = (some(), some(), some());
    table.seats[0].stands_for = some().iter().skip(1).last();
    MemberTable { secret: [rng.u64(..), rng.u64(..)], confirmed: rng.bool(), ..table }
}

#[test]
fn labels() {
    for_any_seed(|rng| {
        let table = table(rng);
        let own = table.seats[0].id;
        let encoded = table.encode(own).unwrap();
        assert!(Label::decode(&damage(rng, &encoded)).is_err());
        assert_eq!(Label::decode(&encoded), Ok(Label { own, roster: table }));
    });
}

#[test]
fn a_label_from_the_future_says_what_it_needs() {
    let mut table = table(&mut Rng::with_seed(0));
    table.features.incompatible = 0x40;
    let encoded = table.encode(table.seats[0].id).unwrap();
    assert_eq!(Label::decode(&encoded), Err(LabelError::Features(0x40)));
    let newer = codec::frame(b"RAIFLABL", 0, &2u32.to_le_bytes()).unwrap();
    assert_eq!(Label::decode(&newer), Err(LabelError::Version(2)));
}

#[test]
fn commits() {
    for_any_seed(|rng| {
        let (seed, count) = (rng.u32(..), rng.usize(..20));
        let change = |_| {
            (
                Key { table: rng.u8(..), lane: rng.u8(..), id: rng.u64(..), index: rng.u64(..) },
                Some(name(rng, 2560)).filter(|_| rng.bool()),
            )
        };
        let changes: Vec<_> = (0..count).map(change).collect();
        let mut writer = CommitWriter::new(3, 4);
        changes.iter().for_each(|(key, value)| writer.add(*key, value.as_deref()));
        let encoded = writer.finish(seed).unwrap();
        let mut replayed = Vec::new();
        let take = |key, value: Option<&[u8]>| {
            replayed.push((key, value.map(<[u8]>::to_vec)));
            Ok(())
        };
        Commit::decode(&encoded, seed).unwrap().replay(take).unwrap();
        assert_eq!(replayed, changes);
        assert!(Commit::decode(&damage(rng, &encoded), seed).is_err());
        assert!(Commit::decode(&encoded, !seed).is_err(), "another volume's commit must not pass");
    });
}

/// A test vector of the SipHash paper: the key is the bytes 0 to 15, and the message 0 to 14.
#[test]
fn cookies_are_siphash_2_4() {
    let secret = [0x0706_0504_0302_0100, 0x0f0e_0d0c_0b0a_0908];
    assert_eq!(
        cookie(secret, NodeId(secret[0]), &[8, 9, 10, 11, 12, 13, 14]),
        0xa129_ca61_49be_45e5 >> 1
    );
}
