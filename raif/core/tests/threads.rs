// SPDX-License-Identifier: GPL-2.0

//! What `use_threads` changes. It holds for a whole process, so this is a program of its own.

use raif_core::sys::{self, Buffer, Lane};
use std::thread;

#[test]
fn the_switch_brings_threads_and_recycled_buffers() {
    let is_inline = |lane: Option<Lane>| {
        let work = || thread::current().id();
        let task = lane.map_or_else(|| sys::spawn(work), |lane| lane.spawn(work));
        task.unwrap().wait(u64::MAX).unwrap() == thread::current().id()
    };
    assert!(is_inline(None) && is_inline(Lane::new(1).ok()));
    let early = Buffer::new(3).unwrap();
    assert!(early.iter().all(|&byte| byte == 0xa5));

    sys::use_threads();
    assert!(!is_inline(None) && !is_inline(Lane::new(1).ok()));
    drop(early);
    for blocks in [4, 0, 1, 3, 255, 256, 257, 1000] {
        let buffer = Buffer::new(blocks).unwrap();
        assert_eq!((buffer.as_ptr().addr() % 4096, buffer.len()), (0, blocks.max(1) * 4096));
    }
    // More than there are huge pages for, and each with memory of its own.
    let mut large = Vec::from_iter((0..100).map(|_| Buffer::new(256).unwrap()));
    (0..).zip(&mut large).for_each(|(number, buffer)| buffer.fill(number));
    assert!((0..).zip(&large).all(|(number, it)| it[0] == number && it.last() == Some(&number)));
    Buffer::new(7).unwrap().fill(7);
    assert!(Buffer::new(5).unwrap().iter().all(|&byte| byte == 7));
}
