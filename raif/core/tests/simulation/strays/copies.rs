// SPDX-License-Identifier: GPL-2.0

//! Copies of what the view has made, and hard links to it, are strays like any other.

use super::{Site, FOURTH};
use raif_core::format::record::mode;
use raif_core::lower::Kind;

impl Site {
    /// Does what `cp -a` does, or `cp -al` if it `links`.
    fn copy(&self, from: (usize, &str), to: (usize, &str), links: bool) {
        let source = self.disk(from.0, |disk| disk.clone());
        let mut all = source.walk(from.1.as_bytes());
        all.push((from.1.into(), source.find(from.1.as_bytes()).unwrap()));
        for (path, inode) in all.into_iter().rev() {
            let (path, kind) =
                ([to.1.as_bytes(), &path[from.1.len()..]].concat(), source.status(inode).kind);
            self.disk(to.0, |disk| {
                if links && kind != Kind::Directory {
                    return disk.link(inode, &path).unwrap();
                }
                let copy = disk.create(&path, kind, source.target(inode)).unwrap();
                disk.set_mode(copy, source.status(inode).mode);
                disk.set_note(copy, source.note(inode));
            });
        }
        self.disk(to.0, |disk| disk.sync_all());
    }

    fn paths_below(&self, bay: usize, start: &str) -> Vec<String> {
        self.tree(bay).into_keys().filter(|path| path.starts_with(start)).collect()
    }
}

fn with_an_album() -> Site {
    let site = Site::new();
    for directory in ["music", "music/album", "music/album/empty", "music/other"] {
        site.make(directory, mode::DIRECTORY);
    }
    site.make("music/album/link", mode::SYMLINK);
    site.make("music/album/track", mode::FILE);
    site.sync();
    site
}

#[test]
fn a_copy_of_the_view_stays_and_is_counted() {
    for (bay, links) in [(0, false), (1, false), (0, true)] {
        let site = with_an_album();
        site.copy((0, "music/album"), (bay, "music/copy"), links);
        let (before, copy) = (site.tree(bay), site.paths_below(bay, "music/copy"));
        site.scrub();
        assert_eq!(site.tree(bay), before);
        assert!(site.status(bay).starts_with("online,strays:2,"), "{}", site.status(bay));

        site.rename("music", "songs");
        site.sync();
        assert_eq!(site.paths_below(bay, "music/"), copy);
    }
}

#[test]
fn so_does_a_backup_that_comes_back_with_the_old_inode_numbers() {
    let site = with_an_album();
    let old = ["empty", "link"].map(|name| site.inode(0, &format!("music/album/{name}")).unwrap());
    site.remove("music/album/empty");
    site.remove("music/album/link");
    site.sync();
    for (name, inode) in ["empty", "link"].into_iter().zip(old) {
        site.disk(0, |disk| {
            disk.link(inode, format!("music/album/{name}").as_bytes()).unwrap();
            disk.renew_birth(inode);
        });
    }
    let before = site.tree(0);
    site.scrub();
    assert_eq!(site.tree(0), before);
}

#[test]
fn a_hard_link_to_a_file_of_the_view_keeps_its_name() {
    const LINKS: [&str; 3] = ["music/album/second", "music/other/track", "track"];
    let site = with_an_album();
    let track = site.inode(0, "music/album/track");
    for path in LINKS {
        site.copy((0, "music/album/track"), (0, path), true);
    }
    let assert_kept = || assert_eq!(LINKS.map(|path| site.inode(0, path)), [track; 3]);
    site.scrub();
    assert_kept();
    assert!(site.status(0).starts_with("online,strays:3,"), "{}", site.status(0));

    // Another directory takes the name, so the old one's view is pruned.
    site.rename("music", "songs");
    site.make("music", mode::DIRECTORY);
    site.sync();
    assert_kept();
    assert_eq!(
        ["music", "songs"].map(|it| site.inode(0, &format!("{it}/album/track"))),
        [None, track]
    );
    site.remove("songs/album/track");
    site.remove("music");
    site.scrub();
    assert_kept();

    site.make("track", mode::FILE);
    site.sync();
    assert_eq!(site.inode(0, ".raif/strays/track"), track);
}

#[test]
fn a_hard_link_whose_name_the_file_gets_in_the_volume_becomes_the_views() {
    let site = with_an_album();
    site.copy((0, "music/album/track"), (0, "music/second"), true);
    site.rename("music/album/track", "music/second");
    site.sync();
    site.remove("music/second");
    site.scrub();
    assert_eq!(site.tree(0).into_keys().collect::<Vec<_>>(), site.paths_below(1, ""));
}

#[test]
fn names_that_the_first_release_has_given_are_the_views_after_a_scrub() {
    let site = with_an_album();
    let track = site.inode(0, "music/album/track").unwrap();
    let note = site.disk(0, |disk| disk.note(track));
    site.rename_by_walk("music/album", "music/record");
    site.rename("music/record/track", "music/record/song");
    site.sync();
    site.disk(0, |disk| {
        disk.set_note(track, note);
        disk.set_note(disk.find(b"music/record").unwrap(), None);
    });
    site.scrub();
    site.rename("music", "songs");
    site.sync();
    assert_eq!(site.inode(0, "music"), None);
}

#[test]
fn a_branch_that_has_been_copied_to_another_disk_keeps_its_view() {
    for is_scrubbed in [false, true] {
        let machine = with_an_album().cut_power(1);
        let mut guard = machine.lock();
        let disk = &mut guard.bays[0].disk;
        disk.walk(b"").into_iter().for_each(|(_, inode)| disk.renew_birth(inode));
        drop(guard);
        let site = Site::mount(machine, FOURTH, false).unwrap();
        site.put(0, "music/stray", Kind::Symlink);
        let mut expected = vec!["music", "music/stray"];
        if is_scrubbed {
            site.scrub();
            site.copy((0, "music/other"), (0, "music/copy"), false);
            expected.insert(1, "music/copy");
        }
        site.rename("music", "songs");
        site.sync();
        assert_eq!(site.paths_below(0, "music"), expected);
    }
}

#[test]
fn a_directory_of_the_first_release_gets_its_mark_before_a_name_in_it_is_recorded() {
    let site = with_an_album();
    let album = site.inode(0, "music/album").unwrap();
    site.disk(0, |disk| {
        disk.set_note(disk.find(b".raif").unwrap(), None);
        disk.set_note(album, None);
    });
    site.rename("music/album/track", "music/album/song");
    site.sync();
    // Its inode number would be another in a copy of the branch.
    assert!(site.disk(0, |disk| disk.note(album)).is_some());
}
