// SPDX-License-Identifier: GPL-2.0

//! A request to mount or remount as the core sees it, and what its caller is told.

use crate::monitor::Home;
use raif_core::error::Error;
use raif_core::frontend::{self, MountRequest};
use raif_core::lower::Errno;
use raif_core::raiftab::Raiftab;
use raif_core::sys::{self, Buffer, Severity};
use raif_core::volume::VolumeId;
use std::cell::{OnceCell, RefCell};
use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::{fmt, io};

/// What has come of a request.
#[derive(Debug, Default)]
pub struct Verdict {
    /// Why it has failed, if it has.
    pub refusal: Option<String>,
    /// It has failed because something else has the volume.
    pub is_busy: bool,
    /// What the caller should know besides.
    pub warnings: Vec<String>,
}

impl Verdict {
    /// raifctl takes each character of a refusal for a byte, as in the core's replies.
    pub(crate) fn to_json(&self) -> serde_json::Value {
        let refusal = self.refusal.as_ref().map(|it| String::from_iter(it.bytes().map(char::from)));
        serde_json::json!({ "refusal": refusal, "warnings": self.warnings })
    }
}

pub(crate) struct Asking<'a> {
    source: &'a [u8],
    is_read_only: bool,
    verdict: RefCell<Verdict>,
    pub(crate) home: OnceCell<Home>,
}

fn meaning(error: io::Error) -> Error {
    Errno(error.raw_os_error().unwrap_or(libc::EIO)).into()
}

type Count = Result<usize, Error>;

/// A way to read the file at `path`, unless it is not a regular one.
pub(crate) fn open_raiftab(
    path: &[u8],
) -> Result<Option<impl FnMut(&mut Buffer, Range<usize>) -> Count>, Error> {
    let path = OsStr::from_bytes(path);
    let open = || OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let file = std::fs::metadata(path).map_err(meaning)?.is_file().then(open);
    Ok(file.transpose().map_err(meaning)?.map(|file: File| {
        move |text: &mut Buffer, range: Range<usize>| {
            file.read_at(&mut text[range.clone()], range.start as u64).map_err(meaning)
        }
    }))
}

impl<'a> Asking<'a> {
    pub(crate) fn new(source: &'a [u8], is_read_only: bool) -> Self {
        Self { source, is_read_only, verdict: RefCell::default(), home: OnceCell::new() }
    }

    pub(crate) fn read_raiftab(&self) -> Result<Raiftab, Error> {
        frontend::read_raiftab(self, || open_raiftab(self.source))
    }

    pub(crate) fn verdict<T>(&self, outcome: &Result<T, Error>) -> Verdict {
        let Verdict { refusal, warnings, .. } = self.verdict.take();
        let error = outcome.as_ref().err();
        let refusal = error.map(|error| refusal.unwrap_or_else(|| error.to_string()));
        Verdict { refusal, is_busy: error == Some(&Error::Busy), warnings }
    }
}

impl MountRequest for Asking<'_> {
    fn source(&self) -> &[u8] {
        self.source
    }

    fn read_only(&self) -> bool {
        self.is_read_only
    }

    fn explain(&self, reason: fmt::Arguments<'_>) {
        sys::log(Severity::Error, reason);
        self.verdict.borrow_mut().refusal = Some(reason.to_string());
    }

    fn warn(&self, warning: fmt::Arguments<'_>) {
        sys::log(Severity::Warning, warning);
        self.verdict.borrow_mut().warnings.push(warning.to_string());
    }

    fn claim(&self, volume: VolumeId) -> bool {
        Home::claim(&volume.to_string()).is_some_and(|home| self.home.set(home).is_ok())
    }
}
