// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs in the form of their extended attributes, and how they follow a file's mode.
//!
//! The kernel checks and enforces them. See acl(5) for the rules here.

use crate::errno::{Result, EINVAL};

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
/// A tag and permissions of 16 bits each, and an id.
const ENTRY_SIZE: usize = 8;
const PERMISSIONS: usize = 2;

const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

pub(crate) struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions lie that the mode shows, each with its shift there.
    shown: [(usize, u16); 3],
}

impl Acl {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        let entries = bytes.strip_prefix(&HEADER).filter(|it| it.len() % ENTRY_SIZE == 0);
        let entries = entries.ok_or(EINVAL)?;
        let find = |tag| {
            let index = entries.chunks_exact(ENTRY_SIZE).position(|it| it[..2] == [tag, 0]);
            index.map(|index| HEADER.len() + index * ENTRY_SIZE + PERMISSIONS).ok_or(EINVAL)
        };
        let group = find(MASK).or(find(OWNING_GROUP))?;
        Ok(Self {
            bytes: bytes.to_vec(),
            shown: [(find(OWNER)?, 6), (group, 3), (find(OTHERS)?, 0)],
        })
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether it says more than a mode can.
    pub(crate) fn is_extended(&self) -> bool {
        self.bytes.len() > HEADER.len() + self.shown.len() * ENTRY_SIZE
    }

    /// `mode` with the permissions of this ACL.
    pub(crate) fn applied_to(&self, mode: u16) -> u16 {
        let bits = |&(place, shift): &(usize, u16)| u16::from(self.bytes[place] & 7) << shift;
        (mode & !0o777) | self.shown.iter().map(bits).sum::<u16>()
    }

    /// Follows a chmod(2).
    pub(crate) fn set_mode(&mut self, mode: u16) {
        for (place, shift) in self.shown {
            self.bytes[place] = (mode >> shift) as u8 & 7;
        }
    }

    /// Turns a directory's default into the ACL of a new file that asks for `mode`. Gives its mode.
    pub(crate) fn inherit(&mut self, mode: u16) -> u16 {
        let mode = self.applied_to(mode) & mode;
        self.set_mode(mode);
        mode
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(entries: &[(u8, u8)]) -> Vec<u8> {
        let entry = |&(tag, permissions): &(u8, u8)| [tag, 0, permissions, 0, 9, 0, 0, 0];
        HEADER.into_iter().chain(entries.iter().flat_map(entry)).collect()
    }

    fn with_a_user(owner: u8, mask: u8, others: u8) -> Vec<u8> {
        encoded(&[(OWNER, owner), (2, 7), (OWNING_GROUP, 5), (MASK, mask), (OTHERS, others)])
    }

    #[test]
    fn the_mask_stands_for_the_group() {
        let mut acl = Acl::parse(&with_a_user(7, 6, 1)).unwrap();
        assert!(acl.is_extended());
        assert_eq!(acl.applied_to(0o104_000), 0o104_761);
        acl.set_mode(0o420);
        assert_eq!(acl.bytes(), with_a_user(4, 2, 0));
    }

    #[test]
    fn a_new_file_gets_what_both_it_and_the_default_allow() {
        let mut acl = Acl::parse(&with_a_user(7, 7, 1)).unwrap();
        assert_eq!(acl.inherit(0o102_664), 0o102_660);
        assert_eq!(acl.bytes(), with_a_user(6, 6, 0));
    }

    #[test]
    fn three_entries_are_only_a_mode() {
        let acl = Acl::parse(&encoded(&[(OWNER, 6), (OWNING_GROUP, 4), (OTHERS, 0)])).unwrap();
        assert_eq!((acl.is_extended(), acl.applied_to(0o777)), (false, 0o640));
    }

    #[test]
    fn a_broken_one_is_refused() {
        let whole = with_a_user(7, 7, 7);
        assert!((0..whole.len()).all(|length| Acl::parse(&whole[..length]).is_err()));
    }
}
