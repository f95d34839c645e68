// SPDX-License-Identifier: GPL-2.0

//! Has the core's caches follow the memory that is free. Nothing asks a process for its caches, as
//! the kernel's shrinker asks the module, so a thread looks.

use raif_core::branch::SECOND;
use raif_core::error::Result;
use raif_core::sys::{self, Signal, Thread};
use raif_core::volume::{Volume, PERIOD};
use std::fs::read_to_string;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::Arc;

/// With more pages than these in the cache, the thread looks every second.
const MANY_PAGES: usize = 1024;

/// The number after `name` in a table such as `/proc/meminfo`.
fn field(table: &str, name: &str) -> Option<u64> {
    let mut words =
        table.lines().map(str::split_whitespace).find(|it| it.clone().next() == Some(name))?;
    words.nth(1)?.parse().ok()
}

/// What a control group may still take, if it has a limit. Its cached files can make way.
fn spare_in_group(group: &Path) -> Option<u64> {
    let number = |file| read_to_string(group.join(file)).ok()?.trim().parse::<u64>().ok();
    let limit = ["memory.high", "memory.max"].into_iter().filter_map(number).min()?;
    let stat = read_to_string(group.join("memory.stat")).unwrap_or_default();
    let files: u64 =
        ["active_file", "inactive_file"].iter().filter_map(|it| field(&stat, it)).sum();
    Some(limit.saturating_sub(number("memory.current")?.saturating_sub(files)))
}

/// The least that the machine and the server's control groups can spare.
fn spare_memory(root: &Path) -> Option<u64> {
    let machine = field(&read_to_string(root.join("proc/meminfo")).ok()?, "MemAvailable:")?;
    let groups = read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    // The limits of the first version of control groups are not read, so nothing is known.
    let controllers = groups.lines().filter_map(|line| line.split(':').nth(1));
    if controllers.flat_map(|names| names.split(',')).any(|name| name == "memory") {
        return None;
    }
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/")).map(Path::new);
    let all = own.into_iter().flat_map(Path::ancestors);
    let spare = all.filter_map(|group| spare_in_group(&root.join("sys/fs/cgroup").join(group)));
    Some(spare.fold(machine.saturating_mul(1024), u64::min))
}

fn look(volume: &Volume) {
    sys::set_spare_memory(spare_memory(Path::new("/")).unwrap_or(0));
    if volume.drop_abandoned() + volume.store.fit_cache() > 0 {
        #[cfg(target_env = "gnu")]
        #[allow(unsafe_code)]
        // SAFETY: It has no preconditions.
        unsafe {
            libc::malloc_trim(0);
        }
    }
}

/// The thread. Dropping this ends it.
pub(crate) struct MemoryWatch {
    stop: Arc<(AtomicBool, Signal)>,
    _thread: Thread,
}

impl MemoryWatch {
    pub(crate) fn start(volume: Arc<Volume>) -> Result<Self> {
        let stop = Arc::new((AtomicBool::new(false), Signal::new()?));
        let own = stop.clone();
        let watch = move || {
            while !own.0.load(SeqCst) {
                look(&volume);
                own.1.wait(if volume.store.cached_pages() > MANY_PAGES { SECOND } else { PERIOD });
            }
        };
        Ok(Self { stop, _thread: Thread::start("raif-memory", watch)? })
    }
}

impl Drop for MemoryWatch {
    fn drop(&mut self) {
        self.stop.0.store(true, SeqCst);
        self.stop.1.raise();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_of_the_machine_and_the_groups_counts() {
        let root = std::env::temp_dir().join(format!("raif-memory-{}", std::process::id()));
        let put = |path: &str, text: &str| {
            std::fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            std::fs::write(root.join(path), text).unwrap();
        };
        assert_eq!(spare_memory(&root), None);
        put("proc/meminfo", "MemFree:  1 kB\nMemAvailable:    100 kB\n");
        put("proc/self/cgroup", "1:cpu:/other\n0::/slice/unit\n");
        put("sys/fs/cgroup/slice/unit/memory.max", "max\n");
        assert_eq!(spare_memory(&root), Some(102_400));
        put("sys/fs/cgroup/slice/memory.max", "9000\n");
        put("sys/fs/cgroup/slice/memory.current", "8000\n");
        put("sys/fs/cgroup/slice/memory.stat", "anon 5000\ninactive_file 2000\nactive_file 1000\n");
        assert_eq!(spare_memory(&root), Some(4000));
        put("sys/fs/cgroup/slice/memory.high", "4000\n");
        assert_eq!(spare_memory(&root), Some(0));
        put("proc/self/cgroup", "2:cpu,memory:/old\n0::/\n");
        assert_eq!(spare_memory(&root), None);
        std::fs::remove_dir_all(root).unwrap();
    }
}
