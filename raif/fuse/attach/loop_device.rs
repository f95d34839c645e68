// SPDX-License-Identifier: GPL-2.0

//! A loop device that goes by itself with its last user.

use linux_raw_sys::loop_device::{
    loop_config, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LO_FLAGS_AUTOCLEAR,
};
use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// Another program may take a free device first.
const ATTEMPTS: u32 = 64;

pub(super) struct LoopDevice {
    pub(super) path: PathBuf,
    pub(super) number: u64,
    _held: File,
}

fn open(path: &str) -> io::Result<File> {
    let file = OpenOptions::new().read(true).write(true).open(path);
    file.map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")))
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}

impl LoopDevice {
    #[allow(unsafe_code)]
    pub(super) fn over(file: &File) -> io::Result<Self> {
        let control = open("/dev/loop-control")?;
        // SAFETY: It has only numbers and arrays of them.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        (config.fd, config.info.lo_flags) = (file.as_raw_fd() as u32, LO_FLAGS_AUTOCLEAR as u32);
        for _ in 0..ATTEMPTS {
            // SAFETY: The request takes no argument.
            let free = unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) };
            let path = format!("/dev/loop{}", checked(free)?);
            let device = open(&path)?;
            // SAFETY: The request reads a `loop_config`.
            match checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &config) })
            {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                outcome => {
                    let number = outcome.and_then(|_| device.metadata())?.rdev();
                    // A kernel may refuse to mount a device that is open for writing.
                    return Ok(Self { _held: File::open(&path)?, path: path.into(), number });
                }
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }
}
