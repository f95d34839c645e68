// SPDX-License-Identifier: GPL-2.0

//! Checks that the machine would boot with a branch's disk dead.

use crate::diagnostic::Diagnostic;
use crate::fstab::{Entry, Fstab};
use raif_core::raiftab::{BranchEntry, Quoted, Raiftab};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The machine cannot do without these anyway.
const SYSTEM_DIRECTORIES: [&str; 5] = ["/", "/usr", "/var", "/home", "/tmp"];

pub fn check(raiftab: &Raiftab, fstab: &Fstab) -> Vec<Diagnostic> {
    let warn = |branch: &BranchEntry| {
        let entry = fstab.above(Path::new(OsStr::from_bytes(&branch.path))).find(blocks_boot)?;
        let mount_point = Quoted(entry.mount_point.as_os_str().as_bytes());
        Some(Diagnostic::warning(
            "blocks-boot",
            branch.path_span,
            format!("the machine will not boot if the disk at {mount_point} dies"),
            "add `nofail` to the options of its line in /etc/fstab",
        ))
    };
    raiftab.branches.iter().filter_map(warn).collect()
}

fn blocks_boot(entry: &&Entry) -> bool {
    let is_optional =
        !entry.holds_up_target() || entry.says("noauto", "auto") || entry.is_automount();
    let is_system = SYSTEM_DIRECTORIES.iter().any(|path| entry.mount_point == Path::new(path));
    !is_optional && !is_system && !entry.needs_network()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_local_data_disk_without_nofail_blocks_the_boot() {
        let fstab = Fstab::parse(
            b"/dev/a / ext4 defaults\n/dev/b /absent/1 ext4\n/dev/c /absent/2 xfs ro,nofail 0 0\n\
              nas:/ /absent/3 nfs4 defaults\n# /dev/d /absent/4 ext4 defaults",
        );
        let branches = [1, 2, 3, 4].map(|n| format!("raif-branch b{n}\nbranch /absent/{n}/raif\n"));
        let text = branches.concat() + "raif-rule all\nraif-level 1";
        let warnings = check(&Raiftab::parse(text.as_bytes()).unwrap(), &fstab);
        assert_eq!(Vec::from_iter(warnings.iter().map(|warning| warning.line)), [2]);
    }
}
