// SPDX-License-Identifier: GPL-2.0

//! A request to mount or remount, and the raiftab that it names.

use crate::error::{Error, Result};
use crate::level::BLOCK_SIZE;
use crate::raiftab::{self, Raiftab};
use crate::sys::{self, Buffer, Severity};
use crate::text::Escaped;
use crate::volume::VolumeId;
use core::fmt;
use core::ops::Range;

/// A call of mount(2), or its like.
pub trait MountRequest {
    /// The raiftab's path.
    fn source(&self) -> &[u8];
    /// Whether the file system is to be read-only afterwards.
    fn read_only(&self) -> bool;
    /// Tells the caller why the request fails.
    fn explain(&self, reason: fmt::Arguments<'_>);
    /// Tells the caller what it should know although the request goes ahead.
    fn warn(&self, warning: fmt::Arguments<'_>) {
        sys::log(Severity::Warning, warning);
    }
    /// Whether no volume with this id is open where the [`Registry`](super::Registry) cannot see it,
    /// such as in another process. Nothing has been written yet.
    fn claim(&self, _volume: VolumeId) -> bool {
        true
    }
}

/// Stands in for a remount while the volume's raiftab is read again. That must never fail it.
pub(super) struct Rereading<'a, R> {
    pub(super) request: &'a R,
    pub(super) source: &'a [u8],
}

impl<R: MountRequest> MountRequest for Rereading<'_, R> {
    fn source(&self) -> &[u8] {
        self.source
    }

    fn read_only(&self) -> bool {
        self.request.read_only()
    }

    fn explain(&self, reason: fmt::Arguments<'_>) {
        self.request.warn(format_args!(
            "the raiftab in force stays, but the next mount would fail: {reason}"
        ));
    }
}

/// Reads and parses the request's raiftab. The front end's own errors pass through unchanged.
///
/// `open` gives `None` for anything but a regular file. Otherwise it gives a function that reads into
/// a range of a buffer, from the same offset in the file, and says how much it read.
pub fn read_raiftab<E, R>(
    request: &impl MountRequest,
    open: impl FnOnce() -> Result<Option<R>, E>,
) -> Result<Raiftab, E>
where
    E: Copy + From<Error> + Into<Error>,
    R: FnMut(&mut Buffer, Range<usize>) -> Result<usize, E>,
{
    const CURE: &str =
        "give the raiftab as the source, as in: mount -t raif /etc/raiftab /mnt/raif";
    let name = Escaped(request.source());
    let unreadable = |error: &E| match (*error).into() {
        Error::NoMemory => {}
        cause => request.explain(format_args!("{name}: cannot be read ({cause}); {CURE}")),
    };
    let Some(mut read) = open().inspect_err(unreadable)? else {
        request.explain(format_args!("{name}: not a regular file; {CURE}"));
        return Err(Error::Invalid.into());
    };
    // One byte more than a raiftab may have, so that the parser can tell when it is too long.
    let limit = raiftab::MAX_SIZE + 1;
    let (mut text, mut length) = (Buffer::new(limit.div_ceil(BLOCK_SIZE))?, 0);
    while length < limit {
        match read(&mut text, length..limit).inspect_err(unreadable)? {
            0 => break,
            count => length += count,
        }
    }
    Raiftab::parse(text.get(..length).unwrap_or_default()).map_err(|problem| {
        request.explain(format_args!("{}", problem.in_file(request.source())));
        problem.error().into()
    })
}
