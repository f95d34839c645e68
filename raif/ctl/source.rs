// SPDX-License-Identifier: GPL-2.0

//! A raiftab file, as the commands that are given one read it.

use crate::diagnostic::Diagnostic;
use crate::output::{print_aside, reason, Name, Output};
use anyhow::{anyhow, Result};
use raif_core::raiftab::{Raiftab, MAX_SIZE};
use serde::Serialize;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub struct Source<'a> {
    pub path: Name<'a>,
    pub text: Vec<u8>,
}

impl<'a> Source<'a> {
    /// Reads one byte past the limit at most, since the path may be a disk's.
    pub fn read(path: &'a Path) -> Result<Self> {
        let (name, mut text) = (Name(path.as_os_str().as_bytes()), Vec::new());
        File::open(path)
            .and_then(|file| file.take(MAX_SIZE as u64 + 1).read_to_end(&mut text))
            .map_err(|error| anyhow!("cannot read the raiftab {name}: {}", reason(&error)))?;
        Ok(Self { path: name, text })
    }

    /// The raiftab, or `None` once its refusal is printed.
    pub fn parse_or_report(&self, output: Output) -> Result<Option<Raiftab>> {
        let problem = match Raiftab::parse(&self.text) {
            Ok(raiftab) => return Ok(Some(raiftab)),
            Err(problem) => problem,
        };
        let diagnostics = [Diagnostic::from(problem)];
        self.show(&diagnostics, output);
        output.report(&Refusal { raiftab: self.path, valid: false, diagnostics })?;
        Ok(None)
    }

    /// Shows people each diagnostic beside its line. Scripts find them in the report.
    pub fn show(&self, diagnostics: &[Diagnostic], output: Output) {
        if !output.json {
            diagnostics.iter().for_each(|diagnostic| print_aside(&diagnostic.render(self)));
        }
    }
}

#[derive(Serialize)]
struct Refusal<'a> {
    raiftab: Name<'a>,
    valid: bool,
    diagnostics: [Diagnostic; 1],
}

/// The diagnostic has said it all.
impl fmt::Display for Refusal<'_> {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ok(())
    }
}
