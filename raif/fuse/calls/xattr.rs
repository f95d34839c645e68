// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, and the ACLs that are stored as such.

use super::attributes::SET_GID;
use crate::acl::{self, Acl};
use crate::caller::Caller;
use crate::errno::{require, Result, EINVAL, EOPNOTSUPP};
use crate::inode::Inode;
use raif_core::error::Error;
use raif_core::frontend::{self, flags, Inode as _};
use raif_core::volume::{Attributes, XattrMode};
use rustix::thread::CapabilitySet;

const TRUSTED: &[u8] = b"trusted.";

/// The kernel passes any name on, and checks permissions only for those that it knows.
fn require_known(name: &[u8]) -> Result {
    match [b"user.", TRUSTED, b"security."].iter().find_map(|prefix| name.strip_prefix(*prefix)) {
        Some(rest) => require(!rest.is_empty(), EINVAL),
        None => require([acl::ACCESS, acl::DEFAULT].contains(&name), EOPNOTSUPP),
    }
}

pub(crate) fn get(inode: &Inode, name: &[u8]) -> Result<Vec<u8>> {
    require_known(name)?;
    Ok(inode.state().xattr(name)?.to_vec())
}

/// The names, each with a NUL after it.
pub(crate) fn list(inode: &Inode, caller: Caller) -> Result<Vec<u8>> {
    let (mut names, mut is_trusted) = (Vec::new(), None);
    inode.state().list_xattrs(&mut |name| {
        let ask = || caller.can(CapabilitySet::SYS_ADMIN);
        if !name.starts_with(TRUSTED) || *is_trusted.get_or_insert_with(ask) {
            names.extend_from_slice(name);
            names.push(0);
        }
    })?;
    Ok(names)
}

/// Sets or removes one. An ACL may also take the set-group-id bit away.
pub(crate) fn set(
    inode: &Inode,
    name: &[u8],
    value: Option<&[u8]>,
    mode: XattrMode,
    caller: Caller,
) -> Result {
    require_known(name)?;
    inode.require_unprotected()?;
    let acl = value.filter(|_| name == acl::ACCESS).map(Acl::parse).transpose()?;
    let value = value.filter(|_| acl.as_ref().is_none_or(Acl::is_extended));
    let Attributes { mode: before, gid, .. } = inode.node().attributes();
    let drops_set_gid = acl.is_some() && before & SET_GID != 0 && !caller.may_keep_set_gid(gid);
    let (now, lost) = (inode.stamp(), if drops_set_gid { SET_GID } else { 0 });
    let edit = |stored: &mut Attributes| {
        stored.mode = acl.as_ref().map_or(stored.mode, |acl| acl.applied_to(stored.mode) & !lost);
        stored.changed = now;
    };
    match frontend::set_xattr(inode, name, value, mode, edit) {
        Err(Error::NoAttribute) if [acl::ACCESS, acl::DEFAULT].contains(&name) => {
            frontend::change_attributes(inode, edit)
        }
        outcome => outcome,
    }?;
    inode.end_change(flags::SYNC)
}
