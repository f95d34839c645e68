// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

use super::inode::copy_attributes;
use super::{Inode, Raif};
use crate::frontend;
use crate::vfs::memory::Array;
use crate::vfs::xattr::{Expect, Operations};
use crate::volume::XattrMode;
use kernel::error::Result;

impl Operations for Raif {
    fn xattr(inode: &Inode, name: &[u8]) -> Result<Array<u8>> {
        Ok(inode.state().xattr(name)?.into_array())
    }

    fn list_xattrs(inode: &Inode, visit: &mut dyn FnMut(&[u8])) -> Result {
        Ok(inode.state().list_xattrs(visit)?)
    }

    fn set_xattr(
        inode: &Inode,
        name: &[u8],
        value: Option<&[u8]>,
        expect: Expect,
        change: &mut dyn FnMut(),
    ) -> Result {
        let mode = match expect {
            Expect::Anything => XattrMode::Any,
            Expect::Absent => XattrMode::Create,
            Expect::Present => XattrMode::Replace,
        };
        Ok(frontend::set_xattr(inode, name, value, mode, |stored| {
            change();
            copy_attributes(inode, stored);
        })?)
    }
}
