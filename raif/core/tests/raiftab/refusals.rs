// SPDX-License-Identifier: GPL-2.0

//! The exact words of refusals.

use crate::{parse, refusal, with_match, with_rule, BRANCHES, DEFAULT_RULE};
use raif_core::raiftab::Raiftab;

/// Each case in `refusals.txt` is some lines of a raiftab, then `=> ` and the message.
#[test]
fn each_mistake_gets_its_line_cause_and_cure() {
    let cases = include_str!("refusals.txt").split("\n\n").skip(1);
    let mut wrong = String::new();
    for case in cases {
        let (lines, expected) = case.trim_end().split_once("=> ").unwrap();
        let found =
            refusal(lines.replace("BRANCHES\n", BRANCHES).replace("DEFAULT\n", DEFAULT_RULE));
        if found != expected {
            wrong += &format!("{lines}expected {expected}\n   found {found}\n\n");
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}

#[test]
fn users_text_is_escaped_and_cut() {
    assert!(refusal(b"caf\xe9\xc2\x9b").starts_with(r"tab:1:1: unknown keyword `caf\xe9\xc2\x9b`;"));
    let kept = "語".repeat(12);
    assert!(refusal("語".repeat(1000)).contains(&format!("`{kept}...{kept}`")));
    assert!(
        refusal("\n  \x1b[2J").starts_with(r"tab:2:3: the line holds the control character `\x1b`")
    );
}

#[test]
fn what_is_not_built_is_refused_by_name() {
    let in_branch = |line| format!("{BRANCHES}{line}\n{DEFAULT_RULE}");
    let in_rule = |line| with_rule(&format!("{line}\nraif-level 1"));
    let cases = [
        ("raif-level 6", with_rule("raif-level 6")),
        ("raif-level 01", with_rule("raif-level 01")),
        ("spare", in_branch("spare")),
        ("domain", in_branch("domain shelf")),
        ("width", in_rule("width 2")),
        ("group-by", in_rule("group-by directory")),
        ("checksum off", in_rule("Checksum OFF")),
        ("priority", in_rule("priority 1")),
        ("under", with_match("under a")),
        ("uid", with_match("uid 1")),
        ("gid", with_match("gid 1")),
        ("mode", with_match("mode 1")),
        ("larger-than", with_match("larger-than 1")),
        ("smaller-than", with_match("smaller-than 1")),
        ("idle-for", with_match("idle-for 1d")),
        ("hotter-than", with_match("hotter-than 1")),
    ];
    for (name, text) in cases {
        parse(&text);
        let problem = Raiftab::parse(text.as_bytes()).unwrap_err();
        assert_eq!(
            problem.cause(),
            format!("`{name}` is not supported yet by this version of RAIF")
        );
    }
    assert!(Raiftab::parse(in_rule("checksum on").as_bytes()).is_ok());
}
