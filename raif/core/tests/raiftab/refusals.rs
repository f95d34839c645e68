// SPDX-License-Identifier: GPL-2.0

//! The exact words of refusals.

use crate::{refusal, BRANCHES, DEFAULT_RULE};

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
