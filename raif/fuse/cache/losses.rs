// SPDX-License-Identifier: GPL-2.0

//! Who is still to hear that a file's writes were lost.
//!
//! As in the kernel, each handle that was open at the time hears it once, from fsync(2). A later one
//! does only if nobody else has.

use raif_core::error::{Error, Result};

struct Loss {
    error: Error,
    /// Handles are numbered in the order of their opening.
    last_handle: u64,
    told: Vec<u64>,
    /// It has not kept the file from replacing another yet.
    is_unheeded: bool,
}

#[derive(Default)]
pub(crate) struct Losses(Option<Box<Loss>>);

impl Losses {
    pub(super) fn add(&mut self, error: Error, last_handle: u64) {
        self.0 = Some(Box::new(Loss { error, last_handle, told: Vec::new(), is_unheeded: true }));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn tell(&mut self, handle: u64) -> Result {
        let Some(loss) = &mut self.0 else { return Ok(()) };
        if loss.told.contains(&handle) || (handle > loss.last_handle && !loss.told.is_empty()) {
            return Ok(());
        }
        loss.told.push(handle);
        loss.is_unheeded = false;
        Err(loss.error)
    }

    pub(super) fn take_unheeded(&mut self) -> Result {
        let Some(loss) = &mut self.0 else { return Ok(()) };
        (!std::mem::take(&mut loss.is_unheeded)).then_some(()).ok_or(loss.error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_earlier_handle_hears_once_and_a_later_one_only_first() {
        let mut losses = Losses::default();
        assert_eq!(losses.tell(1), Ok(()));
        losses.add(Error::Io, 2);
        let heard = [3, 4, 1, 1, 2, 3].map(|handle| losses.tell(handle).is_err());
        assert_eq!(heard, [true, false, true, false, true, false]);
        losses.add(Error::NoSpace, 4);
        assert_eq!([losses.take_unheeded(), losses.take_unheeded()], [Err(Error::NoSpace), Ok(())]);
        assert_eq!(losses.tell(1), Err(Error::NoSpace));
    }
}
