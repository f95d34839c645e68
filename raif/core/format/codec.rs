// SPDX-License-Identifier: GPL-2.0

//! Little-endian fields in and out of byte strings.

use crate::error::{Error, Result};
use crate::lower::Time;
use crate::set::{BranchId, BranchSet};
use crate::sys::Vec;

/// Takes fields off the front of a byte string, and gives `Damaged` at its end.
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// Starts at the first of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// What has not been taken.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// The next `length` bytes.
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(length).ok_or(Error::Damaged)?;
        self.0 = rest;
        Ok(taken)
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk().ok_or(Error::Damaged)?;
        self.0 = rest;
        Ok(*taken)
    }

    /// The next field.
    pub fn get<T: Field>(&mut self) -> Result<T> {
        T::read(self)
    }

    /// A number that must not exceed `most`.
    pub fn at_most(&mut self, most: u64) -> Result<u64> {
        Some(self.get()?).filter(|&number| number <= most).ok_or(Error::Damaged)
    }

    /// A number that only ever counts up.
    pub fn counter(&mut self) -> Result<u64> {
        self.at_most(super::MAX_COUNTER)
    }

    /// Up to 255 bytes behind their length.
    pub fn short_bytes(&mut self) -> Result<&'a [u8]> {
        let length: u8 = self.get()?;
        self.bytes(length.into())
    }
}

/// Appends fields to a byte string. A failed allocation shows at [`Writer::finish`].
pub struct Writer(Result<Vec<u8>>);

impl Writer {
    /// Starts an empty string with room for `capacity` bytes.
    pub fn new(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    /// Appends `bytes` as they are.
    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        if let Some(error) = self.0.as_mut().ok().and_then(|all| all.extend_from_slice(bytes).err())
        {
            self.0 = Err(error);
        }
        self
    }

    /// Appends a field.
    pub fn put(&mut self, field: impl Field) -> &mut Self {
        field.write(self);
        self
    }

    /// Appends up to 255 bytes behind their length.
    pub fn short_bytes(&mut self, bytes: &[u8]) -> &mut Self {
        let Ok(length) = u8::try_from(bytes.len()) else {
            self.0 = Err(Error::NameTooLong);
            return self;
        };
        self.put(length).bytes(bytes)
    }

    /// The bytes so far.
    pub fn written(&self) -> usize {
        self.0.as_ref().map_or(0, |bytes| bytes.len())
    }

    /// Takes the string.
    pub fn finish(&mut self) -> Result<Vec<u8>> {
        core::mem::replace(&mut self.0, Err(Error::Invalid))
    }
}

/// A value with one encoding.
pub trait Field: Sized {
    /// Decodes it.
    fn read(reader: &mut Reader<'_>) -> Result<Self>;
    /// Encodes it.
    fn write(self, writer: &mut Writer);
}

macro_rules! integer_fields {
    ($($integer:ty),*) => {$(
        impl Field for $integer {
            fn read(reader: &mut Reader<'_>) -> Result<Self> {
                reader.array().map(Self::from_le_bytes)
            }

            #[inline]
            fn write(self, writer: &mut Writer) {
                writer.bytes(&self.to_le_bytes());
            }
        }
    )*};
}
integer_fields!(u8, u16, u32, u64, i64);

impl Field for bool {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        match reader.get::<u8>()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Error::Damaged),
        }
    }

    fn write(self, writer: &mut Writer) {
        writer.put(u8::from(self));
    }
}

impl Field for BranchId {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Self::new(reader.get()?)
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.number());
    }
}

impl Field for BranchSet {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        reader.get().map(Self::from_bits)
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.bits());
    }
}

impl Field for Time {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let time = Self { seconds: reader.get()?, nanoseconds: reader.get()? };
        (time.nanoseconds < 1_000_000_000).then_some(time).ok_or(Error::Damaged)
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.seconds).put(self.nanoseconds);
    }
}

/// Bytes before a frame's payload: magic, checksum and length.
pub const FRAME_HEADER: usize = 16;

/// Wraps a payload in its magic, checksum and length. `seed` starts the checksum.
pub fn frame(magic: &[u8; 8], seed: u32, payload: &[u8]) -> Result<Vec<u8>> {
    let length = u32::try_from(payload.len()).map_err(|_| Error::TooBig)?;
    let mut writer = Writer::new(FRAME_HEADER + payload.len());
    writer.bytes(magic).put(frame_checksum(seed, payload)).put(length).bytes(payload).finish()
}

/// The length, header included, that the frame at the start of `bytes` claims to have.
pub(crate) fn claimed_length(magic: &[u8; 8], bytes: &[u8]) -> Option<usize> {
    let mut reader = Reader::new(bytes.strip_prefix(magic)?);
    let (_checksum, length): (u32, u32) = (reader.get().ok()?, reader.get().ok()?);
    Some(FRAME_HEADER + length as usize)
}

/// The payload of the frame that `bytes` start with.
pub fn unframe<'a>(magic: &[u8; 8], seed: u32, bytes: &'a [u8]) -> Result<&'a [u8]> {
    let mut reader = Reader::new(bytes);
    if reader.array()? != *magic {
        return Err(Error::Damaged);
    }
    let (checksum, length): (u32, u32) = (reader.get()?, reader.get()?);
    let payload = reader.bytes(length as usize)?;
    (checksum == frame_checksum(seed, payload)).then_some(payload).ok_or(Error::Damaged)
}

fn frame_checksum(seed: u32, payload: &[u8]) -> u32 {
    crate::sys::crc32c(crate::sys::crc32c(seed, &(payload.len() as u32).to_le_bytes()), payload)
}
