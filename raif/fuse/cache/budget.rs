// SPDX-License-Identifier: GPL-2.0

//! How much memory dirty data may take.

/// Dirty data may take this share of the machine's memory, within these bounds.
const MEMORY_SHARE: u64 = 16;
const LEAST_BUDGET: u64 = 16 << 20;
const MOST_BUDGET: u64 = 512 << 20;

/// Or that of the server's control group, if it is less.
fn memory_of_machine() -> u64 {
    let machine = rustix::system::sysinfo();
    let own_group = || {
        let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
        let path = std::path::Path::new(groups.lines().find_map(|it| it.strip_prefix("0::"))?);
        let limit = |group: &std::path::Path| {
            let file = format!("/sys/fs/cgroup{}/memory.max", group.display());
            std::fs::read_to_string(file).ok()?.trim().parse::<u64>().ok()
        };
        path.ancestors().filter_map(limit).min()
    };
    let all = (machine.totalram as u64).saturating_mul(machine.mem_unit.into());
    own_group().map_or(all, |limit| limit.min(all))
}

pub(crate) fn budget() -> usize {
    (memory_of_machine() / MEMORY_SHARE).clamp(LEAST_BUDGET, MOST_BUDGET) as usize
}
