// SPDX-License-Identifier: GPL-2.0

//! Pages that lie so close in the tree's file that one read gets them all.

use crate::branch::attachment::MAX_BUFFER_BLOCKS;
use crate::branch::IoContext;
use crate::error::Result;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::format::paths::BranchFile;
use crate::invariant::{InBounds, OrBug};
use crate::level::BLOCK_SIZE;
use crate::lower::Open;
use crate::sys::{Buffer, Vec};
use core::ops::RangeInclusive;

const PAGE_BLOCKS: usize = PAGE_SIZE / BLOCK_SIZE;
/// The most pages of one read.
pub(super) const LONGEST_RUN: usize = MAX_BUFFER_BLOCKS / PAGE_BLOCKS;
/// So many pages that are not wanted may lie between two that are.
const WIDEST_GAP: u32 = 4;

/// At least one page, in the order of their addresses.
pub(super) struct Run(Vec<Pointer>);

impl Run {
    /// The fewest runs that have all of `pages`.
    pub(super) fn split(pages: &[Pointer]) -> Result<Vec<Self>> {
        let (mut pages, mut runs) = (Vec::from_slice(pages)?, Vec::<Self>::new());
        // An insertion sort needs no stack, and these are few and mostly in order.
        for index in 1..pages.len() {
            let address = pages.at(index)?.address;
            let place = pages.span(0..index)?.partition_point(|page| page.address <= address);
            pages.span_mut(place..index + 1)?.rotate_right(1);
        }
        for page in pages {
            match runs.last_mut().filter(|run| run.can_take(page)) {
                Some(run) => run.0.push(page)?,
                None => runs.push(Self(Vec::from_slice(&[page])?))?,
            }
        }
        Ok(runs)
    }

    fn can_take(&self, next: Pointer) -> bool {
        let (first, last) = self.addresses().into_inner();
        next.address - last <= WIDEST_GAP + 1 && ((next.address - first) as usize) < LONGEST_RUN
    }

    pub(super) fn addresses(&self) -> RangeInclusive<u32> {
        let address = |page: Option<&Pointer>| page.map_or(0, |page| page.address);
        address(self.0.first())..=address(self.0.last())
    }

    /// Gives `take` the pages that the branch has whole.
    pub(super) fn read(&self, from: &IoContext, mut take: impl FnMut(Page) -> Result) -> Result {
        let (first, pages) = (*self.0.first().or_bug()?, self.addresses().count());
        let (file, mut all) =
            (from.file(BranchFile::Tree, Open::Existing)?, Buffer::new(pages * PAGE_BLOCKS)?);
        let length = file.read(first.offset(), &mut all, 0..pages * PAGE_SIZE)?;
        for &pointer in self.0.iter() {
            let start = (pointer.address - first.address) as usize * PAGE_SIZE;
            if start + PAGE_SIZE > length {
                break;
            }
            let mut bytes = Buffer::new(PAGE_BLOCKS)?;
            bytes.put(0, all.span(start..start + PAGE_SIZE)?)?;
            Page::decode(bytes, pointer).map_or(Ok(()), &mut take)?;
        }
        Ok(())
    }
}
