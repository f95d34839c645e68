// SPDX-License-Identifier: GPL-2.0

//! Rows of blocks on their members: checksums, parity, and the transfers to and from the branches.
//!
//! It knows of no file and no catalog. It is handed the cells of some [`Rows`], and works on them
//! as one [`StripeBatch`].

mod amend;
mod batch;
mod fetch;
mod fill;
mod former;
mod gather;
mod rows;
mod runs;
mod send;
mod split;
mod staged;
mod verify;

pub(crate) use batch::{block_range, Columns, RowState, StripeBatch};
pub(crate) use fetch::{Fetching, Reading};
pub(crate) use fill::Fill;
pub(crate) use rows::{members_where, Rows};
pub(crate) use send::Written;
pub(crate) use split::{rest_of_group, whole_chunk_rows, BatchPlan, Batches};
pub use verify::Gathered;

/// Takes each block that was read, with its number. `None` stands for zeros.
pub type Sink<'a> = &'a mut dyn FnMut(u64, Option<&[u8]>);
