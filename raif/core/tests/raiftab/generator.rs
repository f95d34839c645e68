// SPDX-License-Identifier: GPL-2.0

//! Random valid raiftabs, each with what it must mean, and the many ways to type one.

use fastrand::Rng;
use raif_core::level::Level;
use raif_core::raiftab::Raiftab;

enum Value {
    /// Its letter case matters.
    Exact(String),
    AnyCase(String),
    /// A size, in 4 KiB pages.
    Pages(u32),
}

type Line = (&'static str, Vec<Value>);

pub struct Sample {
    lines: Vec<Line>,
    /// What [`meaning`] must give.
    pub meaning: Vec<String>,
}

const DIRECTORIES: &[&str] =
    &["disk", "Диск", "ディスク", "قرص", "my disk", "a,b", "no#1", "bob's", "💾"];
const MATCHES: &[(&str, &[&str])] = &[
    ("files", &[".c", ".Tar.gz", "Makefile*", "[a-c]?", "read me", ".日本", "#*#"]),
    ("under", &["/photos", "/My Films/2024", "/Музыка"]),
    ("uid", &["0", "1000", "4294967295"]),
    ("gid", &["100"]),
    ("mode", &["0100", "4755"]),
    ("larger-than", &["1MiB", "1001B"]),
    ("smaller-than", &["3TiB"]),
    ("idle-for", &["30d", "90s"]),
    ("hotter-than", &["12"]),
];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn word(text: impl ToString) -> Vec<Value> {
    vec![Value::AnyCase(text.to_string())]
}

fn exact(text: &str) -> Vec<Value> {
    vec![Value::Exact(text.into())]
}

fn labels(indices: &[u8]) -> Vec<Value> {
    indices.iter().map(|index| Value::AnyCase(format!("Disk{index}"))).collect()
}

/// Everything that a raiftab says, without the places where it says it.
pub fn meaning(raiftab: &Raiftab) -> Vec<String> {
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    let mut facts = Vec::from_iter(raiftab.mount_point.as_deref().map(text));
    for branch in raiftab.branches.iter() {
        let domain = branch.domain.as_deref().map(text);
        facts
            .push(format!("{:?}", (text(&branch.label), text(&branch.path), branch.spare, domain)));
    }
    facts.push(format!("{:?}", &*raiftab.name_branches));
    for rule in raiftab.rules.iter() {
        let layout =
            (rule.level, rule.unit_blocks, &*rule.branches, rule.width, rule.parity_branch);
        let options = (rule.group_by_directory, rule.checksums, rule.priority);
        facts.push(format!("{:?}", (text(&rule.name), layout, options)));
        for condition in rule.conditions.iter() {
            facts
                .extend(condition.tests.iter().map(|test| format!("{} {test}", condition.keyword)));
        }
    }
    facts
}

impl Sample {
    pub fn new(rng: &mut Rng) -> Self {
        let mut sample = Self { lines: Vec::new(), meaning: Vec::new() };
        if sample.maybe(rng, "raifmnt", exact("/mnt/RAIF")) {
            sample.meaning.push("/mnt/RAIF".into());
        }
        let count = rng.u8(1..10);
        sample.maybe(rng, "nr-raif-branches", word(count));
        let working: Vec<u8> = (0..count).filter(|&index| sample.add_branch(rng, index)).collect();

        let mut names = working.clone();
        rng.shuffle(&mut names);
        if !sample.maybe(rng, "name-branches", labels(&names)) {
            names.clear();
        }
        sample.meaning.push(format!("{names:?}"));

        let rules = rng.usize(1..5);
        sample.maybe(rng, "nr-raif-rules", word(rules));
        let default = rng.usize(..rules);
        for index in 0..rules {
            sample.add_rule(rng, &format!("Rule {index}"), &working);
            if index != default {
                sample.add_matches(rng);
            }
        }
        sample
    }

    /// Adds the line half of the time, and says whether it did.
    fn maybe(&mut self, rng: &mut Rng, keyword: &'static str, values: Vec<Value>) -> bool {
        let wanted = rng.bool();
        self.lines.extend(wanted.then_some((keyword, values)));
        wanted
    }

    /// Returns false for a spare.
    fn add_branch(&mut self, rng: &mut Rng, index: u8) -> bool {
        let (label, path) =
            (format!("Disk{index}"), format!("/{}/{index}", pick(rng, DIRECTORIES)));
        self.lines.extend([("raif-branch", exact(&label)), ("branch", exact(&path))]);
        let spare = index % 3 == 2 && self.maybe(rng, "spare", Vec::new());
        let domain = self.maybe(rng, "domain", word("shelf")).then_some("shelf");
        self.meaning.push(format!("{:?}", (label, path, spare, domain)));
        !spare
    }

    fn add_rule(&mut self, rng: &mut Rng, name: &str, working: &[u8]) {
        self.lines.push(("raif-rule", exact(name)));
        let first = self.lines.len();
        let mut branches = working.to_vec();
        rng.shuffle(&mut branches);
        branches.truncate(rng.usize(1..=working.len()));
        if !self.maybe(rng, "branch-ids", labels(&branches)) {
            branches = working.to_vec();
        }
        self.maybe(rng, "numbranch", word(branches.len()));
        let mut width = rng.usize(1..=branches.len());
        if !self.maybe(rng, "width", word(width)) {
            width = branches.len();
        }
        let levels: Vec<_> =
            Level::ALL.into_iter().filter(|level| level.allows_width(width)).collect();
        let level = pick(rng, &levels);
        self.lines.push(("raif-level", word(level)));
        let parity = (level == Level::FixedParity).then(|| {
            let chosen = pick(rng, &branches);
            let given = self.maybe(rng, "parity-branch", labels(&[chosen]));
            if given {
                chosen
            } else {
                branches[branches.len() - 1]
            }
        });
        let (pages, priority) = (rng.u32(1..=16384), rng.i32(..));
        let unit =
            if self.maybe(rng, "stripe-unit", vec![Value::Pages(pages)]) { pages } else { 32 };
        let options = (
            self.maybe(rng, "group-by", word("directory")),
            !self.maybe(rng, "checksum", word("off")),
            if self.maybe(rng, "priority", word(priority)) { priority } else { 0 },
        );
        rng.shuffle(&mut self.lines[first..]);
        self.meaning.push(format!("{:?}", (name, (level, unit, branches, width, parity), options)));
    }

    fn add_matches(&mut self, rng: &mut Rng) {
        let count = rng.usize(1..4);
        for &(keyword, choices) in rng.choose_multiple(MATCHES.iter(), count) {
            for _ in 0..rng.usize(1..3) {
                // `12,12` is refused, as it may be one number.
                let most = if keyword == "hotter-than" { 1 } else { 3 };
                let values: Vec<_> = (0..rng.usize(1..=most)).map(|_| pick(rng, choices)).collect();
                self.meaning.extend(values.iter().map(|value| format!("{keyword} {value}")));
                self.lines.push((keyword, values.into_iter().flat_map(exact).collect()));
            }
        }
    }

    pub fn clean(&self) -> String {
        let value = |value: &Value| match value {
            Value::Exact(text) | Value::AnyCase(text) => format!("\"{text}\""),
            Value::Pages(pages) => pages.to_string(),
        };
        let line = |(keyword, values): &Line| {
            format!("{keyword} {}\n", Vec::from_iter(values.iter().map(value)).join(", "))
        };
        self.lines.iter().map(line).collect()
    }

    /// The same raiftab, as some person and editor might leave it.
    pub fn messy(&self, rng: &mut Rng) -> String {
        const BLANKS: &[&str] = &[" ", "\t", "  \t ", "\u{a0}", "\u{3000}", " \u{200b}"];
        const TAILS: &[&str] = &["", "", " ", "# it's \"odd", "\t# spare, 日本語"];
        const BREAKS: &[&str] = &["\n", "\r\n", "\r", "\n\n", "\n# width 9\r\n \t\n"];
        let mut text = String::from(pick(rng, &["", "\u{feff}"]));
        for (index, (keyword, values)) in self.lines.iter().enumerate() {
            if index > 0 {
                text += pick(rng, BREAKS);
            }
            text += &pick(rng, BLANKS).repeat(rng.usize(..3));
            text += &any_case(rng, keyword);
            text += pick(rng, BLANKS);
            for (index, value) in values.iter().enumerate() {
                if index > 0 {
                    text += pick(rng, &[",", ", ", " , ", ",\t"]);
                }
                text += &spell(rng, value);
            }
            text += pick(rng, TAILS);
        }
        text + pick(rng, &["", "\n", "\r\n\x1a"])
    }
}

fn any_case(rng: &mut Rng, text: &str) -> String {
    text.chars()
        .map(|c| if rng.bool() { c.to_ascii_uppercase() } else { c.to_ascii_lowercase() })
        .collect()
}

fn spell(rng: &mut Rng, value: &Value) -> String {
    let text = match value {
        Value::Exact(text) => text.clone(),
        Value::AnyCase(text) => any_case(rng, text),
        Value::Pages(pages) => {
            let (scale, unit) =
                pick(rng, &[(1, ""), (4, "K"), (4, " KiB"), (4, "KB"), (4096, "B")]);
            return any_case(rng, &format!("{}{unit}", pages * scale));
        }
    };
    match rng.u8(..5) {
        0 | 1 if !text.contains([' ', ',', '#']) => text,
        2 if !text.contains('\'') => format!("'{text}'"),
        3 => format!("“{text}”"),
        _ => format!("\"{text}\""),
    }
}
