// SPDX-License-Identifier: GPL-2.0

use super::simulated::machine::Shared;
use super::stack::{self, id, layout, LEVEL_5};
use crate::branch::Fault;
use crate::error::Error;
use crate::format::chunk::{Cell, Checksum, Place};
use crate::format::record::{Body, BodyId};
use crate::layout::{Layout, Member};
use crate::level::Level;
use crate::stripe::{Batches, Fill, Reading, Rows, StripeBatch};
use fastrand::Rng;
use std::collections::BTreeSet;

#[test]
fn batches_have_each_block_once_and_each_row_in_one() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..300 {
        let (level, width) = (*rng.choice(&Level::ALL).unwrap(), 2 * rng.u8(2..8));
        let unit = *rng.choice(&[1, 3, 16, 700]).unwrap();
        let layout = Layout::new(level, unit, &(0..width).map(id).collect::<Vec<_>>()).unwrap();
        let mut end = 0;
        let mut run = |_| {
            let start = end + rng.u64(..3000);
            end = start + rng.u64(..3000);
            start..end
        };
        let runs: Vec<_> = (0..4).map(&mut run).collect();
        let (mut batches, mut blocks, mut seen) =
            (Batches::of_runs(&layout, &runs), vec![], BTreeSet::new());
        while let Some((rows, segments)) = batches.take().unwrap() {
            assert!(rows.clone().count() * layout.width() <= 2048);
            assert!(rows.clone().all(|row| seen.insert(row)), "a row came twice");
            for segment in segments {
                assert!(rows.start <= segment.row && segment.row + segment.length <= rows.end);
                assert_eq!(layout.block_at(segment.row, segment.column), segment.block);
                blocks.extend(segment.blocks());
            }
        }
        blocks.sort_unstable();
        assert!(blocks.into_iter().eq(runs.iter().cloned().flatten()));
    }
}

#[test]
fn a_batch_comes_back_for_as_long_as_its_layout_tolerates_the_losses() {
    for level in Level::ALL {
        let branches = stack::members(&Shared::new(4), LEVEL_5).branches.clone();
        let layout = layout(level, &[0, 1, 2, 3]);
        let body =
            Body { id: BodyId(1 << 36), layout, checksums: true, placeholder: false, rule: 0 };
        let mut batches = Batches::of(&layout, 0..24);
        let (rows, segments) = batches.take().unwrap().unwrap();
        let mut sent = StripeBatch::new(Rows::holes(&body, rows.clone()).unwrap()).unwrap();
        let fill = Fill::Bytes { copy: &|block, into| into.fill(block as u8), size: u64::MAX };
        sent.fill(&branches, segments, fill, Some(Checksum::Nh)).unwrap();
        let requests = sent.start_sending(&branches, sent.chosen(), u64::MAX).unwrap();
        assert_eq!(sent.finish_sending(&branches, requests), Ok((sent.chosen(), None)));

        for lost in 0..=layout.tolerance() + 1 {
            let mut cells = Rows::holes(&body, rows.clone()).unwrap();
            cells.cells.copy_from_slice(&sent.rows.cells);
            let (mut batch, mut count) = (StripeBatch::new(cells).unwrap(), 0);
            batch.need(segments).unwrap();
            batch.gather(&branches, Reading::Foreground).unwrap();
            let outcome = batch.deliver(segments, |block, bytes| {
                assert_eq!(bytes, Some(&[block as u8; 4096][..]));
                count += 1;
            });
            let is_tolerated = lost <= layout.tolerance();
            assert_eq!(
                (outcome.is_ok(), count == 24),
                (is_tolerated, is_tolerated),
                "{level} {lost}"
            );
            branches.set_aside(id(lost as u8), Fault::Failed(Error::Io));
        }
    }
}

#[test]
fn a_member_that_leaves_during_a_read_is_bad_only_where_it_has_blocks() {
    let branches = stack::members(&Shared::new(3), LEVEL_5).branches.clone();
    let layout = layout(Level::Mirror, &[0, 1]);
    let body = Body { id: BodyId(1 << 36), layout, checksums: false, placeholder: false, rule: 0 };
    let (mut rows, cell) = (Rows::holes(&body, 0..3).unwrap(), Cell::holding(&[], false));
    for (offset, cell) in [cell, Cell::RESERVED, cell.at(Place::Missed)].into_iter().enumerate() {
        rows.set(offset, Member(0), cell).unwrap();
    }
    let mut batch = StripeBatch::new(rows).unwrap();
    batch.states[0].chosen.insert(Member(0));
    branches.set_aside(id(0), Fault::Hung);
    assert_eq!(batch.fetch_exactly(&branches), Ok(()));
    assert!(batch.states[0].bad.contains(Member(0)));
}
