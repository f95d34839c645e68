// SPDX-License-Identifier: GPL-2.0

//! How raifctl's requests reach the server.
//!
//! FUSE carries only an ioctl's own argument, and at most 16 KiB of that. So a request is sent in
//! parts through one open file, and its reply is fetched likewise. Besides the core's requests there
//! are those that start with the word `server`. All this is private to one version of RAIF.

use crate::caller::Caller;
use crate::errno::{require, Result, E2BIG, EBUSY, EINVAL, EOPNOTSUPP, EPERM};
use crate::inode::Inode;
use parking_lot::Mutex;
use raif_core::format::record::mode;
use raif_core::frontend;
use raif_core::volume::control::MAX_REQUEST;
use rustix::ioctl::{opcode, Ioctl, IoctlOutput, Opcode};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ffi::c_void;
use std::os::fd::AsFd;

/// What statfs(2) gives as the type of any FUSE mount.
pub const MAGIC: u32 = 0x6573_5546;
/// The types under which the table of mounts lists a volume.
pub const MOUNT_TYPES: [&str; 2] = ["fuseblk.raif", "fuse.raif"];

const PART_SIZE: usize = (1 << 14) - 1;
type Part = [u8; PART_SIZE];

/// Takes a part of a request, after a length of 16 bits and the flags below. With the last, it
/// returns the length of the reply.
pub(crate) const SEND: u32 = opcode::write::<Part>(0xd7, 2) as u32;
/// Gives the next part of the reply.
pub(crate) const FETCH: u32 = opcode::read::<Part>(0xd7, 3) as u32;

/// While replies of so many bytes have not been fetched, only an administrator gets another.
const MOST_WAITING: usize = 64 << 20;

const HEADER_SIZE: usize = 3;
const IS_FIRST: u8 = 1;
const IS_LAST: u8 = 2;
const IS_MOUNT_READ_ONLY: u8 = 4;

/// The reply to `server describe`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Description {
    /// The volume's own mount options, as the module would show them.
    pub options: String,
    /// Whether the kernel passes sync(2) on.
    pub sync_is_barrier: bool,
    /// Why the module was asked for and could not be had.
    pub fallback: Option<String>,
    /// The user who has mounted it.
    pub owner: u32,
}

/// For each open file, the request so far, or what is left of its reply.
#[derive(Default)]
pub(crate) struct Exchanges(Mutex<HashMap<u64, Vec<u8>>>);

impl Exchanges {
    pub(crate) fn next_part(&self, handle: u64) -> Vec<u8> {
        let mut all = self.0.lock();
        let Some(left) = all.get_mut(&handle) else { return Vec::new() };
        // The reply is stored backwards, so that taking its start moves nothing.
        let part = left.drain(left.len().saturating_sub(PART_SIZE)..).rev().collect();
        if left.is_empty() {
            all.remove(&handle);
        }
        part
    }

    pub(crate) fn end(&self, handle: u64) {
        self.0.lock().remove(&handle);
    }
}

/// Takes a part, and carries the request out if it is the last.
pub(crate) fn receive(about: &Inode, handle: u64, caller: Caller, part: &[u8]) -> Result<i32> {
    let (&[low, high, flags], rest) = part.split_first_chunk::<HEADER_SIZE>().ok_or(EINVAL)?;
    let exchanges = &about.server.exchanges.0;
    let earlier = exchanges.lock().remove(&handle).filter(|_| flags & IS_FIRST == 0);
    let mut request = earlier.unwrap_or_default();
    request.extend(rest.get(..u16::from_ne_bytes([low, high]).into()).ok_or(EINVAL)?);
    let is_privileged = caller.is_administrator();
    if flags & IS_LAST == 0 {
        // Else anybody could fill the server's memory.
        require(is_privileged, EPERM)?;
        require(request.len() <= MAX_REQUEST, E2BIG)?;
        exchanges.lock().insert(handle, request);
        return Ok(0);
    }
    let mut reply = match request.strip_prefix(b"server\0") {
        Some(words) => answer_for_server(about, words, is_privileged)?,
        None => {
            let is_read_only = flags & IS_MOUNT_READ_ONLY != 0;
            let reply = frontend::control(about, &request, is_privileged, is_read_only)?;
            if about.kind == mode::FILE && request.starts_with(b"import\0") {
                about.server.invalidate_attributes(about);
            }
            reply.to_vec()
        }
    };
    let length = reply.len().try_into().map_err(|_| E2BIG)?;
    reply.reverse();
    let mut all = exchanges.lock();
    let waiting = || all.values().map(|it| it.len() + PART_SIZE).sum::<usize>();
    require(is_privileged || waiting() < MOST_WAITING, EBUSY)?;
    all.insert(handle, reply);
    Ok(length)
}

fn answer_for_server(about: &Inode, words: &[u8], is_privileged: bool) -> Result<Vec<u8>> {
    let (server, words) = (&about.server, Vec::from_iter(words.split(|&byte| byte == 0)));
    let reply = match words[..] {
        [b"describe"] => serde_json::to_value(server.describe()).map_err(|_| EINVAL)?,
        // Anybody may call sync(2). This leaves lost writes for their writers to hear of.
        [b"sync"] => server.write_out().map(|()| serde_json::json!({}))?,
        _ if !is_privileged => return Err(EPERM),
        [b"remount", options] => server.remount(options).to_json(),
        [b"join", raiftab, options] => server.join(raiftab, options).to_json(),
        _ => return Err(EOPNOTSUPP),
    };
    Ok(reply.to_string().into_bytes())
}

struct Call<'a>(u32, &'a mut Part);

#[allow(unsafe_code)]
// SAFETY: Both opcodes state the size of a part, and FUSE reads or writes no more than that.
unsafe impl Ioctl for Call<'_> {
    type Output = usize;
    const IS_MUTATING: bool = true;

    fn opcode(&self) -> Opcode {
        self.0 as Opcode
    }

    fn as_ptr(&mut self) -> *mut c_void {
        self.1.as_mut_ptr().cast()
    }

    unsafe fn output_from_ptr(result: IoctlOutput, _: *mut c_void) -> rustix::io::Result<usize> {
        Ok(result as usize)
    }
}

/// raifctl's side: sends a request through a `file` on a FUSE mount, and gives the reply. Another
/// server than RAIF's gives an error.
#[allow(unsafe_code)]
pub fn exchange(file: impl AsFd, request: &[u8]) -> rustix::io::Result<Vec<u8>> {
    // SAFETY: See `Call`.
    let call = |opcode, part: &mut Part| unsafe { rustix::ioctl::ioctl(&file, Call(opcode, part)) };
    let is_read_only =
        rustix::fs::fstatvfs(&file)?.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY);
    let (mut part, mut left, mut flags) = ([0; PART_SIZE], request, IS_FIRST);
    let length = loop {
        let (own, rest) = left.split_at(left.len().min(PART_SIZE - HEADER_SIZE));
        flags |= if rest.is_empty() { IS_LAST } else { 0 };
        flags |= if is_read_only { IS_MOUNT_READ_ONLY } else { 0 };
        let [low, high] = (own.len() as u16).to_ne_bytes();
        part[..HEADER_SIZE].copy_from_slice(&[low, high, flags]);
        part[HEADER_SIZE..][..own.len()].copy_from_slice(own);
        match call(SEND, &mut part)? {
            length if rest.is_empty() => break length,
            _ => (left, flags) = (rest, 0),
        }
    };
    let mut reply = Vec::new();
    while reply.len() < length {
        call(FETCH, &mut part)?;
        reply.extend(&part[..PART_SIZE.min(length - reply.len())]);
    }
    Ok(reply)
}
