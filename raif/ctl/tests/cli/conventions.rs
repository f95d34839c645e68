// SPDX-License-Identifier: GPL-2.0

//! What every command has in common.

use crate::{Sandbox, EXAMPLE};
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

#[test]
fn help_has_examples_and_wrong_usage_has_its_own_code() {
    let sandbox = Sandbox::new("");
    let help = sandbox.run(&["--help"]).stdout;
    assert!(help.contains("Examples:"));
    let listed = help.lines().skip_while(|&line| line != "Commands:").skip(1);
    let commands = listed.map_while(|line| line.split_whitespace().next());
    let commands = Vec::from_iter(commands.filter(|&command| command != "help"));
    assert!(commands.len() > 20);
    let completions = ["bash", "zsh", "fish"].map(|shell| sandbox.run(&["completions", shell]));
    for command in commands {
        let outcome = sandbox.run(&[command, "-h"]);
        assert!(outcome.code == 0 && outcome.stdout.contains("\nExample"), "{command}");
        assert!(completions.iter().all(|script| script.stdout.contains(command)), "{command}");
    }
    for arguments in [&[][..], &["lint"], &["lnit", "tab"]] {
        assert_eq!(sandbox.run(arguments).code, 64);
    }
}

#[test]
fn a_failure_is_told_to_people_and_to_scripts() {
    let outcome = Sandbox::new("").run(&["lint", "--json", "absent"]);
    let message = "cannot read the raiftab absent: No such file or directory";
    assert_eq!(outcome.json()["error"], message);
    assert_eq!((outcome.code, outcome.stderr), (4, format!("raifctl: {message}\n")));
}

#[test]
fn a_reader_that_has_left_does_not_change_the_exit_code() {
    let unread = || OwnedFd::from(UnixStream::pair().unwrap().0);
    for (raiftab, code) in [(EXAMPLE, 0), ("nonsense", 1)] {
        let sandbox = Sandbox::new(raiftab);
        let status = sandbox.command(&["lint", "tab"]).stdout(unread()).stderr(unread()).status();
        assert_eq!(status.unwrap().code(), Some(code));
    }
}

#[test]
fn output_that_cannot_be_stored_is_a_failure() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    let sandbox = Sandbox::new(EXAMPLE);
    let output = sandbox.command(&["explain", "tab", "a"]).stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(4));
}

#[test]
fn names_cannot_act_on_the_terminal() {
    let sandbox = Sandbox::new(EXAMPLE);
    let explain = |arguments: &[&[u8]]| {
        let all = [&[&b"explain"[..], b"tab"], arguments].concat();
        sandbox.run(&Vec::from_iter(all.into_iter().map(OsStr::from_bytes)))
    };
    let name = "é\x1b[2J\u{9b}.c";
    assert!(explain(&[name.as_bytes()]).stdout.starts_with(r"é\x1b[2J\xc2\x9b.c gets"));
    let outcome = explain(&[name.as_bytes(), b"--json"]);
    assert!(!outcome.stdout.contains(['\x1b', '\u{9b}']));
    assert_eq!(outcome.json()["path"], name);
    assert_eq!(explain(&[b"caf\xe9.c", b"--json"]).json()["path"], r"caf\xe9.c");
}
