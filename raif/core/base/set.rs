// SPDX-License-Identifier: GPL-2.0

//! Branch ids, and sets of branches, members or columns in one word.

use crate::error::{Error, Result};
use crate::level::MAX_BRANCHES;
use core::marker::PhantomData;
use core::ops::{BitAnd, BitOr, Sub};
use core::sync::atomic::{AtomicU64, Ordering};

/// A branch's number within its volume. It outlasts renaming, moving and replacing the branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BranchId(u8);

impl BranchId {
    /// The id with this number, if a volume can have that many branches.
    pub fn new(number: u8) -> Result<Self> {
        (usize::from(number) < MAX_BRANCHES).then_some(Self(number)).ok_or(Error::Damaged)
    }

    /// The id's number.
    pub fn number(self) -> u8 {
        self.0
    }
}

/// Something that a number below 64 stands for.
pub trait Element: Copy {
    /// The number.
    fn index(self) -> usize;
    /// What a number below 64 stands for.
    fn from_index(index: usize) -> Self;
}

impl Element for BranchId {
    fn index(self) -> usize {
        self.0.into()
    }

    fn from_index(index: usize) -> Self {
        Self((index % MAX_BRANCHES) as u8)
    }
}

impl Element for usize {
    fn index(self) -> usize {
        self
    }

    fn from_index(index: usize) -> Self {
        index
    }
}

/// A set of up to 64 elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Set<T>(u64, PhantomData<T>);

/// A set of branches.
pub type BranchSet = Set<BranchId>;

impl<T: Element> Set<T> {
    /// The empty set.
    pub const EMPTY: Self = Self::from_bits(0);

    /// The set in which bit `n` stands for element `n`.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits, PhantomData)
    }

    /// The set as one bit for each element.
    pub fn bits(self) -> u64 {
        self.0
    }

    /// The set of one element.
    pub fn of(element: T) -> Self {
        Self::from_bits(1 << (element.index() % 64))
    }

    /// Adds an element.
    pub fn insert(&mut self, element: T) {
        *self = *self | Self::of(element);
    }

    /// Takes an element out.
    pub fn remove(&mut self, element: T) {
        *self = *self - Self::of(element);
    }

    /// Whether the element is in the set.
    pub fn contains(self, element: T) -> bool {
        !(self & Self::of(element)).is_empty()
    }

    /// The number of elements.
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there is no element.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The elements in ascending order.
    pub fn iter(self) -> impl Iterator<Item = T> + Clone {
        let mut left = self.0;
        core::iter::from_fn(move || {
            let lowest = (left != 0).then(|| left.trailing_zeros())?;
            left &= left - 1;
            Some(T::from_index(lowest as usize))
        })
    }

    /// The elements that `keep` accepts.
    pub fn filter(self, mut keep: impl FnMut(T) -> bool) -> Self {
        self.iter().filter(|&element| keep(element)).collect()
    }
}

impl<T: Element> Default for Set<T> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<T: Element> FromIterator<T> for Set<T> {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Self {
        elements.into_iter().fold(Self::EMPTY, |set, element| set | Self::of(element))
    }
}

impl<T: Element> BitOr for Set<T> {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self::from_bits(self.0 | other.0)
    }
}

impl<T: Element> BitAnd for Set<T> {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self::from_bits(self.0 & other.0)
    }
}

impl<T: Element> Sub for Set<T> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self::from_bits(self.0 & !other.0)
    }
}

/// A set of branches that threads read and change without a lock.
#[derive(Default)]
pub struct SharedSet(AtomicU64);

impl SharedSet {
    /// The set as it is now.
    pub fn get(&self) -> BranchSet {
        Set::from_bits(self.0.load(Ordering::SeqCst))
    }

    /// Replaces the set.
    pub fn set(&self, branches: BranchSet) {
        self.0.store(branches.0, Ordering::SeqCst);
    }

    /// Adds `branches`.
    pub fn add(&self, branches: BranchSet) {
        self.0.fetch_or(branches.0, Ordering::SeqCst);
    }

    /// Takes `branches` out.
    pub fn remove(&self, branches: BranchSet) {
        self.0.fetch_and(!branches.0, Ordering::SeqCst);
    }

    /// Empties the set and returns what it held.
    pub fn take(&self) -> BranchSet {
        Set::from_bits(self.0.swap(0, Ordering::SeqCst))
    }
}
