// SPDX-License-Identifier: GPL-2.0

//! Users' bytes as text that is safe in a log or on a terminal.

use crate::error::{Error, Result};
use crate::sys::Vec;
use core::fmt::{self, Write};

/// Shows a name or path in any script as it is, but escapes backslashes, bytes that are not UTF-8,
/// and characters that would move the cursor or reorder the line.
#[derive(Clone, Copy)]
pub struct Escaped<'a>(pub &'a [u8]);

fn disturbs_the_line(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn hex(out: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
            bytes.iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
        }
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if character == '\\' {
                    out.write_str("\\\\")?;
                } else if disturbs_the_line(character) {
                    hex(out, character.encode_utf8(&mut [0; 4]).as_bytes())?;
                } else {
                    out.write_char(character)?;
                }
            }
            hex(out, chunk.invalid())?;
        }
        Ok(())
    }
}

/// A string that grows fallibly.
#[derive(Default, PartialEq, Eq)]
pub struct Text(Vec<u8>);

impl Text {
    /// Formats `arguments` into a new string.
    pub fn format(arguments: fmt::Arguments<'_>) -> Result<Self> {
        let mut text = Self::default();
        text.write_fmt(arguments).map_err(|_| Error::NoMemory)?;
        Ok(text)
    }

    /// The string.
    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.0).unwrap_or_default()
    }

    /// The string's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend_from_slice(text.as_bytes()).map_err(|_| fmt::Error)
    }
}

impl fmt::Display for Text {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.as_str())
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), out)
    }
}
