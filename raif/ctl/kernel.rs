// SPDX-License-Identifier: GPL-2.0

//! Talks to the module, or to the FUSE server, through a file or directory of a mounted volume.

use crate::output::{reason, Name};
use anyhow::{anyhow, bail, ensure, Context, Result};
use raif_core::volume::control::{IOCTL, MAGIC};
use raif_fuse::control::{self as fuse, Description};
use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::ioctl::{Ioctl, IoctlOutput, Opcode};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::ffi::c_void;
use std::fmt;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// No reply is longer.
const REPLY_CAPACITY: usize = 4 << 20;

/// An open file or directory of a volume.
pub struct Channel {
    file: OwnedFd,
    pub path: Bytes,
    pub is_directory: bool,
    /// What its server says of itself, unless the module has the volume.
    pub server: Option<Description>,
}

/// A command was refused, and has changed nothing.
#[derive(Debug)]
pub struct Refused(pub String);

impl fmt::Display for Refused {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for Refused {}

/// The module does not know a request. That is so between an upgrade and the next boot.
#[derive(Debug)]
pub struct TooOld;

impl fmt::Display for TooOld {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("the loaded module is too old for this command")
    }
}

impl std::error::Error for TooOld {}

#[derive(Deserialize)]
struct Verdict {
    refusal: Option<Bytes>,
}

#[derive(Deserialize)]
struct Page<T> {
    files: Vec<T>,
    next: Option<u64>,
}

impl Channel {
    pub fn open(path: &Path) -> Result<Self> {
        let name = Name(path.as_os_str().as_bytes());
        let failure = |errno| match errno {
            Errno::NOTCONN => anyhow!("{}", crate::mount::unmount::describe_dead(path)),
            _ => anyhow!("{name}: {}", reason(&errno.into())),
        };
        // Opening a device or FIFO could block, or have an effect.
        let kind = FileType::from_raw_mode(rustix::fs::stat(path).map_err(failure)?.st_mode);
        ensure!(
            kind.is_file() || kind.is_dir(),
            "{name} is neither a regular file nor a directory"
        );
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        // Looking at a file is no use of it, but only its owner may say so.
        let open = |flags| rustix::fs::open(path, flags, Mode::empty());
        let file = open(flags | OFlags::NOATIME).or_else(|_| open(flags)).map_err(failure)?;
        let magic = rustix::fs::fstatfs(&file).map_err(failure)?.f_type as u32;
        let server = (magic == fuse::MAGIC).then(|| describe_server(&file)).flatten();
        ensure!(
            magic == MAGIC || server.is_some(),
            "{name} is not on a mounted RAIF volume; `findmnt -t raif,fuseblk.raif,fuse.raif` lists them"
        );
        Ok(Self { file, path: Bytes(name.0.to_vec()), is_directory: kind.is_dir(), server })
    }

    /// A regular file of the same volume, which is open already.
    pub fn through(&self, file: OwnedFd) -> Self {
        Self { file, path: Bytes::default(), is_directory: false, server: self.server.clone() }
    }

    /// Whether the caller may change the volume: it is root, or has mounted it through FUSE.
    pub fn is_administrator(&self) -> bool {
        let user = rustix::process::geteuid();
        user.is_root() || self.server.as_ref().is_some_and(|it| it.owner == user.as_raw())
    }

    fn exchange(&self, request: &[u8]) -> rustix::io::Result<Vec<u8>> {
        if self.server.is_some() {
            return fuse::exchange(&self.file, request);
        }
        let mut reply = vec![0; REPLY_CAPACITY];
        let length = exchange(&self.file, request, &mut reply)?;
        reply.truncate(length);
        (reply.len() == length).then_some(reply).ok_or(Errno::MSGSIZE)
    }

    /// Sends a command with its arguments, and decodes the reply.
    pub fn ask<T: DeserializeOwned>(&self, words: &[&[u8]]) -> Result<T> {
        let reply = &match self.exchange(&words.join(&0)) {
            Err(Errno::OPNOTSUPP) if self.server.is_some() => {
                bail!("the volume's server is too old for this command; mount the volume anew")
            }
            Err(Errno::OPNOTSUPP | Errno::NOTTY) => bail!(TooOld),
            Err(Errno::PERM) => bail!("this command needs root"),
            outcome => outcome
                .map_err(|errno| anyhow!("the volume did not answer: {}", reason(&errno.into())))?,
        };
        if let Ok(Verdict { refusal: Some(words) }) = serde_json::from_slice(reply) {
            // The module has escaped the names in it.
            return Err(Refused(String::from_utf8_lossy(&words.0).into_owned()).into());
        }
        serde_json::from_slice(reply).context("the module and raifctl are of different versions")
    }

    /// Sends a command that has nothing to report.
    pub fn command(&self, words: &[&[u8]]) -> Result<()> {
        self.ask(words).map(|de::IgnoredAny| ())
    }

    /// Its path from the volume's root, whatever is mounted where.
    pub fn path_in_volume(&self) -> Result<Vec<u8>> {
        #[derive(Deserialize)]
        struct Reply {
            path: Bytes,
        }
        self.ask(&[b"path"]).map(|Reply { path }| path.0)
    }

    /// Calls `visit` with each file of a selection.
    pub fn each_file<T: DeserializeOwned>(
        &self,
        selection: &[&[u8]],
        mut visit: impl FnMut(T),
    ) -> Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            let page: Page<T> =
                self.ask(&[&[b"files", from.to_string().as_bytes()], selection].concat())?;
            page.files.into_iter().for_each(&mut visit);
            next = page.next;
        }
        Ok(())
    }

    /// Syncs the volume. Its errors are for the programs that wrote, and status shows their cause.
    pub fn write_out(&self) {
        let _ = rustix::fs::syncfs(&self.file);
        // The kernel may have passed on only the mapped pages, or seen no change that needs a sync.
        if self.server.is_some() {
            let _ = self.command(&[b"server", b"sync"]);
        }
    }

    /// Has the module look for missing branches now, if the caller may ask for that.
    pub fn look_for_branches(&self) -> Result<()> {
        match self.is_administrator() {
            true => self.command(&[b"look"]),
            false => Ok(()),
        }
    }
}

/// `None` if the file is on some other FUSE file system.
fn describe_server(file: &OwnedFd) -> Option<Description> {
    serde_json::from_slice(&fuse::exchange(file, b"server\0describe").ok()?).ok()
}

struct Exchange([u64; 4]);

#[allow(unsafe_code)]
// SAFETY: The opcode takes four 64-bit words, and returns a length.
unsafe impl Ioctl for Exchange {
    type Output = usize;
    const IS_MUTATING: bool = true;

    fn opcode(&self) -> Opcode {
        IOCTL as Opcode
    }

    fn as_ptr(&mut self) -> *mut c_void {
        self.0.as_mut_ptr().cast()
    }

    unsafe fn output_from_ptr(length: IoctlOutput, _: *mut c_void) -> rustix::io::Result<usize> {
        Ok(length as usize)
    }
}

#[allow(unsafe_code)]
fn exchange(file: &OwnedFd, request: &[u8], reply: &mut [u8]) -> rustix::io::Result<usize> {
    let words =
        [request.as_ptr() as usize, request.len(), reply.as_mut_ptr() as usize, reply.len()];
    // SAFETY: The file is RAIF's, which reads only `request` and writes only `reply`.
    unsafe { rustix::ioctl::ioctl(file, Exchange(words.map(|word| word as u64))) }
}

/// A string from the module, in which each character stands for one byte. It prints like a [`Name`].
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub Vec<u8>);

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes: Result<_, _> =
            String::deserialize(deserializer)?.chars().map(u8::try_from).collect();
        bytes.map(Self).map_err(de::Error::custom)
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Name(&self.0).serialize(serializer)
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        Name(&self.0).fmt(out)
    }
}
