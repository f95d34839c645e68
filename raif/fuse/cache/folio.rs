// SPDX-License-Identifier: GPL-2.0

//! Some blocks of a file in memory. A folio covers just the blocks of the write that made it.

use parking_lot::{ArcMutexGuard, Mutex, RawMutex};
use raif_core::frontend::{self, MAX_FOLIO_SIZE};
use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

/// What a folio takes besides its data.
const OVERHEAD: usize = 256;
/// Fresh memory costs a page fault for each block, so the largest folios are used again.
const MOST_SPARES: usize = (64 << 20) / MAX_FOLIO_SIZE;

static SPARES: Mutex<Vec<Box<[u8]>>> = Mutex::new(Vec::new());

/// Returns to the system what folios have left. The kernel's cache has their data too.
#[allow(unsafe_code)]
pub(super) fn give_memory_back() {
    let spares = std::mem::take(&mut *SPARES.lock());
    drop(spares);
    #[cfg(target_env = "gnu")]
    // SAFETY: It has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

#[derive(Clone, Default)]
struct Memory(Box<[u8]>);

impl Memory {
    /// The bytes are arbitrary.
    fn new(length: usize) -> Self {
        let spare = if length == MAX_FOLIO_SIZE { SPARES.lock().pop() } else { None };
        Self(spare.unwrap_or_else(|| vec![0; length].into()))
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if self.0.len() == MAX_FOLIO_SIZE {
            let mut spares = SPARES.lock();
            if spares.len() < MOST_SPARES {
                spares.push(std::mem::take(&mut self.0));
            }
        }
    }
}

#[derive(Default)]
struct State {
    /// Shared with each [`Snapshot`], and copied if it is changed meanwhile.
    memory: Arc<Memory>,
    word: u64,
    is_dirty_anywhere: bool,
    is_uptodate: bool,
    is_being_written: bool,
    /// It has left the cache.
    is_gone: bool,
}

#[derive(Clone)]
pub(super) struct Folio {
    bytes: Range<u64>,
    state: Arc<Mutex<State>>,
}

impl Folio {
    pub(super) fn bytes(&self) -> Range<u64> {
        self.bytes.clone()
    }

    pub(super) fn cost(&self) -> usize {
        (self.bytes.end - self.bytes.start) as usize + OVERHEAD
    }

    /// `None` if it has left the cache.
    pub(super) fn lock(&self) -> Option<LockedFolio> {
        let state = self.state.lock_arc();
        (!state.is_gone).then(|| LockedFolio(self.clone(), RefCell::new(state)))
    }
}

pub(super) struct LockedFolio(Folio, RefCell<ArcMutexGuard<RawMutex, State>>);

impl LockedFolio {
    pub(super) fn new(bytes: Range<u64>) -> Self {
        let memory = Arc::new(Memory::new((bytes.end - bytes.start) as usize));
        let state = Arc::new(Mutex::new(State { memory, ..State::default() }));
        let guard = RefCell::new(state.lock_arc());
        Self(Folio { bytes, state }, guard)
    }

    pub(super) fn folio(&self) -> &Folio {
        &self.0
    }

    /// Whether the volume has all that it holds.
    pub(super) fn is_idle(&self) -> bool {
        !self.is_dirty() && !self.1.borrow().is_being_written
    }

    /// Sets its word, once it has been filled.
    pub(super) fn set_word(&self, word: u64) {
        let state = &mut *self.1.borrow_mut();
        (state.word, state.is_uptodate) = (word, true);
    }

    /// The blocks of `word` stay dirty.
    pub(super) fn start_writing(&self, word: u64) {
        let state = &mut *self.1.borrow_mut();
        (state.word, state.is_dirty_anywhere, state.is_being_written) = (word, false, true);
    }

    pub(super) fn end_writing(&self) {
        self.1.borrow_mut().is_being_written = false;
    }

    /// Has all of it written again, although no space is reserved for that.
    pub(super) fn redirty(&self) {
        self.1.borrow_mut().is_dirty_anywhere = true;
    }

    pub(super) fn is_dirty_anywhere(&self) -> bool {
        self.1.borrow().is_dirty_anywhere
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.1.borrow().word != 0 || self.is_dirty_anywhere()
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        Snapshot { start: self.0.bytes.start, memory: self.1.borrow().memory.clone() }
    }

    /// Marks it as gone, and gives its last word.
    pub(super) fn end(self) -> u64 {
        let state = &mut *self.1.into_inner();
        state.is_gone = true;
        state.word
    }

    fn change(&self, bytes: Range<u64>, change: impl FnOnce(&mut [u8])) {
        let [start, end] = [bytes.start, bytes.end].map(|it| (it - self.0.bytes.start) as usize);
        change(&mut Arc::make_mut(&mut self.1.borrow_mut().memory).0[start..end]);
    }
}

impl frontend::Folio for LockedFolio {
    fn bytes(&self) -> Range<u64> {
        self.0.bytes()
    }
}

impl frontend::LockedFolio for LockedFolio {
    fn is_uptodate(&self) -> bool {
        self.1.borrow().is_uptodate
    }

    fn word(&self) -> u64 {
        self.1.borrow().word
    }

    fn write(&self, position: u64, bytes: &[u8]) {
        self.change(position..position + bytes.len() as u64, |place| place.copy_from_slice(bytes));
    }

    fn zero(&self, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.change(bytes, |place| place.fill(0));
        }
    }
}

/// What a folio held at one moment.
pub(super) struct Snapshot {
    start: u64,
    memory: Arc<Memory>,
}

impl Snapshot {
    pub(super) fn bytes(&self) -> Range<u64> {
        self.start..self.start + self.memory.0.len() as u64
    }

    /// The data of `bytes` of the file, which it has.
    pub(super) fn get(&self, bytes: Range<u64>) -> &[u8] {
        &self.memory.0[(bytes.start - self.start) as usize..(bytes.end - self.start) as usize]
    }
}
