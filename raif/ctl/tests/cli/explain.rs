// SPDX-License-Identifier: GPL-2.0

//! `raifctl explain`.

use crate::{Sandbox, EXAMPLE};
use serde_json::json;

const RAIFTAB: &str = "\
raifmnt /mnt/raif
raif-branch a\nbranch /a
raif-branch b\nbranch /b
raif-rule rest\nraif-level 0\nbranch-ids b
raif-rule code\nraif-level 1\nfiles .c, .h
raif-rule films\nraif-level 4\nstripe-unit 1M\nfiles .avi, .mkv
";

#[test]
fn the_manual_shows_what_is_printed() {
    let outcome = Sandbox::new(EXAMPLE).run(&["explain", "tab", "src/main.c"]);
    assert_eq!(outcome.code, 0);
    let shown = format!("raiftab.example src/main.c\n{}```", outcome.stdout);
    assert!(include_str!("../../../../Documentation/raifctl.md").contains(&shown), "{shown}");
}

#[test]
fn the_default_rule_is_explained_by_every_other() {
    assert_eq!(
        Sandbox::new(RAIFTAB).run(&["explain", "tab", "notes"]).stdout,
        "\
notes gets rule rest (line 6)
  level        0, striped
  stripe unit  128KiB
  members      b
  survives     no loss of a member

Why:
  code (line 9) does not match: the file fails `files .c, .h`
  films (line 12) does not match: the file fails `files .avi, .mkv`
  rest (line 6) takes what no other rule matches
"
    );
}

#[test]
fn json_has_the_layout_and_each_rule_tried() {
    assert_eq!(
        Sandbox::new(RAIFTAB).run(&["explain", "--json", "tab", "x/Heat.MKV"]).json(),
        json!({
            "raiftab": "tab", "valid": true, "path": "x/Heat.MKV",
            "rule": {
                "name": "films", "line": 12, "default": false, "level": "4",
                "stripe_unit": 1_048_576, "width": 2, "tolerance": 1, "parity_branch": "b",
                "branches": [{ "label": "a", "path": "/a" }, { "label": "b", "path": "/b" }],
            },
            "tried": [
                { "name": "code", "line": 9, "matched": false, "conditions": [
                    { "keyword": "files", "line": 11, "values": [".c", ".h"], "matched_by": null },
                ] },
                { "name": "films", "line": 12, "matched": true, "conditions": [
                    { "keyword": "files", "line": 15, "values": [".avi", ".mkv"], "matched_by": ".mkv" },
                ] },
            ],
        })
    );
}

#[test]
fn paths_are_taken_from_the_volumes_root() {
    let sandbox = Sandbox::new(RAIFTAB);
    for typed in ["x/a.c", "/x/a.c", "./x//y/../a.c", "/mnt/raif/x/a.c"] {
        assert_eq!(sandbox.run(&["explain", "--json", "tab", typed]).json()["path"], "x/a.c");
    }
    for typed in ["", "/", "x/", "/mnt/raif", "../a.c"] {
        assert_eq!(sandbox.run(&["explain", "tab", typed]).code, 4, "{typed}");
    }
}

#[test]
fn a_wrong_raiftab_is_refused_as_by_lint() {
    let sandbox = Sandbox::new("nonsense");
    let (explained, linted) =
        (sandbox.run(&["explain", "tab", "a"]), sandbox.run(&["lint", "tab"]));
    assert_eq!((explained.code, explained.stderr), (1, linted.stderr));
}
