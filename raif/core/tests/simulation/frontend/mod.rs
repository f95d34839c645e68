// SPDX-License-Identifier: GPL-2.0

//! The policy that front ends share, driven by a front end with a simulated page cache.

mod attributes;
mod cache;
mod files;
mod filling;
mod lower;
mod model;
mod mounts;
mod schedule;
mod streams;
mod system;
mod writeback;
