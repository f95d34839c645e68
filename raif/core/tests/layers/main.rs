// SPDX-License-Identifier: GPL-2.0

//! Holds the source of the core to its structure: the order of the layers, who may build a key, and
//! the words that it uses.

mod source;

use source::{impl_targets, paths, tokens, Source};
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

const CORE: &str = env!("CARGO_MANIFEST_DIR");

/// The modules that the source of one module declares.
fn modules_in(text: &str) -> Vec<String> {
    let tokens = tokens(text);
    let declared = tokens.windows(3).filter(|it| it[0] == "mod" && it[2] == ";");
    declared.map(|it| it[1].clone()).collect()
}

struct Layers {
    /// From the bottom up.
    order: Vec<String>,
    /// The modules of the lowest, which the crate's root re-exports.
    base: Vec<String>,
}

impl Layers {
    fn read() -> Self {
        let text = |file| fs::read_to_string(Path::new(CORE).join(file)).unwrap();
        let root = text("lib.rs");
        let list = root.split_once("mod layers {").unwrap().1.split_once('}').unwrap().0;
        Self { order: modules_in(list), base: modules_in(&text("base/mod.rs")) }
    }

    fn sources(&self) -> Vec<Source> {
        self.order.iter().flat_map(|layer| Source::all_in(Path::new(CORE), layer)).collect()
    }

    fn rank(&self, module: &str) -> Option<usize> {
        let in_base = self.base.iter().any(|it| it == module).then_some(0);
        self.order.iter().position(|layer| layer == module).or(in_base)
    }

    /// What a file names of the crate's root that is neither its own layer nor one below.
    fn wrong_imports(&self, source: &Source) -> Vec<String> {
        let own = self.rank(&source.module[0]).unwrap();
        let is_wrong = |name: &String| self.rank(name).is_none_or(|rank| rank > own);
        paths(source).into_iter().filter(is_wrong).collect()
    }
}

fn assert_none(findings: impl IntoIterator<Item = String>) {
    let findings: Vec<_> = findings.into_iter().collect();
    assert!(findings.is_empty(), "{}", findings.join("\n"));
}

#[test]
fn each_folder_is_a_layer() {
    let mut expected = Layers::read().order;
    expected.extend(["Cargo.toml", "lib.rs", "released.rs", "tests"].map(String::from));
    expected.sort();
    let names =
        fs::read_dir(CORE).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut found: Vec<_> = names.filter(|name| !name.starts_with('.')).collect();
    found.sort();
    assert_eq!(found, expected);
}

#[test]
fn a_layer_imports_only_those_below_it() {
    let layers = Layers::read();
    let sources = layers.sources();
    assert!(sources.iter().flat_map(paths).count() > 1000, "the imports were not found");
    assert_none(sources.iter().flat_map(|source| {
        let wrong = layers.wrong_imports(source).into_iter();
        wrong.map(move |name| format!("{source} imports {name}, against the order in lib.rs"))
    }));
}

#[test]
fn an_import_against_the_order_is_found_however_it_is_spelled() {
    let layers = Layers::read();
    let wrong = |file, text| layers.wrong_imports(&Source::new(file, text)).join(" ");
    for (file, text, expected) in [
        ("store/tree.rs", "use crate::catalog::Catalog;", "catalog"),
        ("store/tree.rs", "use crate::{branch::{Tick, view}, file::File, sys};", "file"),
        ("store/tree.rs", "fn f() { g(|| crate::volume::PERIOD) }", "volume"),
        ("store/tree.rs", "use super::super::jobs::Jobs;", "jobs"),
        ("store/mod.rs", "use super::{branch, jobs};", "jobs"),
        ("store/mod.rs", "macro_rules! m { () => { $crate::view::f() } }", "view"),
        ("store/mod.rs", "use crate::layers::view; use crate::upkeep::PERIOD;", "layers upkeep"),
        ("store/mod.rs", "use crate::*; use crate as all;", "* as"),
        ("base/set.rs", "use crate::format::VERSION;", "format"),
        (
            "store/tree.rs",
            "use super::merge; pub(crate) fn f() { \"crate::file\"; } // crate::file",
            "",
        ),
    ] {
        assert_eq!(wrong(file, text), expected, "{text}");
    }
}

/// A method needs no import, so one that an upper layer added could be called from below.
#[test]
fn a_types_methods_lie_in_its_own_layer() {
    let (sources, mut defined) = (Layers::read().sources(), BTreeMap::<_, Vec<_>>::new());
    for source in &sources {
        let types = source.tokens.windows(2).filter(|it| it[0] == "struct" || it[0] == "enum");
        defined.entry(&source.module[0]).or_default().extend(types.map(|it| &it[1]));
    }
    assert!(sources.iter().flat_map(impl_targets).count() > 200, "the methods were not found");
    assert_none(sources.iter().flat_map(|source| {
        let own = &defined[&source.module[0]];
        let foreign = impl_targets(source).into_iter().filter(|name| !own.contains(&name));
        foreign.map(move |name| format!("{source} adds methods to {name}"))
    }));
}

#[test]
fn nothing_above_the_catalog_builds_a_raw_key() {
    let layers = Layers::read();
    let above = layers
        .sources()
        .into_iter()
        .filter(|it| layers.rank(&it.module[0]) > layers.rank("catalog"));
    let programs = ["ctl", "fs"].map(|it| Source::all_in(&Path::new(CORE).join(".."), it));
    assert_none(above.chain(programs.into_iter().flatten()).filter_map(|source| {
        let raw: [&[&str]; 5] = [
            &["format", "::", "key"],
            &["store", "::", "Batch"],
            &["store", ".", "apply"],
            &["attributes_key"],
            &["content_key"],
        ];
        let has = |run: &[&str]| source.without_tests().windows(run.len()).any(|it| it == run);
        raw.into_iter().find(|run| has(run)).map(|run| format!("{source} uses {}", run.concat()))
    }));
}

#[test]
fn the_metaphors_stay_only_where_a_release_has_fixed_them() {
    let metaphors = "settle settled settles settling unsettled untidy tidy tidied chore chores janitor crew \
        board mend mended band bands errand patience trouble sighting survey lookout roster seat seats \
        seated ledger enlist enlistment upkeep";
    // Public fields, tables on disk, a key of the JSON, and a thread's name.
    let fixed = [".roster", "roster:", ".seats", "seats:", ".trouble", "trouble:", "is_untidy"];
    let fixed = [&fixed[..], &["Untidy", "Chores", "\"trouble\"", "raif-janitor"]].concat();
    assert_none(Layers::read().sources().iter().flat_map(|source| {
        let text = fixed.iter().fold(source.text.clone(), |text, name| text.replace(name, " "));
        let text: String = text
            .chars()
            .flat_map(|it| it.is_uppercase().then_some(' ').into_iter().chain(it.to_lowercase()))
            .collect();
        let is_used =
            |word: &&str| text.split(|it: char| !it.is_alphabetic()).any(|it| it == *word);
        let used: Vec<_> = metaphors.split_whitespace().filter(is_used).collect();
        (!used.is_empty()).then(|| format!("{source} says {used:?}; see the glossary"))
    }));
}
