// SPDX-License-Identifier: GPL-2.0

//! Blocks that were overwritten together lie side by side in a stage, however far apart their rows
//! are, and so take one read.

use super::runs::Run;
use crate::branch::IoContext;
use crate::error::Result;
use crate::format::paths::BranchFile;
use crate::invariant::InBounds;
use crate::layout::BLOCK_BYTES;
use crate::level::BLOCK_SIZE;
use crate::lower::Open;
use crate::sys::{Buffer, Map, Vec};

/// Where a run starts, its blocks, and its index.
type Staged = ((BranchFile, u64), usize, usize);

/// Reads those of `runs` that adjoin in a stage. Whatever that does not give is left unread.
pub(super) fn read_staged_together(
    from: &IoContext,
    runs: &mut [Run],
    buffer: &mut Buffer,
) -> Result {
    let mut by_place = Map::new();
    for (index, run) in runs.iter().enumerate() {
        if matches!(run.file, BranchFile::Stage(_)) && runs.len() > 1 {
            by_place.insert((run.file, run.at), (run.offsets.len(), index))?;
        }
    }
    let mut staged = Vec::<Staged>::new();
    by_place
        .iter()
        .try_for_each(|(&place, &(blocks, index))| staged.push((place, blocks, index)))?;
    let adjoin =
        |&((file, at), blocks, _): &Staged, next: &Staged| (file, at + blocks as u64) == next.0;
    for group in staged.chunk_by(adjoin) {
        let [((file, first), ..), _, ..] = *group else { continue };
        let mut joined = Buffer::new(group.iter().map(|&(_, blocks, _)| blocks).sum())?;
        let (length, file) = (joined.len(), from.file(file, Open::Existing));
        if file.and_then(|it| it.read(first * BLOCK_BYTES, &mut joined, 0..length)) != Ok(length) {
            continue;
        }
        from.note_answer();
        for &(.., index) in group {
            let run = runs.at_mut(index)?;
            let (start, bytes) = ((run.at - first) as usize * BLOCK_SIZE, run.bytes());
            buffer.put(bytes.start, joined.span(start..start + bytes.len())?)?;
            run.read = Some(bytes.len());
        }
    }
    Ok(())
}
