// SPDX-License-Identifier: GPL-2.0

//! The core's surroundings in user space. The module has a `sys` with the same names.
//!
//! Every allocation can fail, as in the kernel. Until [`use_threads`], workers run at once on the
//! caller's thread, so a simulation repeats exactly from its seed.

mod arithmetic;
mod buffer;
mod bugs;
mod huge;
mod map;
mod memory;
mod mode;
mod mutex;
mod pool;
mod threads;
mod world;

pub use arithmetic::{crc32c, recover_two, syndromes, xor};
pub use buffer::Buffer;
pub use map::Map;
pub use memory::{fail_allocations, share, Arc, IntoIter, Room, Vec};
pub use mode::use_threads;
pub use mutex::{Guard, Mutex};
pub use threads::{spawn, Lane, Signal, Task, Thread};
pub use world::{
    advance_clock, log, monotonic_nanos, random, seed_world, set_logger, set_spare_memory,
    spare_memory, wall_time, Severity,
};

#[cfg(test)]
pub(crate) use bugs::survive_broken_invariants;
pub(crate) use bugs::{set_bug_mark, take_bug_mark};
pub(crate) use mutex::mutex;
pub(crate) use threads::{with_stack, Ticket};
pub(crate) use world::sleep;
