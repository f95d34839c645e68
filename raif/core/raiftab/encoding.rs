// SPDX-License-Identifier: GPL-2.0

//! Telling text that the lexer can read from UTF-16, UTF-32 and binary files.
//!
//! Bytes that are not UTF-8 pass, because a Linux path may hold any.

use super::lexer::span_of_byte;
use super::problem::{problem, Problem, Quoted, Span};

const BYTE_ORDER_MARK: u32 = 0xfeff;
/// Ends a text file written under DOS.
pub(super) const END_OF_FILE_MARK: u8 = 0x1a;

pub(super) fn check(text: &[u8]) -> Result<(), Problem> {
    if let Some(encoding) = wide_encoding(text) {
        return Err(problem!(
            Span::START,
            "the file is encoded in {encoding}",
            "save it as UTF-8, or convert it with `iconv -f {encoding} -t UTF-8`",
        ));
    }
    if let Some(offset) = text.iter().position(|&byte| byte == 0) {
        return Err(problem!(
            span_of_byte(text, offset),
            "the file holds a NUL byte, so it is binary and not a raiftab",
            "give the path of the text file that lists the branches and rules",
        ));
    }
    let body = text.strip_suffix(&[END_OF_FILE_MARK]).unwrap_or(text);
    if let Some((offset, byte)) = body.iter().enumerate().find(|(_, &byte)| is_control(byte)) {
        let shown = Quoted(core::slice::from_ref(byte));
        return Err(problem!(
            span_of_byte(text, offset),
            "the line holds the control character {shown}",
            "delete it, or check that this is a text file and not a binary one",
        ));
    }
    Ok(())
}

fn is_control(byte: u8) -> bool {
    byte.is_ascii_control() && !(b'\t'..=b'\r').contains(&byte)
}

/// UTF-32 goes first, because its little-endian mark starts with that of UTF-16.
fn wide_encoding(text: &[u8]) -> Option<&'static str> {
    let encodings = [
        ("UTF-32LE", 4, false),
        ("UTF-32BE", 4, true),
        ("UTF-16LE", 2, false),
        ("UTF-16BE", 2, true),
    ];
    let found = encodings.into_iter().find(|&(_, width, big)| reads_as_text(text, width, big));
    found.map(|(name, ..)| name)
}

/// Whether units of `width` bytes give a byte-order mark, or text that starts as a raiftab would.
fn reads_as_text(text: &[u8], width: usize, big_endian: bool) -> bool {
    let append = |unit: u32, byte: &u8| (unit << 8) | u32::from(*byte);
    let units = text.chunks_exact(width).take(1024).map(|bytes| match big_endian {
        true => bytes.iter().fold(0, append),
        false => bytes.iter().rev().fold(0, append),
    });
    let is_text = |unit| unit <= u32::from(char::MAX) && !u8::try_from(unit).is_ok_and(is_control);
    match units.clone().next() {
        Some(BYTE_ORDER_MARK) => true,
        Some(0..0x80) => units.clone().all(is_text),
        _ => false,
    }
}
