// SPDX-License-Identifier: GPL-2.0

//! Values of `under` that name no directory of the volume, though they look as if they did.

use crate::diagnostic::Diagnostic;
use crate::fstab::{resolve, Fstab};
use crate::mounts::Mounts;
use raif_core::format::paths::PRIVATE;
use raif_core::raiftab::{is_within, Quoted, Raiftab, Span, Test};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// So many values are looked up in a mounted volume, and so many names read in one directory.
const MOST_LOOKUPS: usize = 256;
const MOST_NAMES: usize = 10_000;

/// Where volumes are, or will be, on this machine.
pub struct Places {
    /// Those of other raiftabs too, since a draft has another name than the file that is mounted.
    mount_points: Vec<PathBuf>,
    /// The root of the volume that is mounted from this raiftab.
    root: Option<PathBuf>,
}

impl Places {
    pub fn find(file: &Path, fstab: &Fstab, mounts: &Mounts) -> Self {
        let listed = fstab.0.iter().filter(|entry| entry.is_volume());
        let mounted = mounts.of_raif().map(|mount| mount.mount_point.clone());
        Self {
            mount_points: listed.map(|entry| entry.mount_point.clone()).chain(mounted).collect(),
            root: mounts.of_raiftab(file).map(|mount| mount.mount_point.clone()),
        }
    }
}

fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub fn check(raiftab: &Raiftab, text: &[u8], places: &Places) -> Vec<Diagnostic> {
    let own = raiftab.mount_point.iter().flat_map(|it| [path_of(it).into(), resolve(path_of(it))]);
    let mount_points = own.chain(places.mount_points.iter().cloned());
    let mut outside = Vec::from_iter(mount_points.map(|path| (path, "the mount point".to_owned())));
    outside.extend(raiftab.branches.iter().map(|branch| {
        (path_of(&branch.path).into(), format!("the directory of branch {}", Quoted(&branch.label)))
    }));
    let (mut diagnostics, mut lookups) = (Vec::new(), 0..MOST_LOOKUPS);
    for (index, rule) in raiftab.rules.iter().enumerate() {
        let lines = super::lines_of_rule(raiftab, index, text);
        for condition in rule.conditions.iter() {
            for test in condition.tests.iter() {
                let Test::Under(directory) = test else { break };
                let root = places.root.as_deref().filter(|_| lookups.next().is_some());
                let found = match root.and_then(|root| look_up(root, directory, condition.span)) {
                    Some(verdict) => verdict.err(),
                    None => starts_outside(directory, lines, &outside, condition.span)
                        .or_else(|| misspelt(directory, condition.span)),
                };
                if let Some(found) = found {
                    diagnostics.push(found);
                    break;
                }
            }
        }
    }
    diagnostics
}

fn starts_outside(
    directory: &[u8],
    lines: &[u8],
    outside: &[(PathBuf, String)],
    span: Span,
) -> Option<Diagnostic> {
    outside.iter().find_map(|(path, what)| {
        let whole = path.as_os_str().as_bytes();
        let prefix = whole.strip_prefix(b"/").filter(|it| !it.is_empty() && is_within(directory, it))?;
        // With a volume at /media, `under media` may well be meant.
        let is_absolute = || lines.windows(whole.len()).any(|written| written == whole);
        if !prefix.contains(&b'/') && !is_absolute() {
            return None;
        }
        let cause = format!(
            "`under` begins with {what}, {}, but is taken from the volume's root, so it matches no file",
            Quoted(whole)
        );
        let cure = match directory[prefix.len()..].strip_prefix(b"/") {
            Some(rest) => format!("give it as {}", Quoted(rest)),
            None => "name a directory in the volume, or choose disks with `branch-ids`".into(),
        };
        Some(Diagnostic::warning("under-outside-volume", span, cause, &cure))
    })
}

fn misspelt(directory: &[u8], span: Span) -> Option<Diagnostic> {
    let has_pair = |pair: &[u8]| directory.windows(2).any(|it| it == pair);
    let (flaw, cure) = match directory {
        _ if is_within(directory, PRIVATE) => ("is reserved, and holds no files", "remove it"),
        [b'~'] | [b'~', b'/', ..] | [b'$', b'H', b'O', b'M', b'E', ..] | [b'$', b'{', ..] => {
            ("is not expanded", "write the path from the volume's root")
        }
        _ if directory.contains(&b'\\') => (
            "has a backslash, which is an ordinary character here",
            "part names with `/`, and quote spaces",
        ),
        _ if directory.ends_with(b"*") || has_pair(b"*/") || directory.starts_with(b"*") => (
            "has a `*`, which is an ordinary character here",
            "name the directory alone; all below it matches",
        ),
        _ => return None,
    };
    Some(Diagnostic::warning(
        "under-never-matches",
        span,
        format!("{} {flaw}", Quoted(directory)),
        cure,
    ))
}

/// `None` if the volume has nothing like it, since it may be made later.
fn look_up(root: &Path, directory: &[u8], span: Span) -> Option<Result<(), Diagnostic>> {
    let warn =
        |cause, cure| Some(Err(Diagnostic::warning("under-never-matches", span, cause, cure)));
    let (mut reached, shown) = (root.to_owned(), Quoted(directory));
    for name in path_of(directory) {
        let Ok(found) = reached.join(name).symlink_metadata() else {
            let mut others =
                reached.read_dir().ok()?.flatten().take(MOST_NAMES).map(|it| it.file_name());
            let other = others.find(|other| other.eq_ignore_ascii_case(name) && other != name)?;
            let cause =
                format!("the volume has no {shown}, but it has {}", Quoted(other.as_bytes()));
            return warn(cause, "write the path in the same letter case as the directory");
        };
        if found.is_symlink() {
            let cause = format!(
                "{shown} leads through a symlink, but files match by their own directories"
            );
            return warn(cause, "name the directory that it leads to");
        } else if !found.is_dir() {
            return warn(format!("{shown} is not a directory"), "match a file's name with `files`");
        }
        reached.push(name);
    }
    Some(Ok(()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn causes(under: &str, places: &Places) -> String {
        let text = format!(
            "raif-branch a\nbranch /srv/a\nraif-rule r\nraif-level 0\nunder {under}\nraif-rule rest\nraif-level 0"
        );
        let found = check(&Raiftab::parse(text.as_bytes()).unwrap(), text.as_bytes(), places);
        found.iter().map(Diagnostic::to_string).collect()
    }

    #[test]
    fn the_mount_point_is_taken_from_fstab_and_from_the_mounts() {
        let fstab = Fstab::parse(b"/etc/raiftab /media raif\n/dev/a /other/disk ext4");
        let mounts = Mounts::parse(b"20 1 0:9 / /live/pool rw - raif /etc/raiftab.2 rw");
        let places = Places::find(Path::new("draft"), &fstab, &mounts);
        for under in ["/media/photos", "a, live/pool/photos", "/srv/a/photos"] {
            assert!(causes(under, &places).ends_with("give it as `photos`"), "{under}");
        }
        for under in ["media/photos", "/other/disk", "/live/pools", "/photos"] {
            assert_eq!(causes(under, &places), "");
        }
    }

    #[test]
    fn a_mounted_volume_shows_what_is_no_directory() {
        let root = tempfile::tempdir().unwrap();
        ["Photos", "srv/a"]
            .iter()
            .for_each(|it| std::fs::create_dir_all(root.path().join(it)).unwrap());
        std::fs::write(root.path().join("notes"), "").unwrap();
        std::os::unix::fs::symlink("Photos", root.path().join("link")).unwrap();
        let places = Places { mount_points: Vec::new(), root: Some(root.path().into()) };
        for (under, said) in
            [("photos/2024", "`Photos`"), ("notes", "not a directory"), ("link", "symlink")]
        {
            assert!(causes(under, &places).contains(said), "{under}");
        }
        assert_eq!(causes("Photos/2024, films, /srv/a", &places), "");
    }
}
