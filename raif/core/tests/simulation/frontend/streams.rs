// SPDX-License-Identifier: GPL-2.0

//! Large files, read ahead and written behind on disks that seek.

use super::model::{assert_same, noise};
use super::system::{File, Host, MEMORY_LIMIT};
use crate::accesses::{piece_reads, Access};
use crate::disk::BLOCK;
use crate::machine::{Bay, Fault};
use fastrand::Rng;
use raif_core::frontend::{self, Inode, READAHEAD};
use std::ops::Range;
use std::sync::{Arc, Mutex};

const MIB: u64 = 1 << 20;

fn on_hard_disks(host: Host) -> Host {
    for bay in &mut host.machine.lock().bays {
        (bay.seeks, bay.disk.block_limit) = (true, Some(1024 * MIB / BLOCK));
    }
    host
}

fn stored_file(host: &Host, length: u64) -> (Arc<File>, Vec<u8>) {
    let file = host.mount("create").root().create("film").unwrap();
    let bytes = noise(&mut Rng::with_seed(1), length);
    file.write(0, &bytes).and_then(|()| file.fsync()).unwrap();
    (file, bytes)
}

/// One window of readahead.
struct Window(Arc<File>, Range<u64>, Arc<Mutex<Vec<u8>>>);

impl frontend::Reading for Window {
    fn inode(&self) -> &impl Inode {
        &*self.0
    }

    fn bytes(&self) -> Range<u64> {
        self.1.clone()
    }

    fn fill(&self, bytes: Range<u64>, data: Option<&[u8]>) {
        let start = (bytes.start - self.1.start) as usize;
        self.2.lock().unwrap()[start..][..BLOCK as usize].copy_from_slice(data.unwrap());
    }
}

/// Checks a window against `expected`, and gives each disk's reads.
fn read_window(
    host: &Host,
    file: &File,
    window: Range<u64>,
    expected: &[u8],
) -> Vec<Vec<Range<u64>>> {
    let found = Arc::new(Mutex::new(vec![0; (window.end - window.start) as usize]));
    let reading = Window(file.share(), window.clone(), found.clone());
    let reads = piece_reads(&host.machine, || frontend::read_folios(reading).unwrap());
    assert_same(&found.lock().unwrap(), &expected[window.start as usize..window.end as usize]);
    let of_bay = |bay| reads.iter().filter(|it| it.bay == bay).filter_map(Access::read).collect();
    let disks = host.machine.lock().bays.len();
    (0..disks).map(of_bay).collect()
}

fn total(reads: &[Range<u64>]) -> u64 {
    reads.iter().map(|bytes| bytes.end - bytes.start).sum()
}

#[test]
fn a_window_is_read_in_order_and_without_its_parity() {
    let host = on_hard_disks(Host::new(4, 5, 128));
    let (file, bytes) = stored_file(&host, 12 * MIB);
    for reads in read_window(&host, &file, 0..12 * MIB, &bytes) {
        assert!(reads.windows(2).all(|pair| pair[0].end <= pair[1].start));
        assert_eq!(total(&reads), 3 * MIB);
    }
}

#[test]
fn a_short_read_takes_each_disk_once() {
    for unit in [4, 64, 128] {
        let host = on_hard_disks(Host::new(4, 5, unit));
        let (file, bytes) = stored_file(&host, 3 * MIB);
        let reads = read_window(&host, &file, MIB..2 * MIB, &bytes);
        assert!(reads.iter().all(|reads| reads.len() == 1), "{reads:?}");
    }
}

#[test]
fn each_copy_reads_one_stretch_of_a_window() {
    for (rule, share) in [("raif-level 1\nwidth 4", 4 * MIB), ("raif-level 01\nwidth 4", 4 * MIB)] {
        let host = on_hard_disks(Host::with_lines(4, &format!("raif-rule all\n{rule}")));
        let (file, bytes) = stored_file(&host, 16 * MIB);
        for reads in read_window(&host, &file, 0..16 * MIB, &bytes) {
            assert!(reads.windows(2).all(|pair| pair[0].end == pair[1].start));
            assert_eq!(total(&reads), share);
        }
    }
}

#[test]
fn a_slow_copy_gets_a_stretch_that_it_reads_in_the_same_time() {
    let host = on_hard_disks(Host::new(2, 1, 128));
    let (file, bytes) = stored_file(&host, 20 * MIB);
    let window = |slow_nanos| {
        let slow = |(bay, nanos): (&mut Bay, u64)| bay.access_nanos = nanos;
        host.machine.lock().bays.iter_mut().zip([slow_nanos, 1_000_000]).for_each(slow);
        total(&read_window(&host, &file, 0..20 * MIB, &bytes)[0])
    };
    assert_eq!([window(9_000_000), window(9_000_000)], [10 * MIB, 2 * MIB]);
    assert!((0..40).any(|_| window(1_000_000) == 10 * MIB), "its recovery went unnoticed");
}

#[test]
fn a_window_is_whole_when_a_disk_dies_in_it() {
    for (level, unit) in [(1, 128), (5, 4), (5, 128), (6, 1024)] {
        let host = on_hard_disks(Host::new(4, level, unit));
        let (file, bytes) = stored_file(&host, 6 * MIB);
        host.machine.lock().strike(Fault::Dead(1));
        (0..2).for_each(|_| drop(read_window(&host, &file, 0..6 * MIB, &bytes)));
    }
}

#[test]
fn the_window_follows_the_stripe_the_disks_and_the_memory() {
    let window = |host: Host, spare_memory| {
        raif_core::sys::set_spare_memory(spare_memory);
        frontend::stream_window(&*stored_file(&host, 1).0)
    };
    let hard_disks = |disks, level| on_hard_disks(Host::new(disks, level, 128));
    assert_eq!(window(Host::new(4, 5, 128), u64::MAX), READAHEAD as u64);
    assert_eq!(window(Host::new(10, 6, 128), u64::MAX), 8 * MIB);
    assert_eq!(window(Host::new(4, 0, 8192), u64::MAX), 32 * MIB);
    assert_eq!(window(hard_disks(4, 5), u64::MAX), 48 * MIB);
    assert_eq!(window(hard_disks(12, 6), u64::MAX), 128 * MIB);
    assert_eq!(window(hard_disks(4, 5), 512 * MIB), 16 * MIB);
    MEMORY_LIMIT.set(Some(64 * MIB));
    assert_eq!(window(hard_disks(4, 5), u64::MAX), READAHEAD as u64);
}

/// Writes a MiB at each of `places` as write(2) does.
fn write_pieces(file: &File, bytes: &[u8], places: impl Iterator<Item = u64>) {
    for start in places.map(|place| place * MIB) {
        file.write(start, &bytes[start as usize..][..MIB as usize]).unwrap();
        frontend::due_behind(file, start..start + MIB)
            .inspect(|due| file.write_behind(due.clone()));
    }
}

#[test]
fn a_stream_is_written_behind_its_program_in_whole_stripes() {
    let (host, bytes) =
        (on_hard_disks(Host::new(4, 5, 128)), noise(&mut Rng::with_seed(1), 40 * MIB));
    let file = host.mount("create").root().create("film").unwrap();
    let reads = piece_reads(&host.machine, || write_pieces(&file, &bytes, 0..40));
    assert!(reads.is_empty(), "a parity was made of stored blocks");
    assert!((1..16 * MIB / BLOCK).contains(&(file.dirty_blocks().len() as u64)));
    file.assert_no_reservation_leaks();
    file.fsync().unwrap();
    drop(file);
    host.machine.lock().strike(Fault::Dead(2));
    assert_same(&host.mount("").root().lookup("film").unwrap().read().unwrap(), &bytes);
}

#[test]
fn a_long_write_is_whole_whenever_a_disk_fails_in_it() {
    let bytes = noise(&mut Rng::with_seed(1), 15 * MIB);
    let faults = [Fault::Dead(1), Fault::ReadOnly(2), Fault::Full(3), Fault::BadSectors(0, 7)];
    for (changes, fault) in (0..44).zip(faults.into_iter().cycle()) {
        let host = on_hard_disks(Host::new(4, 5, 128));
        let file = host.mount("create").root().create("film").unwrap();
        file.write(0, &bytes).unwrap();
        host.machine.lock().pending = Some((fault, changes));
        file.fsync().unwrap();
        file.drop_clean_folios();
        assert_same(&file.read().unwrap(), &bytes);
    }
}

#[test]
fn scattered_writes_and_a_file_whose_rule_awaits_its_size_are_left_to_the_flusher() {
    let bytes = vec![1; 40 * MIB as usize];
    let sized = "raif-rule films\nraif-level 5\nlarger-than 100M\nraif-rule all\nraif-level 1";
    for (lines, step) in [("raif-rule all\nraif-level 5", 2), (sized, 1)] {
        let host = on_hard_disks(Host::with_lines(3, lines));
        let file = host.mount("create").root().create("file").unwrap();
        write_pieces(&file, &bytes, (0..40).step_by(step));
        assert_eq!(file.dirty_blocks().len() as u64, 40 * MIB / BLOCK / step as u64);
    }
}
