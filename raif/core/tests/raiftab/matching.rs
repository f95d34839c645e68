// SPDX-License-Identifier: GPL-2.0

//! Which files each match keyword takes.

use crate::{parse, with_match, BRANCHES, DEFAULT_RULE};
use raif_core::raiftab::Subject;

fn matches(lines: &str, subject: Subject<'_>) -> bool {
    !parse(with_match(lines)).rule_for(&subject).is_default()
}

fn named(name: &str) -> Subject<'_> {
    Subject { name: name.as_bytes(), ..Subject::default() }
}

#[test]
fn files_takes_endings_and_globs() {
    let cases: &[(&str, &[&str], &[&str])] = &[
        (".c", &["a.c", "A.C", ".c"], &["a.cc", "ac", "c"]),
        (".tar.gz", &["a.TAR.gz"], &["a.gz"]),
        (".c .h", &["a.c", "a.h"], &["a.o"]),
        ("Makefile", &["makefile"], &["Makefile.am", "GNUmakefile"]),
        ("Makefile*", &["Makefile", "MAKEFILE.am"], &["aMakefile"]),
        (".git*", &[".gitignore"], &["a.git"]),
        ("*a*b", &["ab", ".xaxbxb"], &["ba", "abx"]),
        ("?.txt", &["a.txt", "語.txt"], &[".txt", "ab.txt"]),
        ("[a-cя]x", &["Bx", "яx"], &["dx", "Яx"]),
        ("[!a-c]", &["d"], &["A", "dd"]),
        ("[]-]", &["]", "-"], &["a"]),
        ("*.r[[:digit:]]", &["a.r1"], &["a.rs"]),
        (r"a\*", &["a*"], &["ab"]),
        ("'a, b #1'", &["a, b #1"], &["a"]),
        ("{uuid}", &["{UUID}"], &["uuid"]),
    ];
    for (pattern, taken, left) in cases {
        let lines = format!("files {pattern}");
        taken.iter().for_each(|name| assert!(matches(&lines, named(name)), "{pattern} {name}"));
        left.iter().for_each(|name| assert!(!matches(&lines, named(name)), "{pattern} {name}"));
    }
}

#[test]
fn a_byte_that_is_not_utf8_is_one_character() {
    let subject = Subject { name: b"caf\xe9", ..Subject::default() };
    assert!(matches("files caf?", subject));
    assert!(!matches("files café", subject));
}

#[test]
fn many_stars_do_not_take_exponential_time() {
    assert!(!matches(&format!("files {}b", "*a".repeat(100)), named(&"a".repeat(255))));
}

#[test]
fn under_takes_whole_directories() {
    let inside = |lines, directory: &str| {
        matches(lines, Subject { directory: directory.as_bytes(), ..Subject::default() })
    };
    for lines in ["under a/b", "under /a/b/", "under ./a//b", "under /x /a/b"] {
        assert!(inside(lines, "a/b") && inside(lines, "a/b/c"), "{lines}");
        assert!(!["a", "a/bc", "A/b", "c/a/b", ""].iter().any(|other| inside(lines, other)));
        assert!(parse(with_match(lines)).needs_directory());
    }
    assert!(inside("under /", "") && inside("under /", "a"));
}

#[test]
fn numbers_match_up_to_their_bounds() {
    type Set = fn(&mut Subject<'_>, u64);
    let cases: &[(&str, Set, u64, u64)] = &[
        ("uid 0,1000", |file, n| file.uid = n as u32, 1000, 1001),
        ("gid 100", |file, n| file.gid = n as u32, 100, 0),
        ("mode 0110", |file, n| file.mode = n as u16, 0o750, 0o740),
        ("larger-than 1.5 KiB", |file, n| file.size = n, 1537, 1536),
        ("smaller-than 1G", |file, n| file.size = n, (1 << 30) - 1, 1 << 30),
        ("smaller-than 10\nsmaller-than 20", |file, n| file.size = n, 19, 20),
        ("idle-for 30d", |file, n| file.idle_seconds = n, 2_592_000, 2_591_999),
        ("idle-for 2 hours", |file, n| file.idle_seconds = n, 7200, 7199),
        ("idle-for 5m", |file, n| file.idle_seconds = n, 300, 299),
        ("hotter-than 10", |file, n| file.opens_per_hour = n as u32, 11, 10),
    ];
    for &(lines, set, taken, left) in cases {
        for (number, expected) in [(taken, true), (left, false)] {
            let mut subject = Subject::default();
            set(&mut subject, number);
            assert_eq!(matches(lines, subject), expected, "{lines} with {number}");
        }
    }
}

#[test]
fn every_keyword_must_hold_and_each_says_whether_it_does() {
    let lines = "files .c\nuid 7\nfiles .h";
    assert!(matches(lines, Subject { uid: 7, ..named("a.h") }));
    assert!(!matches(lines, named("a.h")));
    let raiftab = parse(with_match(lines));
    let verdicts = raiftab.rules[0].conditions.iter().map(|condition| {
        (condition.keyword.name(), condition.passed_by(&named("a.h")).map(ToString::to_string))
    });
    assert_eq!(Vec::from_iter(verdicts), [("files", Some(".h".into())), ("uid", None)]);
}

#[test]
fn the_first_match_wins_and_the_default_comes_last_wherever_it_stands() {
    let raiftab = parse(format!(
        "{BRANCHES}{DEFAULT_RULE}raif-rule a\nraif-level 1\nfiles a*\n\
         raif-rule c\nraif-level 1\nfiles .c"
    ));
    let chosen = ["a.c", "b.c", "b.h"].map(|name| raiftab.rule_for(&named(name)).name.to_vec());
    assert_eq!(chosen, [&b"a"[..], b"c", b"rest"]);
}
