// SPDX-License-Identifier: GPL-2.0

//! Seeded properties of the stripe arithmetic, for any level, width, unit, size and lost member.

use fastrand::Rng;
use raif_core::layout::{Layout, Member, MemberSet, BLOCK_BYTES};
use raif_core::level::{Level, MAX_BRANCHES, MAX_UNIT_BLOCKS};
use raif_core::set::BranchId;
use raif_core::sys;
use std::collections::BTreeMap;

/// Runs `check` on layouts with a stripe unit of up to `largest_unit` blocks.
fn for_any_layout(cases: u64, largest_unit: u32, check: impl Fn(&Layout, &mut Rng)) {
    for seed in 0..cases {
        let mut rng = Rng::with_seed(seed);
        let level = Level::ALL[seed as usize % Level::ALL.len()];
        let widest = rng.choice([6, 12, MAX_BRANCHES]).unwrap();
        let width = rng
            .choice((1..=widest).filter(|&width| level.allows_width(width)).collect::<Vec<_>>())
            .unwrap();
        let mut branches: Vec<_> = (0..64).map(|number| BranchId::new(number).unwrap()).collect();
        rng.shuffle(&mut branches);
        let unit = rng.u32(1..=largest_unit);
        check(&Layout::new(level, unit, &branches[..width]).unwrap(), &mut rng);
    }
}

/// The members and row of a block.
fn place(layout: &Layout, block: u64) -> (Vec<Member>, u64) {
    let segment = layout.segments(block..block + 1).next().unwrap();
    (layout.row(segment.row).holders(segment.column).collect(), segment.row)
}

#[test]
fn segments_cover_a_range_once_and_lead_back_to_their_blocks() {
    for_any_layout(3000, MAX_UNIT_BLOCKS, |layout, rng| {
        let start = rng.u64(..1 << 50) >> rng.u32(..50);
        let blocks = start..start + rng.u64(..3 * layout.stripe_blocks());
        let mut next = blocks.start;
        for segment in layout.segments(blocks.clone()) {
            assert_eq!(segment.block, next, "{layout:?}");
            let last = segment.length - 1;
            assert_eq!(layout.block_at(segment.row, segment.column), segment.block);
            assert_eq!(layout.block_at(segment.row + last, segment.column), segment.block + last);
            assert!(layout.rows_around(&blocks).contains(&(segment.row + last)));
            next += segment.length;
        }
        assert_eq!(next, blocks.end, "{layout:?}");
    });
}

#[test]
fn each_member_holds_one_column_of_each_row() {
    for_any_layout(3000, MAX_UNIT_BLOCKS, |layout, rng| {
        let row = layout.row(rng.u64(..1 << 50));
        let mut seen = MemberSet::EMPTY;
        for column in 0..layout.columns() {
            for member in row.holders(column) {
                assert_eq!(
                    (row.column(member), seen.contains(member)),
                    (column, false),
                    "{layout:?}"
                );
                seen.insert(member);
            }
        }
        assert_eq!(seen, layout.members().collect());
    });
}

#[test]
fn parity_rotates_evenly_or_stays_on_the_last_member() {
    for_any_layout(600, MAX_UNIT_BLOCKS, |layout, _| {
        let stripes = 0..layout.width() as u64;
        let holders = || {
            stripes
                .clone()
                .map(|stripe| layout.row(stripe * layout.unit()).holder(layout.data_columns()))
        };
        match layout.level() {
            Level::FixedParity => assert!(holders().all(|member| member.0 == layout.width() - 1)),
            Level::RotatingParity | Level::DoubleParity => {
                assert_eq!(holders().collect::<MemberSet>().len(), layout.width())
            }
            _ => assert_eq!(layout.parities(), 0),
        }
    });
}

#[test]
fn a_piece_ends_with_its_last_block() {
    for_any_layout(1200, 9, |layout, rng| {
        let size = rng.u64(..3 * layout.stripe_blocks() * BLOCK_BYTES);
        let mut rows = vec![0; layout.width()];
        for block in 0..size.div_ceil(BLOCK_BYTES) {
            let (members, row) = place(layout, block);
            let parities = (layout.data_columns()..layout.columns())
                .map(|column| layout.row(row).holder(column));
            for member in members.into_iter().chain(parities) {
                rows[member.0] = rows[member.0].max(row + 1);
            }
        }
        for member in layout.members() {
            let expected = if layout.is_plain() { size } else { rows[member.0] * BLOCK_BYTES };
            assert_eq!(layout.piece_size(member, size), expected, "{layout:?}, {size} bytes");
        }
    });
}

/// The columns of one row, each a few bytes long.
type Columns = Vec<Vec<u8>>;

fn as_slices(columns: &mut Columns) -> Vec<&mut [u8]> {
    columns.iter_mut().map(Vec::as_mut_slice).collect()
}

/// Fills in the `missing` columns of a row.
fn complete(layout: &Layout, columns: &mut Columns, missing: &[usize]) {
    let data = layout.data_columns();
    match (layout.parities(), missing) {
        (_, []) => {}
        (1, &[only]) => {
            let mut sum = vec![0; columns[0].len()];
            columns[only].fill(0);
            sys::xor(&mut sum, &columns.iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap();
            columns[only] = sum;
        }
        (2, &[first, ..]) if first >= data => sys::syndromes(&mut as_slices(columns)).unwrap(),
        (2, &[first, second]) if second == data + 1 => {
            let others: Vec<Vec<u8>> = (0..=data)
                .filter(|&column| column != first)
                .map(|column| columns[column].clone())
                .collect();
            columns[first].fill(0);
            sys::xor(&mut columns[first], &others.iter().map(Vec::as_slice).collect::<Vec<_>>())
                .unwrap();
        }
        (2, &[first, second]) => sys::recover_two(&mut as_slices(columns), first, second).unwrap(),
        _ => panic!("{layout:?} cannot do without columns {missing:?}"),
    }
}

#[test]
fn a_file_is_rebuilt_after_any_loss_that_it_tolerates() {
    for_any_layout(600, 5, |layout, rng| {
        let file: Vec<[u8; 4]> =
            (0..rng.u64(..3 * layout.stripe_blocks())).map(|_| rng.u32(..).to_le_bytes()).collect();
        let mut pieces: BTreeMap<(u64, usize), Vec<u8>> = BTreeMap::new();
        for row in layout.rows_around(&(0..file.len() as u64)) {
            let block = |column| {
                file.get(layout.block_at(row, column) as usize)
                    .copied()
                    .unwrap_or_default()
                    .to_vec()
            };
            let mut columns: Columns = (0..layout.columns()).map(block).collect();
            complete(
                layout,
                &mut columns,
                &Vec::from_iter(layout.data_columns()..layout.columns()),
            );
            pieces.extend(
                layout.members().map(|member| {
                    ((row, member.0), columns[layout.row(row).column(member)].clone())
                }),
            );
        }
        let lost: MemberSet =
            rng.choose_multiple(layout.members(), layout.tolerance()).into_iter().collect();
        pieces.retain(|&(_, member), _| !lost.contains(Member(member)));

        for (block, expected) in (0..).zip(&file) {
            let (members, row) = place(layout, block);
            assert!(layout.survives(row, lost));
            let order = layout.row(row);
            let read = |column| {
                order.holders(column).find_map(|member| pieces.get(&(row, member.0)).cloned())
            };
            let missing: Vec<usize> =
                (0..layout.columns()).filter(|&column| read(column).is_none()).collect();
            let mut columns =
                (0..layout.columns()).map(|column| read(column).unwrap_or(vec![0xa5; 4])).collect();
            complete(layout, &mut columns, &missing);
            assert_eq!(columns[order.column(members[0])], expected, "{layout:?} without {lost:?}");
        }
    });
}

#[test]
fn one_loss_more_can_be_too_many() {
    for_any_layout(600, MAX_UNIT_BLOCKS, |layout, rng| {
        let lost = layout.members().take(layout.tolerance() + 1).collect();
        assert!(!layout.survives(rng.u64(..1 << 50), lost), "{layout:?}");
    });
}
