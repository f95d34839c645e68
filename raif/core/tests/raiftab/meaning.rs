// SPDX-License-Identifier: GPL-2.0

//! What valid raiftabs mean.

use crate::{parse, with_rule, BRANCHES, DEFAULT_RULE};
use raif_core::level::Level;
use raif_core::raiftab::{Raiftab, Subject};

const COUNTED: &str = r#"raifmnt /mnt/raif
nr-raif-branches 4
    raif-branch  ssd
    branch       /branch/flash
    raif-branch  disk1
    branch       /branch/d1
    raif-branch  disk2
    branch       /branch/d2
    raif-branch  nas
    branch       /branch/nfs

nr-raif-rules 3
raif-rule source
    raif-level   1
    numbranch    2
    branch-ids   ssd, nas
    files        ".c", ".h", "Makefile*"
raif-rule video
    raif-level   5
    stripe-unit  256K
    branch-ids   disk1,disk2,nas
    files        ".mkv", ".mp4"
raif-rule default
    raif-level   0
    stripe-unit  16
    branch-ids   ssd,disk1,disk2
"#;

#[test]
fn a_raiftab_with_every_count_is_read() {
    let raiftab = Raiftab::parse(COUNTED.as_bytes()).unwrap();
    assert_eq!(raiftab.mount_point.as_deref(), Some(&b"/mnt/raif"[..]));
    let nas = &raiftab.branches[3];
    assert_eq!((&*nas.label, &*nas.path, nas.line), (&b"nas"[..], &b"/branch/nfs"[..], 9));
    let rules = raiftab.rules.iter();
    let layouts =
        rules.map(|rule| (rule.line, rule.level, rule.unit_blocks, rule.branches.to_vec()));
    assert_eq!(
        Vec::from_iter(layouts),
        [
            (13, Level::Mirror, 32, vec![0, 3]),
            (18, Level::RotatingParity, 64, vec![1, 2, 3]),
            (23, Level::Stripe, 16, vec![0, 1, 2]),
        ]
    );
    assert_eq!((raiftab.most_tolerated(), raiftab.needs_directory()), (1, false));
}

#[test]
fn the_shipped_example_uses_three_levels() {
    let raiftab = Raiftab::parse(include_bytes!("../../../../raiftab.example")).unwrap();
    let level = |name| raiftab.rule_for(&Subject { name, ..Subject::default() }).level.name();
    assert_eq!([level(b"main.c"), level(b"heat.mkv"), level(b"sort.tmp")], ["1", "5", "0"]);
}

#[test]
fn the_raiftabs_in_the_reference_are_valid() {
    let page = include_str!("../../../../Documentation/raiftab.md");
    let blocks = page.split("```raiftab\n").skip(1).filter_map(|rest| rest.split("```").next());
    let parsed: Vec<_> = blocks.map(|block| Raiftab::parse(block.as_bytes()).unwrap()).collect();
    assert!(!parsed.is_empty());
}

#[test]
fn defaults_leave_out_spares_and_put_parity_last() {
    let raiftab = parse(format!("{BRANCHES}spare\nraif-rule r\nraif-level 4"));
    let rule = raiftab.default_rule();
    assert_eq!((&*rule.branches, rule.width, rule.parity_branch), (&[0, 1, 2][..], 3, Some(2)));
    assert_eq!((rule.checksums, rule.group_by_directory, rule.priority), (true, false, 0));
    assert_eq!((raiftab.name_branches.len(), raiftab.name_branches_line), (0, 0));
}

#[test]
fn a_branch_is_named_by_its_label_before_its_path() {
    let text =
        with_rule("raif-level 0\nbranch-ids d1, D2, /branch/d3, d4\nraif-branch d1\nbranch /x");
    assert_eq!(*parse(text).default_rule().branches, [4, 1, 2, 3]);
}

#[test]
fn one_branch_may_hold_the_names_alone_if_there_is_no_other() {
    let raiftab = parse(format!("raif-branch a\nbranch /a\nname-branches a\n{DEFAULT_RULE}"));
    assert_eq!((&*raiftab.name_branches, raiftab.name_branches_line), (&[0][..], 3));
}

#[test]
fn paths_keep_their_bytes_but_lose_needless_slashes() {
    let cases: &[(&[u8], &[u8])] = &[
        (b"//mnt/./a//", b"/mnt/a"),
        (b"/mnt/link/../a", b"/mnt/link/../a"),
        (b"/", b"/"),
        (b"/mnt/bob's", b"/mnt/bob's"),
        (b"/mnt/caf\xe9", b"/mnt/caf\xe9"),
        (br"/mnt/a\x2db", br"/mnt/a\x2db"),
        (b"/mnt/a# comment", b"/mnt/a"),
        (b"'/mnt/\"a\", #1'", b"/mnt/\"a\", #1"),
        ("“/mnt/мой диск”".as_bytes(), "/mnt/мой диск".as_bytes()),
    ];
    for (written, path) in cases {
        let text = [DEFAULT_RULE.as_bytes(), b"raif-branch a\nbranch ", written].concat();
        assert_eq!(&*parse(text).branches[0].path, *path);
    }
}

#[test]
fn stripe_units_count_pages_unless_they_have_a_unit() {
    let cases =
        [("1", 1), ("16384", 16384), ("8192B", 2), ("64kb", 16), ("1.5 MiB", 384), (".5M", 128)];
    for (written, blocks) in cases {
        let raiftab = parse(with_rule(&format!("raif-level 0\nstripe-unit {written}")));
        assert_eq!(raiftab.default_rule().unit_blocks, blocks, "{written}");
    }
}
