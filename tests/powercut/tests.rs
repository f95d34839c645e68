// SPDX-License-Identifier: GPL-2.0

//! The checker must pass all that a crash may leave, and nothing else.

use crate::check::{check, Tally, BLOCK};
use crate::history::{Files, History};
use crate::journal::{parse, pattern};

/// The files that each journal starts with: `0`, with three blocks.
fn old() -> Vec<u8> {
    pattern(100, 3 * BLOCK)
}

fn files(named: &[(&str, &[u8])]) -> Files {
    named.iter().map(|(name, bytes)| (name.parse().unwrap(), bytes.to_vec())).collect()
}

fn verdict(journal: &str, found: &[(&str, &[u8])]) -> Result<Tally, String> {
    let mut history = History::starting_with(files(&[("0", &old())]));
    for operation in parse(journal).unwrap() {
        history.add(operation).unwrap();
    }
    check(&history, &files(found)).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_refused(journal: &str, found: &[(&str, &[u8])], reason: &str) {
    let message = verdict(journal, found).unwrap_err();
    assert!(message.contains(reason), "{message}");
}

const OVERWRITE: &str = "write 0 0 8192 1\n";
const APPEND: &str = "write 0 12288 5000 1\n";
const REPLACE: &str = "create 0.draft\nwrite 0.draft 0 5000 1\npublish 0\n";

#[test]
fn unsynced_blocks_may_be_old_or_new() {
    let mixed = [&old()[..BLOCK], &pattern(1, 8192)[BLOCK..], &old()[2 * BLOCK..]].concat();
    let tally = Tally { operations: 1, synced: 1, old: 1, new: 1 };
    assert_eq!(verdict(OVERWRITE, &[("0", &mixed)]), Ok(tally));
}

#[test]
fn a_block_may_be_any_of_its_unsynced_versions() {
    let between = [&pattern(1, 8192)[..], &old()[2 * BLOCK..]].concat();
    verdict(&format!("{OVERWRITE}write 0 0 8192 2\n"), &[("0", &between)]).unwrap();
}

#[test]
fn a_torn_or_zeroed_block_is_refused() {
    let torn = [&pattern(1, 8192)[..512], &old()[512..]].concat();
    assert_refused(OVERWRITE, &[("0", &torn)], "block 0 of 0, which has 12288 bytes, is neither");
    let zeroed = [&[0; BLOCK], &old()[BLOCK..]].concat();
    assert_refused(OVERWRITE, &[("0", &zeroed)], "neither old nor new, but zeros");
}

#[test]
fn one_wrong_bit_beside_a_write_is_refused() {
    let mut rotten = old();
    rotten[3 * BLOCK - 1] ^= 1;
    assert_refused(
        OVERWRITE,
        &[("0", &rotten)],
        "block 2 of 0, which has 12288 bytes, is not what",
    );
}

#[test]
fn synced_writes_must_be_there() {
    for sync in ["synced 0\n", "synced all\n"] {
        assert_refused(&format!("{OVERWRITE}{sync}"), &[("0", &old())], "not what was synced");
        assert_refused(&format!("{APPEND}{sync}"), &[("0", &old())], "it had 17288 when synced");
    }
    verdict(&format!("{OVERWRITE}synced directory\n"), &[("0", &old())]).unwrap();
}

#[test]
fn an_unfinished_line_promises_nothing() {
    verdict(&format!("{OVERWRITE}synced 0"), &[("0", &old())]).unwrap();
}

#[test]
fn an_append_may_stop_at_a_block_boundary_only() {
    let whole = [old(), pattern(1, 5000)].concat();
    for size in [3 * BLOCK, 4 * BLOCK, whole.len()] {
        verdict(APPEND, &[("0", &whole[..size])]).unwrap();
    }
    for size in [2 * BLOCK, 3 * BLOCK + 1] {
        assert_refused(APPEND, &[("0", &whole[..size])], "when synced");
    }
}

#[test]
fn bytes_that_a_synced_truncation_cut_off_stay_away() {
    let journal = "resize 0 100\nsynced 0\nresize 0 12288\n";
    assert_refused(journal, &[("0", &old())], "neither old nor new");
    verdict(journal, &[("0", &[&old()[..100], &[0; 12188]].concat())]).unwrap();
}

#[test]
fn a_replaced_file_is_old_or_new() {
    let new = pattern(1, 5000);
    verdict(REPLACE, &[("0", &old())]).unwrap();
    verdict(REPLACE, &[("0", &old()), ("0.draft", b"")]).unwrap();
    verdict(REPLACE, &[("0", &new)]).unwrap();
    assert_refused(REPLACE, &[("0", b"")], "0 has 0 bytes");
    assert_refused(REPLACE, &[("0", &new[..BLOCK])], "0 has 4096 bytes");
    assert_refused(REPLACE, &[("0", &[0; 5000])], "but zeros");
    assert_refused(REPLACE, &[], "0 is missing");
    assert_refused(REPLACE, &[("0", &new), ("0.draft", &new)], "0.draft should not exist");
    assert_refused(&format!("{REPLACE}synced directory\n"), &[("0", &old())], "0 has 12288 bytes");
}

#[test]
fn a_synced_draft_survives_under_one_name() {
    let journal = REPLACE.replace("publish", "synced 0.draft\npublish");
    assert_refused(&journal, &[("0", &old())], "0.draft is missing");
}

#[test]
fn names_may_go_back_to_the_last_sync_only() {
    verdict("delete 0\n", &[]).unwrap();
    verdict("delete 0\ncreate 1\n", &[("0", &old())]).unwrap();
    assert_refused("delete 0\n", &[("0", b"")], "0 has 0 bytes");
    assert_refused("delete 0\nsynced directory\n", &[("0", &old())], "0 should not exist");
    assert_refused("create 1\nsynced 1\n", &[("0", &old())], "1 is missing");
    assert_refused("", &[("0", &old()), ("1", b"")], "nobody made 1");
}
