// SPDX-License-Identifier: GPL-2.0

//! Branches that overlap through symlinks and bind mounts.

use crate::{parse, with_rule};
use raif_core::lower::{Identity, Site};

/// A directory with the first of `inodes`, below the others.
fn site(filesystem: u64, inodes: &[u64]) -> Option<Site> {
    let mut identities = inodes.iter().map(|&inode| Identity { filesystem, inode });
    let mut site = Site { identity: identities.next()?, ..Site::default() };
    identities.for_each(|identity| site.ancestors.push(identity).unwrap());
    Some(site)
}

fn verdict(sites: [Option<Site>; 4]) -> Result<(), String> {
    let checked =
        parse(with_rule("raif-level 5")).check_sites(&sites.each_ref().map(Option::as_ref));
    checked.map_err(|problem| problem.in_file(b"tab").to_string())
}

#[test]
fn siblings_other_file_systems_and_absent_branches_pass() {
    assert_eq!(verdict([site(1, &[5, 2]), site(1, &[6, 2]), None, site(2, &[5, 2])]), Ok(()));
}

#[test]
fn overlaps_are_reported_at_the_later_branch() {
    assert_eq!(
        verdict([None, site(1, &[5, 2]), None, site(1, &[5, 2])]).unwrap_err(),
        "tab:8:8: `/branch/d4` is the same directory as branch `disk2` (`/branch/d2`, line 4); \
         give each branch a directory of its own"
    );
    assert_eq!(
        verdict([site(1, &[5, 2]), site(1, &[9, 7, 5, 2]), None, None]).unwrap_err(),
        "tab:4:8: `/branch/d2` is inside branch `disk1` (`/branch/d1`, line 2); use directories \
         that lie side by side"
    );
    assert_eq!(
        verdict([site(1, &[9, 5, 2]), site(1, &[5, 2]), None, None]).unwrap_err(),
        "tab:4:8: `/branch/d2` contains branch `disk1` (`/branch/d1`, line 2); use directories \
         that lie side by side"
    );
}
