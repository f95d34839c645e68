// SPDX-License-Identifier: GPL-2.0

//! What every layer uses: errors, sets, stripe arithmetic, the lock order, and the surroundings.

pub mod error;
pub mod family;
pub(crate) mod invariant;
pub mod layout;
pub mod level;
pub(crate) mod locks;
pub mod lower;
pub mod set;
#[cfg(not(MODULE))]
#[path = "host/mod.rs"]
pub mod sys;
pub mod text;
