// SPDX-License-Identifier: GPL-2.0

//! Plays a disk that had a write cache when the power went, from a log of dm-log-writes.
//!
//! That target logs a write only once it is flushed. When it is removed, it logs all the others,
//! which therefore follow a mark that was set just before.

use anyhow::{bail, ensure, Result};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

const MAGIC: u64 = 0x6a736677736872;
const SECTOR: usize = 512;
/// What a disk writes whole or not at all.
const ATOM: usize = 4096;
const CUT: &[u8] = b"power-cut";

const FORCED: u64 = 1 << 1;
const DISCARD: u64 = 1 << 2;
const MARK: u64 = 1 << 3;

/// A sector of the log that starts with four numbers.
fn read_header(log: &File, position: u64) -> Result<([u64; 4], Vec<u8>)> {
    let mut sector = [0; SECTOR];
    log.read_exact_at(&mut sector, position)?;
    let field = |index: usize| u64::from_le_bytes(std::array::from_fn(|at| sector[index * 8 + at]));
    Ok((std::array::from_fn(field), sector[32..].to_vec()))
}

pub fn replay(log: &Path, disk: &Path, seed: u64) -> Result<()> {
    let (log, disk) = (File::open(log)?, File::options().write(true).open(disk)?);
    let ([magic, _, entries, sector_size], _) = read_header(&log, 0)?;
    ensure!(magic == MAGIC && sector_size as u32 == SECTOR as u32, "this is no log of writes");

    let mut random = fastrand::Rng::with_seed(seed);
    let kept_in_four = seed % 4;
    let mut forced: Vec<Range<u64>> = Vec::new();
    let (mut position, mut is_cut, mut dropped) = (SECTOR as u64, false, 0);
    for _ in 0..entries {
        let ([sector, sectors, flags, _], mark) = read_header(&log, position)?;
        position += SECTOR as u64;
        is_cut |= flags & MARK != 0 && mark.starts_with(CUT);
        if flags & (MARK | DISCARD) != 0 {
            continue;
        }
        let mut bytes = vec![0; sectors as usize * SECTOR];
        log.read_exact_at(&mut bytes, position)?;
        position += bytes.len() as u64;

        let start = sector * SECTOR as u64;
        if !is_cut {
            disk.write_all_at(&bytes, start)?;
            if flags & FORCED != 0 {
                forced.push(start..start + bytes.len() as u64);
            }
            continue;
        }
        for (atom, start) in bytes.chunks(ATOM).zip((start..).step_by(ATOM)) {
            // A forced write jumps the log's queue, so it may be the later of the two.
            let is_overtaken = forced.iter().any(|range| range.contains(&start));
            if !is_overtaken && random.u64(0..4) < kept_in_four {
                disk.write_all_at(atom, start)?;
            } else {
                dropped += 1;
            }
        }
    }
    if !is_cut {
        bail!("the log has no mark of a power cut; did it run out of space?");
    }
    println!("{dropped}");
    Ok(disk.sync_all()?)
}
