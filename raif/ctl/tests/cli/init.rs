// SPDX-License-Identifier: GPL-2.0

//! `raifctl init`. tests/guest/first-steps.sh has the cases that need several disks.

use crate::Sandbox;
use std::fs;

#[test]
fn what_it_writes_is_valid_whatever_the_directories_are_called() {
    let (sandbox, names) = (Sandbox::new(""), ["my disk", "a#b, \"c\"", "é"]);
    names.iter().for_each(|name| fs::create_dir(sandbox.path(name)).unwrap());
    let outcome = sandbox.run(&[&["init", "--output", "new"], &names[..]].concat());
    assert!(outcome.code == 0 && outcome.stderr.contains("only one disk"), "{}", outcome.stderr);
    let explained = sandbox.run(&["explain", "--json", "new", "file"]).json();
    for (index, name) in names.iter().enumerate() {
        let path = sandbox.path(name).canonicalize().unwrap();
        assert_eq!(explained["rule"]["branches"][index]["path"], path.to_str().unwrap());
    }
}

#[test]
fn a_refusal_names_its_cause_and_writes_nothing() {
    let sandbox = Sandbox::new("mine");
    fs::create_dir_all(sandbox.path("a/inner")).unwrap();
    for (arguments, cause) in [
        (&["tab", "a"][..], "tab exists"),
        (&["new", "absent"], "absent cannot be a branch: No such file"),
        (&["new", "tab"], "tab cannot be a branch"),
        (&["new", "a", "a/inner"], "inside"),
        (&["new", "a", "./a"], "same"),
    ] {
        let outcome = sandbox.run(&[&["init", "--output"], arguments].concat());
        assert!(outcome.code == 1 && outcome.stderr.contains(cause), "{}", outcome.stderr);
    }
    assert!(!sandbox.path("new").exists() && fs::read(sandbox.path("tab")).unwrap() == b"mine");
}
