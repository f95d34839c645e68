// SPDX-License-Identifier: GPL-2.0

//! Each limit, from both sides, and files that are not UTF-8 text.

use crate::{parse, refusal, with_match, with_rule, BRANCHES, DEFAULT_RULE};
use raif_core::raiftab::{MAX_RULES, MAX_SIZE};

/// Checks that `make(limit)` is valid, and that one more is refused in words that hold `message`.
#[track_caller]
fn check_limit(limit: usize, make: impl Fn(usize) -> String, message: &str) {
    parse(make(limit));
    let refusal = refusal(make(limit + 1));
    assert!(refusal.contains(message), "{refusal}");
}

fn repeated(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

fn one_branch(label: &str, path: &str) -> String {
    format!("raif-branch {label}\nbranch {path}\n{DEFAULT_RULE}")
}

#[test]
fn branches() {
    check_limit(
        64,
        |count| repeated(count, |n| format!("raif-branch b{n}\nbranch /{n}\n")) + DEFAULT_RULE,
        "tab:129:13: branch `b64` is one more than the limit of 64 branches; remove some",
    );
}

#[test]
fn rules() {
    let rule = |n| format!("raif-rule r{n}\nraif-level 1\nfiles .{n}\n");
    check_limit(
        MAX_RULES,
        |count| format!("{BRANCHES}{DEFAULT_RULE}{}", repeated(count - 1, rule)),
        "tab:3080:11: rule `r1023` is one more than the limit of 1024 rules; merge",
    );
}

#[test]
fn size() {
    let valid = with_rule("raif-level 1");
    check_limit(
        MAX_SIZE,
        |size| valid.clone() + &"#".repeat(size - valid.len()),
        "tab:1:1: the file is larger than 1 MiB, the limit for a raiftab; check",
    );
}

#[test]
fn lengths() {
    let x = |length| "x".repeat(length);
    let too_long = "is 64 bytes long; shorten it to 63 bytes or fewer";
    check_limit(63, |n| one_branch(&x(n), "/a"), too_long);
    check_limit(63, |n| format!("{BRANCHES}raif-rule {}\nraif-level 1", x(n)), too_long);
    check_limit(63, |n| format!("{BRANCHES}domain {}\n{DEFAULT_RULE}", x(n)), too_long);
    check_limit(255, |n| one_branch("a", &format!("/{}", x(n))), "is 256 bytes long");
    check_limit(4095, |n| one_branch("a", &"/ab".repeat(n)[..n]), "is 4096 bytes long");
    check_limit(1024, |n| with_match(&format!("files {}", x(n))), "is 1025 bytes long");
}

/// Quadratic work on any of these would take hours.
#[test]
fn the_largest_inputs_take_linear_time() {
    let fill = |piece: &str| piece.repeat((MAX_SIZE - 1000) / piece.len());
    for lines in [format!("files {}", fill("a,")), fill("uid 1\n"), fill("\u{a0}") + "gid 1"] {
        assert_eq!(parse(with_match(&lines)).rules.len(), 2);
    }
    for text in [fill("x"), fill("\""), with_rule(&format!("branch-ids {}", fill("disk1,")))] {
        assert!(refusal(text).len() < 300);
    }
}

#[test]
fn wide_encodings_are_named_with_or_without_a_mark() {
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}# 日本語\n{}", with_rule("raif-level 1"));
        let encoded: [(&str, Vec<u8>); 4] = [
            ("UTF-16LE", text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
            ("UTF-16BE", text.encode_utf16().flat_map(u16::to_be_bytes).collect()),
            ("UTF-32LE", text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect()),
            ("UTF-32BE", text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect()),
        ];
        for (name, bytes) in encoded {
            assert_eq!(
                refusal(bytes),
                format!(
                    "tab:1:1: the file is encoded in {name}; save it as UTF-8, or convert it with \
                     `iconv -f {name} -t UTF-8`"
                )
            );
        }
    }
}

#[test]
fn binary_files_are_called_that() {
    let files: [&[u8]; 4] = [b"\x7fELF\x02\x01\x01\0\0\0", &[0; 4096], b"PK\x03\x04", b"# a\nb\0"];
    for file in files {
        assert!(refusal(file).contains("binary"), "{}", refusal(file));
    }
}
