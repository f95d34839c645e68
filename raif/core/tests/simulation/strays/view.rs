// SPDX-License-Identifier: GPL-2.0

//! Strays keep their names, and are counted.

use super::{raiftab, Site, FOURTH};
use crate::meter::cost_of;
use raif_core::format::paths;
use raif_core::format::record::mode;
use raif_core::jobs::JobKind;
use raif_core::lower::Kind;
use raif_core::raiftab::Exclusions;

/// A volume with `music/a`, and strays of every kind beside that on its first disk.
fn with_strays() -> Site {
    let site = Site::new();
    site.make("music", mode::DIRECTORY);
    site.make("music/a", mode::FILE);
    site.make("music/own link", mode::SYMLINK);
    site.make("music/own directory", mode::DIRECTORY);
    site.sync();
    let track = site.put(0, "music/album/track", Kind::File);
    site.disk(0, |disk| disk.link(track, b"music/second name")).unwrap();
    site.put(0, "music/single", Kind::File);
    site.put(0, "music/link", Kind::Symlink);
    site.put(0, "music/empty", Kind::Directory);
    site.put(0, "top", Kind::File);
    site
}

#[test]
fn a_scrub_counts_them_and_the_count_outlasts_a_power_cut() {
    let site = with_strays();
    site.put(0, "lost+found/#12", Kind::File);
    let before = site.tree(0);
    site.scrub();
    assert_eq!(site.tree(0), before);
    let site = Site::mount(site.cut_power(1), FOURTH, false).unwrap();
    let cost = cost_of(|| assert_eq!(site.status(0), "online,strays:5,stray_example:top"));
    assert_eq!(site.status_for(false, 0), "online,strays:5", "a user has learnt a path");
    assert_eq!(cost.lookups, 0, "status has looked at a branch");
    assert_eq!(site.status(1), "online,strays:0");

    for path in ["music/album/track", "music/second name", "music/single", "music/link", "top"] {
        site.disk(0, |disk| disk.unlink(path.as_bytes())).unwrap();
    }
    site.scrub();
    assert_eq!(site.status(0), "online,strays:0");
}

#[test]
fn they_stay_where_they_are_when_their_directory_is_renamed_or_replaced() {
    for is_replaced in [false, true] {
        let site = with_strays();
        let mut expected = site.tree(0);
        expected.retain(|path, _| path != "music/a" && !path.starts_with("music/own"));
        site.rename_by_walk("music", "songs");
        if is_replaced {
            site.make("music", mode::DIRECTORY);
        }
        site.sync();
        let mut found = site.tree(0);
        assert!(found.contains_key("songs/a"));
        found.retain(|path, _| !path.starts_with("songs"));
        assert_eq!(found, expected);
        assert!(is_replaced || site.status(0).starts_with("online,strays:1,stray_example:music/"));
    }
}

#[test]
fn they_go_along_with_a_renamed_directory_only_while_none_is_known() {
    for is_known in [false, true] {
        let site = with_strays();
        let single = site.inode(0, "music/single");
        if is_known {
            site.scrub();
        }
        site.rename("music", "songs");
        site.sync();
        let found = ["music/single", "songs/single"].map(|path| site.inode(0, path));
        assert_eq!(found, if is_known { [single, None] } else { [None, single] });
        site.scrub();
        assert!(site.status(0).starts_with("online,strays:5,"), "{}", site.status(0));
    }
}

#[test]
fn what_is_left_out_stays_behind_a_renamed_directory() {
    for pattern in ["*.part", "/music/*.part"] {
        let (site, mut exclusions) = (Site::new(), Exclusions::default());
        exclusions.add(pattern.as_bytes()).unwrap();
        site.volume.leave_out(site.volume.branch_ids().unwrap()[0], &exclusions).unwrap();
        site.make("music", mode::DIRECTORY);
        site.make("music/a", mode::FILE);
        site.sync();
        let part = site.put(0, "music/b.part", Kind::File);
        site.rename("music", "songs");
        site.sync();
        assert_eq!(site.inode(0, "music/b.part"), Some(part));
        assert!(site.inode(0, "songs/a").is_some());
    }
}

#[test]
fn one_whose_name_is_needed_keeps_its_path_among_the_strays() {
    let site = with_strays();
    let [single, track, top] =
        ["music/single", "music/album/track", "top"].map(|path| site.inode(0, path));
    site.make("music/single", mode::FILE);
    site.make("music/album", mode::FILE);
    site.make("top", mode::DIRECTORY);
    site.make("top/inside", mode::FILE);
    site.sync();
    assert_eq!(site.inode(0, ".raif/strays/music/single"), single);
    assert_eq!(site.inode(0, ".raif/strays/music/album/track"), track);
    assert_eq!(site.inode(0, ".raif/strays/top"), top);
    assert!(site.inode(0, "music/single").is_some() && site.inode(0, "top/inside").is_some());

    site.remove("music/single");
    site.sync();
    let second = site.put(0, "music/single", Kind::File);
    site.make("music/single", mode::FILE);
    site.scrub();
    assert_eq!(site.inode(0, ".raif/strays/music/single"), single);
    assert_eq!(site.inode(0, ".raif/strays.1/music/single"), Some(second));
    assert!(site.status(0).starts_with("online,strays:6,"), "{}", site.status(0));
}

#[test]
fn what_is_left_out_keeps_even_a_name_that_the_volume_takes() {
    let site = Site::new();
    let mut exclusions = Exclusions::default();
    exclusions.add(b"*.part").unwrap();
    site.volume.leave_out(site.volume.branch_ids().unwrap()[0], &exclusions).unwrap();
    for path in [".Trash-1000/files/old", "snapraid.content", "film.part"] {
        site.put(0, path, Kind::File);
    }
    let before = site.tree(0);
    let site = Site::mount(site.cut_power(1), FOURTH, false).unwrap();
    site.make(".Trash-1000", mode::DIRECTORY);
    for path in [".Trash-1000/new", "snapraid.content", "film.part", "own.part"] {
        site.make(path, mode::FILE);
    }
    site.scrub();
    assert!(site.inode(0, "own.part").is_some() && site.inode(1, ".Trash-1000/new").is_some());
    site.remove("own.part");
    site.rename(".Trash-1000", "trash");
    site.remove("trash/new");
    site.remove("trash");
    site.sync();
    assert_eq!(site.tree(0), before);
    assert_eq!(site.inode(1, ".Trash-1000"), None);
    assert_eq!(site.status(0), "online,strays:0");
}

#[test]
fn a_closed_directory_of_someone_else_stays_closed() {
    let site = Site::new();
    let private = site.put(0, "private", Kind::Directory);
    site.make("private", mode::DIRECTORY);
    site.scrub();
    assert_eq!((site.tree(0)["private"], site.tree(1)["private"].1), ((private, 0o700), 0o755));
}

#[test]
fn a_piece_without_room_for_its_note_still_leaves_the_view() {
    let site = Site::new();
    site.disk(0, |disk| disk.refuses_notes = true);
    site.make("file", mode::FILE);
    site.sync();
    assert!(site.inode(0, "file").is_some());
    site.remove("file");
    site.sync();
    assert_eq!(site.inode(0, "file"), None);
}

#[test]
fn a_view_of_the_first_release_is_cleared_as_before_and_marked_by_a_scrub() {
    let site = Site::new();
    for directory in ["old", "old/empty", "kept", "kept/empty"] {
        site.make(directory, mode::DIRECTORY);
    }
    site.make("old/link", mode::SYMLINK);
    site.make("kept/link", mode::SYMLINK);
    site.sync();
    site.disk(0, |disk| {
        let all = disk.walk(b"").into_iter().map(|(_, inode)| inode).collect::<Vec<_>>();
        all.into_iter().for_each(|inode| disk.set_note(inode, None));
    });
    site.rename("old", "new");
    site.sync();
    assert_eq!(site.inode(0, "old"), None);

    site.scrub();
    let link = site.put(0, "kept/stray link", Kind::Symlink);
    site.rename_by_walk("kept", "moved");
    site.sync();
    let left = Vec::from_iter(site.tree(0).into_keys().filter(|path| path.starts_with("kept")));
    assert_eq!(left, ["kept", "kept/stray link"]);
    assert_eq!(site.inode(0, "kept/stray link"), Some(link));
}

#[test]
fn a_wrong_disk_that_is_added_comes_to_no_harm() {
    let site = Site::new();
    let features = site.volume.features();
    site.disk(FOURTH, |disk| disk.set_mode(0, 0o755));
    site.put(FOURTH, "music/a", Kind::File);
    site.put(FOURTH, "music/link", Kind::Symlink);
    let before = site.tree(FOURTH);
    site.volume.reload(raiftab(FOURTH + 1)).unwrap();
    assert_ne!(site.volume.features(), features, "the first release would move its files");

    let site = Site::mount(site.cut_power(1), FOURTH + 1, false).unwrap();
    site.volume.cancel_job(JobKind::Drain).unwrap();
    site.make("music", mode::DIRECTORY);
    site.make("music/a", mode::FILE);
    site.scrub();
    site.rename("music", "songs");
    site.sync();
    assert_eq!(site.status(FOURTH), "awaiting-import,strays:0");
    site.volume.reload(raiftab(FOURTH)).unwrap();
    assert_eq!(site.tree(FOURTH), before);
    assert_eq!(site.disk(FOURTH, |disk| disk.find(paths::PRIVATE).ok()), None);
    assert_eq!(site.volume.features(), features);
}
