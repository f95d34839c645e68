// SPDX-License-Identifier: GPL-2.0

//! The way that a front end's reads and writes take to a lower file.

use raif_core::error::Error;
use raif_core::family::Medium;
use raif_core::lower::Transfer::{Buffered, Direct};
use raif_core::lower::{Errno, RawFile, Transfer};
use raif_core::sys::Buffer;
use std::cell::{Cell, RefCell};
use std::ops::Range;

const KIB: usize = 1024;
/// The most that one call transfers.
const SHORT: usize = 64 * KIB;

/// A file that notes each call, as its offset, its length and its way.
struct Recorder {
    medium: Medium,
    is_dirty: bool,
    refusals: Vec<(Transfer, Error)>,
    calls: RefCell<Vec<(usize, usize, Transfer)>>,
    was_evicted: Cell<bool>,
}

impl Recorder {
    fn new(medium: Medium, refusals: &[(Transfer, Error)]) -> Self {
        let (calls, was_evicted) = Default::default();
        Self { medium, is_dirty: false, refusals: refusals.to_vec(), calls, was_evicted }
    }

    fn call(&self, offset: u64, range: Range<usize>, way: Transfer) -> Result<usize, Errno> {
        assert_eq!(offset as usize, range.start);
        self.calls.borrow_mut().push((range.start, range.len(), way));
        let refusal = self.refusals.iter().find(|refusal| refusal.0 == way);
        refusal.map_or(Ok(range.len().min(SHORT)), |refusal| Err(refusal.1.into()))
    }

    fn read(&self) -> (Result<usize, Error>, Vec<Transfer>, bool) {
        let outcome = self.read_all(0, &mut Buffer::new(1).unwrap(), 0..4 * KIB);
        (outcome, self.calls.take().iter().map(|call| call.2).collect(), self.was_evicted.get())
    }
}

impl RawFile for Recorder {
    fn medium(&self) -> Medium {
        self.medium
    }

    fn read_some(
        &self,
        offset: u64,
        _: &mut Buffer,
        range: Range<usize>,
        way: Transfer,
    ) -> Result<usize, Errno> {
        self.call(offset, range, way)
    }

    fn write_some(
        &self,
        offset: u64,
        _: &Buffer,
        range: Range<usize>,
        way: Transfer,
    ) -> Result<usize, Errno> {
        self.call(offset, range, way)
    }

    fn cached_size(&self) -> u64 {
        u64::MAX
    }

    fn has_unwritten(&self, _: Range<u64>) -> bool {
        self.is_dirty
    }

    fn evict_clean(&self, _: Range<u64>) {
        self.was_evicted.set(true);
    }
}

#[test]
fn only_the_whole_blocks_of_a_large_local_write_go_past_the_lower_cache() {
    let write = |medium, length| {
        let file = Recorder::new(medium, &[]);
        file.write_all(0, &Buffer::new(32).unwrap(), 0..length).unwrap();
        file.calls.take()
    };
    let large = [(0, 68 * KIB, Direct), (SHORT, 4 * KIB, Direct), (68 * KIB, 9, Buffered)];
    assert_eq!(write(Medium::Local, 68 * KIB + 9), large);
    assert_eq!(write(Medium::Local, 60 * KIB), [(0, 60 * KIB, Buffered)]);
    assert_eq!(write(Medium::Remote, 64 * KIB), [(0, 64 * KIB, Buffered)]);
}

#[test]
fn a_read_tries_the_other_way_once_where_that_may_help() {
    let (whole, no_direct, bad_sector) =
        (Ok(4 * KIB), (Direct, Error::Invalid), (Buffered, Error::Io));
    let local = |refusals: &[_]| Recorder::new(Medium::Local, refusals);
    let dirty = |refusals: &[_]| Recorder { is_dirty: true, ..local(refusals) };
    assert_eq!(local(&[]).read(), (whole, vec![Direct], true));
    assert_eq!(dirty(&[]).read(), (whole, vec![Buffered], true));
    assert_eq!(Recorder::new(Medium::Memory, &[]).read(), (whole, vec![Buffered], false));
    assert_eq!(local(&[no_direct]).read(), (whole, vec![Direct, Buffered], true));
    assert_eq!(dirty(&[bad_sector]).read(), (whole, vec![Buffered, Direct], true));
    let failure = |calls| (Err(Error::Io), calls, false);
    assert_eq!(local(&[(Direct, Error::Io)]).read(), failure(vec![Direct]));
    assert_eq!(dirty(&[bad_sector, no_direct]).read(), failure(vec![Buffered, Direct]));
}
