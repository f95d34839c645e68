// SPDX-License-Identifier: GPL-2.0

//! Reading into the page cache, and the lane in which a read waits.

use super::blocks::{self, bytes_of};
use super::Inode;
use crate::branch::SECOND;
use crate::error::{Error, Result};
use crate::file::Keeper;
use crate::set::BranchId;
use crate::stripe::{self, Gathered};
use crate::sys::{self, Ticket};
use core::ops::Range;

const WAIT_FOR_MEMORY: u64 = SECOND / 50;

/// How often a read may change lanes. Busy branches could pass it round for ever.
const LANE_CHANGES: u32 = 3;

/// Consecutive folios that are to be read. Dropping it makes those up to date that were filled
/// completely. The readers of any other get EIO or SIGBUS.
pub trait Reading: Send + 'static {
    /// Their file.
    fn inode(&self) -> &impl Inode;
    /// The part of the file that is wanted, from the first folio that is not yet full.
    fn bytes(&self) -> Range<u64>;
    /// Sets `bytes` of the file, which are one block, to `data` or zeros.
    fn fill(&self, bytes: Range<u64>, data: Option<&[u8]>);
    /// For one that only passes the bytes on: what takes blocks in the place of [`Self::fill`].
    /// Each attempt asks for it, and gives all of [`Self::bytes`] anew.
    fn keeper(&self) -> Option<impl Fn(Gathered)> {
        None::<fn(Gathered)>
    }
}

/// Fills the folios on a worker, so that readers can be killed and readahead overlaps with reading.
pub fn read_folios(reading: impl Reading) -> Result {
    let workers = reading.inode().mount().workers.clone();
    let how = match reading.inode().state().streak.goes_on_with(reading.bytes()) {
        true => stripe::Reading::Ahead,
        false => stripe::Reading::Foreground,
    };
    let _unobserved = workers.spawn(move || read_in_turn(reading, how, None, 0))?;
    Ok(())
}

/// Reads on this worker, which is in the `lane` of that branch or else shared, unless the read would
/// only wait for another branch. Then it goes to wait in that one's lane.
fn read_in_turn(reading: impl Reading, how: stripe::Reading, lane: Option<BranchId>, changes: u32) {
    let inode = reading.inode();
    let (volume, wanted) = (inode.mount().volume(), blocks::covering(reading.bytes()));
    let bottleneck = (inode.state().layout())
        .and_then(|layout| volume.branches.bottleneck(&layout, wanted, volume.balances()))
        .filter(|&id| Some(id) != lane && changes < LANE_CHANGES);
    let lanes = bottleneck.and_then(|id| volume.branches.lanes(id));
    match lanes.and_then(|lanes| Some((lanes, Ticket::new().ok()?))) {
        Some((lanes, ticket)) => {
            ticket
                .start(&lanes.readers, move || read_in_turn(reading, how, bottleneck, changes + 1));
        }
        None => read(reading, how),
    }
}

/// Readers cannot be told of any error but EIO, so this waits for memory.
fn read(reading: impl Reading, how: stripe::Reading) {
    let node = &reading.inode().state().node;
    let fill = &mut |block, data: Option<&[u8]>| reading.fill(bytes_of(block), data);
    loop {
        let keeper = reading.keeper();
        let keeper = keeper.as_ref().map(|keep| keep as Keeper<'_>);
        if node.read_to(blocks::covering(reading.bytes()), how, fill, keeper)
            != Err(Error::NoMemory)
        {
            return;
        }
        sys::sleep(WAIT_FOR_MEMORY);
    }
}
