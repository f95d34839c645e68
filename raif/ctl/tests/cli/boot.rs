// SPDX-License-Identifier: GPL-2.0

//! The units that the systemd generator writes.

use crate::Sandbox;
use std::fs;

const RAIFTAB: &str = "raifmnt \"/absent/my pool\"\nraif-branch a\nbranch /absent/a/100%\n\
                       raif-branch b\nbranch /absent/b\nraif-rule all\nraif-level 1\n";
const UNIT: &str = r"absent-my\x20pool.mount";

/// Runs the generator with this fstab, in which `@` stands for the raiftab.
fn generate(fstab: &str) -> (Sandbox, i32) {
    let sandbox = Sandbox::new(RAIFTAB);
    let raiftab = sandbox.path("tab").to_str().unwrap().to_owned();
    fs::write(sandbox.path("fstab"), fstab.replace('@', &raiftab)).unwrap();
    let code = sandbox.run(&["boot-units", "--fstab", "fstab", "--raiftab", &raiftab, "."]).code;
    (sandbox, code)
}

fn read(sandbox: &Sandbox, name: &str) -> String {
    fs::read_to_string(sandbox.path(name)).unwrap()
}

#[test]
fn a_raiftab_with_a_mount_point_is_mounted_after_its_branches() {
    let (units, code) = generate("");
    assert_eq!(code, 0);
    assert!(read(&units, &format!("local-fs.target.wants/{UNIT}"))
        .contains("\nWhere=/absent/my pool\n"));
    let ordering = read(&units, &format!("{UNIT}.d/50-raif.conf"));
    assert!(ordering.contains("\nWantsMountsFor=\"/absent/a/100%%\"\n"));
    assert!(!ordering.contains("Requires"));
}

#[test]
fn an_fstab_line_takes_the_place_of_raifmnt() {
    let (units, _) = generate("@ /absent/elsewhere raif nofail 0 0\r\n");
    assert!(read(&units, "absent-elsewhere.mount.d/50-raif.conf").contains("\"/absent/b\""));
    assert!(!units.path(UNIT).exists() && !units.path("absent-elsewhere.mount").exists());
}

#[test]
fn a_branch_on_a_server_makes_the_volume_wait_for_the_network() {
    let (units, _) = generate("nas:/ /absent/b nfs4 defaults\n@ /absent/pool raif noatime\n");
    assert!(read(&units, "remote-fs.target.wants/absent-pool.mount")
        .contains("\nOptions=noatime,_netdev\n"));
}

#[test]
fn an_unreadable_raiftab_does_not_hold_up_the_others() {
    let (units, code) = generate("/absent/raiftab /absent/other raif defaults\n");
    assert!(code == 1 && units.path(UNIT).exists());
}
