// SPDX-License-Identifier: GPL-2.0

//! `raifctl upgrade`: gives a volume the format of a new one.

use crate::kernel::{Bytes, Channel};
use crate::output::{shell_word, Output};
use crate::status::report::Report;
use crate::Exit;
use anyhow::Result;
use serde::Serialize;
use std::fmt;
use std::path::Path;

#[derive(Serialize)]
struct Outcome {
    mount: Bytes,
    /// This command has changed the format.
    upgraded: bool,
    has_old_checksums: bool,
}

pub fn run(mount: &Path, output: Output) -> Result<Exit> {
    let channel = Channel::open(mount)?;
    let upgraded = Report::fetch(&channel)?.can_upgrade;
    channel.command(&[b"upgrade"])?;
    let Report { mount, has_old_checksums, .. } = Report::fetch(&channel)?;
    output.report(&Outcome { mount, upgraded, has_old_checksums }).map(|()| Exit::Success)
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.upgraded {
            true => writeln!(out, "{} is upgraded, and older releases now refuse it.", self.mount)?,
            false => writeln!(out, "{} has the newest format already.", self.mount)?,
        }
        if self.has_old_checksums {
            let mount = shell_word(&self.mount.0);
            writeln!(out, "Next, to give older data the stronger checksums:")?;
            writeln!(out, "  raifctl apply {mount}")?;
        }
        Ok(())
    }
}
