// SPDX-License-Identifier: GPL-2.0

//! Prints samples of how many GB of data one core takes through parity and checksums in a second.
//!
//! usage: arithmetic REPEATS WORKLOAD...

use raif_core::error::Result;
use raif_core::format::chunk::{Cell, Checksum};
use raif_core::level::BLOCK_SIZE;
use raif_core::sys::{self, Buffer};
use std::hint::black_box;
use std::time::{Duration, Instant};

const DATA_COLUMNS: usize = 4;
const SAMPLE: Duration = Duration::from_millis(100);

/// A block of each data column, and two more. The core too goes through a stripe row by row.
type Row<'a> = [&'a mut [u8]; DATA_COLUMNS + 2];
type Work = fn(&mut Row<'_>) -> Result;

fn checksums(row: &Row<'_>, kind: Checksum) -> Result {
    row[..DATA_COLUMNS].iter().for_each(|block| _ = black_box(Cell::checked(block, kind)));
    Ok(())
}

const WORK: [(&str, Work); 6] = [
    ("memcpy", |[data @ .., target, _]| {
        data.iter().for_each(|block| black_box(&mut *target).copy_from_slice(block));
        Ok(())
    }),
    ("xor", |[first, second, third, fourth, p, _]| {
        p.copy_from_slice(first);
        sys::xor(p, &[second, third, fourth])
    }),
    ("syndromes", |row| sys::syndromes(row)),
    ("recover-two", |row| sys::recover_two(row, 0, 2)),
    ("nh", |row| checksums(row, Checksum::Nh)),
    ("crc32c", |row| checksums(row, Checksum::Crc32c)),
];

fn rate(columns: &mut [Buffer; DATA_COLUMNS + 2], work: Work) -> Result<f64> {
    let (start, length, mut bytes) = (Instant::now(), columns[0].len(), 0);
    while start.elapsed() < SAMPLE {
        for offset in (0..length).step_by(BLOCK_SIZE) {
            work(black_box(&mut columns.each_mut().map(|it| &mut it[offset..][..BLOCK_SIZE])))?;
        }
        bytes += DATA_COLUMNS * length;
    }
    Ok(bytes as f64 / start.elapsed().as_secs_f64() / 1e9)
}

fn main() -> Result {
    let repeats = std::env::args().nth(1).and_then(|it| it.parse().ok()).unwrap_or(3);
    for workload in std::env::args().skip(2) {
        let blocks = if workload == "arithmetic-memory" { 32 << 10 } else { 16 };
        let mut columns = [(); DATA_COLUMNS + 2].map(|()| Buffer::new(blocks).expect("no memory"));
        columns.iter_mut().for_each(|column| fastrand::fill(column));
        for (series, work) in WORK {
            rate(&mut columns, work)?;
            for _ in 0..repeats {
                println!("{workload}\t{series}\t{:.2}", rate(&mut columns, work)?);
            }
        }
    }
    Ok(())
}
