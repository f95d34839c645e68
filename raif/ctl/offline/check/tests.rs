// SPDX-License-Identifier: GPL-2.0

use super::*;
use crate::offline::Offline;
use raif_core::format::items::StoredEntry;
use raif_core::format::key::Table;
use raif_core::store::Batch;
use raif_core::volume::Options;
use raif_core::volume::Purpose;

fn with_volume(test: impl FnOnce(&Volume)) {
    let branch = tempfile::tempdir().unwrap();
    let raiftab = tempfile::NamedTempFile::new().unwrap();
    let text =
        format!("raif-branch a\nbranch {}\nraif-rule all\nraif-level 0", branch.path().display());
    std::fs::write(&raiftab, text).unwrap();
    let (offline, options) = (Offline::lock(raiftab.path()).unwrap(), Options::default());
    let volume = offline.open(Purpose::Use, Options { create: true, ..options }).unwrap().unwrap();
    test(&volume);
}

#[test]
fn wrong_link_counts_lost_names_and_dead_entries_are_repaired() {
    with_volume(|volume| {
        let now = sys::wall_time();
        let make = |name: &[u8]| {
            let new = NewNode { mode: mode::FILE, ..NewNode::default() };
            volume.node(NodeId::ROOT).unwrap().create(Some(name), &new, now).unwrap().id()
        };
        let [miscounted, nameless, gone] =
            [b"miscounted".as_slice(), b"nameless", b"gone"].map(make);
        volume.sync().unwrap();
        volume.node(miscounted).unwrap().change(|attributes| attributes.links = 3).unwrap();
        let mut damage = Batch::new();
        let link = volume
            .store
            .first_key(Table::Links.key(nameless.0, 0).to_end_of_id())
            .unwrap()
            .unwrap();
        for key in [link, Table::Entries.key(NodeId::ROOT.0, link.index), gone.attributes_key()] {
            damage.delete(key).unwrap();
        }
        volume.store.apply(damage).unwrap();

        assert_eq!(Checker::run(volume).unwrap().findings.len(), 3);
        assert_eq!(Checker::run(volume).unwrap().findings.len(), 0);
        assert_eq!(volume.node(miscounted).unwrap().attributes().links, 1);
        assert_eq!(volume.lookup(NodeId::ROOT, b"gone"), Ok(None));
        assert_eq!(
            *volume.path_of(nameless).unwrap().unwrap(),
            *format!("lost+found/#{}", nameless.0).as_bytes()
        );
    });
}

/// Each kind of damage alone, since with several the sums of one could stand in for another's.
#[test]
fn each_disagreement_between_the_tables_is_found_and_repaired() {
    type Damage = fn(&mut Repair<'_>, &Volume, [NodeId; 3]) -> Result;
    fn with_links(volume: &Volume, id: NodeId, links: u32) -> Attributes {
        Attributes { links, ..volume.catalog().get(Nodes, id).unwrap().unwrap() }
    }
    let cases: [(Damage, &str); 8] = [
        (|it, on, [top, ..]| it.set(Nodes, top, Some(&with_links(on, top, 2))), "counts 2 links"),
        (
            |it, on, [.., file]| it.set(Nodes, file, Some(&with_links(on, file, 2))),
            "counts 2 links",
        ),
        (
            |it, on, _| it.set(Nodes, NodeId::ROOT, Some(&with_links(on, NodeId::ROOT, 9))),
            "counts 9",
        ),
        (|it, _, [_, below, _]| it.set(Nodes, below, None), "counts 3 links, and has 2"),
        (|it, _, [top, ..]| it.set(Nodes, top, None), "belongs in lost+found"),
        (
            |it, on, [top, _, file]| it.set(Links, (file, on.catalog().cookie(top, b"file")), None),
            "no way back",
        ),
        (
            |it, on, [top, _, id]| {
                let entry = StoredEntry { id, kind: mode::SYMLINK, name: b"file" };
                it.set(Entries, (top, on.catalog().cookie(top, b"file")), Some(&entry))
            },
            "leads nowhere",
        ),
        (
            |it, on, [top, _, id]| {
                let entry = StoredEntry { id, kind: mode::FILE, name: b"other" };
                it.set(Entries, (top, on.catalog().cookie(top, b"file")), Some(&entry))
            },
            "leads nowhere",
        ),
    ];
    for (damage, expected) in cases {
        with_volume(|volume| {
            let make = |directory, name: &[u8], mode| {
                let (directory, new) =
                    (volume.node(directory).unwrap(), NewNode { mode, ..NewNode::default() });
                directory.create(Some(name), &new, sys::wall_time()).unwrap().id()
            };
            let top = make(NodeId::ROOT, b"top", mode::DIRECTORY);
            let ids = [top, make(top, b"below", mode::DIRECTORY), make(top, b"file", mode::FILE)];
            volume.sync().unwrap();
            assert!(Suspects::find(volume.catalog()).unwrap().is_empty());
            volume.catalog().repair(|repair| damage(repair, volume, ids)).unwrap();
            let texts = || {
                Vec::from_iter(Checker::run(volume).unwrap().findings.into_iter().map(|it| it.text))
            };
            let found = texts();
            assert!(found.iter().any(|text| text.contains(expected)), "{expected}: {found:?}");
            assert_eq!(texts(), [""; 0], "after {found:?}");
        });
    }
}
