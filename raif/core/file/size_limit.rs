// SPDX-License-Identifier: GPL-2.0

//! How long a file can become, given that each branch limits the length of a piece.

use super::FileRef;
use crate::error::{Error, Result};
use crate::layout::{Layout, BLOCK_BYTES};
use core::sync::atomic::Ordering::Relaxed;

/// No folio straddles a multiple of this, so a write that crosses the limit is cut short just there.
const GRAIN: u64 = 1 << 20;

/// The longest file of `layout` whose pieces have at most `longest_piece` bytes.
fn longest_file(layout: &Layout, longest_piece: u64) -> u64 {
    let stripes = (longest_piece / BLOCK_BYTES).checked_div(layout.unit()).unwrap_or(0);
    let striped = stripes.saturating_mul(layout.stripe_blocks() * BLOCK_BYTES);
    // No piece is longer than its file.
    striped.max(longest_piece) / GRAIN * GRAIN
}

impl FileRef<'_> {
    /// Fails unless the branches can hold the file's first `size` bytes. Writeback would find that
    /// out too late to tell the writer.
    pub(crate) fn require_size_fits(&self, size: u64) -> Result {
        let accounts = &self.files.space.accounts;
        if size <= accounts.longest_piece_anywhere() / GRAIN * GRAIN {
            return Ok(());
        }
        let require = |layout: Layout| {
            let fits = size <= longest_file(&layout, accounts.longest_piece(layout.branches()));
            fits.then_some(()).ok_or(Error::TooBig)
        };
        if let Some(body) = self.content().body.filter(|body| !body.placeholder) {
            return require(body.layout);
        }
        // The answer depends on the members, so they are chosen now, unless it is no anyway.
        let expected = self.expected_size.fetch_max(size, Relaxed);
        let likely = self
            .files
            .placement
            .choose_body(&self.facts(), None)
            .and_then(|body| require(body.layout));
        likely.inspect_err(|_| self.expected_size.store(expected, Relaxed))?;
        require(self.prepare_and_edit()?.body_for_writing()?.layout)
    }
}
