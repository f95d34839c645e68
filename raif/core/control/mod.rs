// SPDX-License-Identifier: GPL-2.0

//! What raifctl can ask of a mounted volume.
//!
//! A request is a command and its arguments, with a NUL between them. The reply is one JSON object.
//! Both are private to one version of RAIF; scripts use raifctl's own JSON.

mod json;
mod location;
mod status;

pub use status::Health;

use crate::error::{Error, Result};
use crate::sys::Vec;
use crate::volume::{Handle, Volume};
use json::Json;

/// `_IOWR(0xd7, 1, u64[4])`: the address and length of the request, and those of the reply.
pub const IOCTL: u32 = 0xc020_d701;
/// What statfs(2) gives as the type of a volume.
pub const MAGIC: u32 = u32::from_be_bytes(*b"RAIF");
/// The longest request, in bytes.
pub const MAX_REQUEST: usize = 16 << 10;

impl Volume {
    /// Answers a request that came through the node `about`.
    pub fn control<V: core::ops::Deref<Target = Self>>(
        &self,
        request: &[u8],
        about: &Handle<V>,
        _privileged: bool,
    ) -> Result<Vec<u8>> {
        let mut reply = Json::new();
        match request {
            b"status" => self.report_status(&mut reply)?,
            b"where" => self.report_location(about.file()?, &mut reply)?,
            _ => return Err(Error::Unsupported),
        }
        reply.finish()
    }
}
