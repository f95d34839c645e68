// SPDX-License-Identifier: GPL-2.0

//! Paths in a raiftab, and branches whose directories overlap.

use super::lexer::Value;
use super::problem::{problem, Problem, Quoted};
use super::{BranchEntry, MAX_PATH};
use crate::error::Result;
use crate::lower::Site;
use crate::sys::Vec;

const MAX_NAME: usize = 255;

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(name, [] | [b'.']))
}

/// Whether `path` is `directory` or lies below it. Neither has `.`, `..` or a needless slash.
pub fn is_within(path: &[u8], directory: &[u8]) -> bool {
    path.strip_prefix(directory)
        .is_some_and(|rest| matches!(rest, [] | [b'/', ..]) || matches!(directory, [] | [b'/']))
}

fn check_lengths(value: &Value<'_>) -> Result<(), Problem> {
    value.within(MAX_PATH, "path")?;
    names(value.text)
        .try_for_each(|text| Value { text, ..*value }.within(MAX_NAME, "directory name").map(drop))
}

/// Joins the names of `path` to `root`. It keeps `..`, whose meaning depends on symlinks.
fn normalize(root: &[u8], path: &[u8]) -> Result<Vec<u8>> {
    let mut normal = Vec::from_slice(root)?;
    for name in names(path) {
        if normal.len() > root.len() {
            normal.push(b'/')?;
        }
        normal.extend_from_slice(name)?;
    }
    Ok(normal)
}

/// The value of `branch` or `raifmnt`.
pub(super) fn read_absolute(value: &Value<'_>) -> Result<Vec<u8>, Problem> {
    let cure = match value.text {
        [b'/', ..] => {
            check_lengths(value)?;
            return Ok(normalize(b"/", value.text)?);
        }
        [b'~' | b'$', ..] => "write it out from `/`, because `~` and variables are not expanded",
        text if text.contains(&b':') => "mount that file system first, and give its directory",
        _ => "write the whole path, starting with `/`",
    };
    let shown = value.shown();
    Err(problem!(value.span, "the path {shown} is not absolute", "{cure}"))
}

/// A value of `under`, with no slash at either end.
pub(super) fn read_volume_directory(value: &Value<'_>) -> Result<Vec<u8>, Problem> {
    check_lengths(value)?;
    let (span, shown) = (value.span, value.shown());
    if names(value.text).any(|name| name == b"..") {
        return Err(problem!(span, "{shown} holds `..`", "write the path from the volume's root"));
    }
    if !value.quoted && value.text.contains(&b'*') {
        return Err(problem!(
            span,
            "{shown} holds a wildcard, which `under` does not take",
            "name the directory alone, in quotes if `*` is part of its name",
        ));
    }
    Ok(normalize(b"", value.text)?)
}

/// Where an absolute path leads if it has no symlink. The root is the empty path.
pub(super) fn resolve_lexically(path: &[u8]) -> Result<Vec<u8>> {
    let mut resolved = Vec::with_capacity(path.len())?;
    for name in names(path) {
        if name == b".." {
            let parent = resolved.iter().rposition(|&byte| byte == b'/');
            resolved.truncate(parent.unwrap_or(0));
        } else {
            resolved.push(b'/')?;
            resolved.extend_from_slice(name)?;
        }
    }
    Ok(resolved)
}

/// Refuses `later` if it lies within `earlier`, or that within it. Both mean one directory.
pub(super) fn check_overlap(
    earlier: &BranchEntry,
    later: &BranchEntry,
    later_within: bool,
    earlier_within: bool,
) -> Result<(), Problem> {
    let (relation, cure) = match (later_within, earlier_within) {
        (false, false) => return Ok(()),
        (true, true) => ("is the same directory as", "give each branch a directory of its own"),
        (true, false) => ("is inside", "use directories that lie side by side"),
        (false, true) => ("contains", "use directories that lie side by side"),
    };
    let (path, other_path) = (Quoted(&later.path), Quoted(&earlier.path));
    let (other, line) = (Quoted(&earlier.label), earlier.path_span.line);
    Err(problem!(
        later.path_span,
        "{path} {relation} branch {other} ({other_path}, line {line})",
        "{cure}",
    ))
}

pub(super) fn check_sites(
    branches: &[BranchEntry],
    sites: &[Option<&Site>],
) -> Result<(), Problem> {
    let within = |inner: &Site, outer: &Site| {
        inner.identity == outer.identity || inner.ancestors.contains(&outer.identity)
    };
    let found = || branches.iter().zip(sites).filter_map(|(branch, site)| Some((branch, (*site)?)));
    for (index, (later, site)) in found().enumerate() {
        for (earlier, other) in found().take(index) {
            check_overlap(earlier, later, within(site, other), within(other, site))?;
        }
    }
    Ok(())
}
