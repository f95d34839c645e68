// SPDX-License-Identifier: GPL-2.0

//! Any text is a raiftab that the engine can trust, or gives one printable line.

#![no_main]

use raif_core::raiftab::{Raiftab, Subject};

fn check_rules(raiftab: &Raiftab, text: &[u8]) {
    assert_eq!(raiftab.rules.iter().filter(|rule| rule.is_default()).count(), 1);
    for rule in raiftab.rules.iter() {
        assert!(rule.level.allows_width(rule.width) && rule.width <= rule.branches.len());
        assert!(rule.branches.iter().all(|&index| !raiftab.branches[usize::from(index)].spare));
    }
    // The last line stands in for a file's path, so that the fuzzer can aim at the patterns.
    let path = text.rsplit(|&byte| byte == b'\n').next().unwrap();
    let mut parts = path.rsplitn(2, |&byte| byte == b'/');
    let (name, directory) = (parts.next().unwrap(), parts.next().unwrap_or_default());
    let subject = Subject { name, directory, ..Subject::default() };
    assert!(raiftab.rule_for(&subject).matches(&subject));
}

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    match Raiftab::parse(text) {
        Ok(raiftab) => check_rules(&raiftab, text),
        Err(problem) => {
            let message = problem.in_file(b"raiftab").to_string();
            assert!(!message.contains(char::is_control), "{message:?}");
            assert!(text.get(problem.span().bytes()).is_some(), "{message}");
        }
    }
});
