// SPDX-License-Identifier: GPL-2.0

//! The raiftab of one schedule.

use crate::machine::path_of;
use fastrand::Rng;
use raif_core::level::Level;
use raif_core::raiftab::Raiftab;
use std::fmt::Write;

/// A file's owner picks its rule.
#[derive(Debug)]
pub struct Rule {
    pub level: Level,
    pub width: usize,
    unit: u32,
    checksums: bool,
}

impl Rule {
    /// As the design's table of words has it.
    pub fn tolerance(&self) -> usize {
        match self.level {
            Level::Stripe => 0,
            Level::Mirror => self.width - 1,
            Level::FixedParity | Level::RotatingParity | Level::MirroredStripe => 1,
            Level::DoubleParity => 2,
        }
    }
}

#[derive(Debug)]
pub struct Setup {
    pub disks: usize,
    /// The last disk is a spare.
    pub has_spare: bool,
    pub rules: Vec<Rule>,
}

impl Setup {
    pub fn pick(rng: &mut Rng) -> Self {
        let disks = rng.usize(2..=6);
        let mut rules = Vec::new();
        let count = rng.usize(1..=3);
        while rules.len() < count {
            let (level, width) =
                (rng.choice(Level::ALL).unwrap(), rng.usize(1..=disks).max(rng.usize(1..=disks)));
            if level.allows_width(width) {
                rules.push(Rule {
                    level,
                    width,
                    unit: rng.choice([1, 2, 3, 8, 100]).unwrap(),
                    checksums: rng.u32(..8) > 0,
                });
            }
        }
        let has_spare = rng.u32(..4) == 0;
        Self { disks: disks + usize::from(has_spare), has_spare, rules }
    }

    /// How many branches may be missing while the names must still be there.
    pub fn most_lost(&self) -> usize {
        self.rules.iter().map(Rule::tolerance).max().unwrap().max(1)
    }

    /// Whether every rule keeps its width without one of the disks, and the names two branches.
    pub fn can_drain(&self) -> bool {
        self.rules.iter().all(|rule| rule.width.max(2) + usize::from(self.has_spare) < self.disks)
    }

    pub fn has_checksums(&self) -> bool {
        self.rules.iter().all(|rule| rule.checksums)
    }

    pub fn raiftab(&self) -> Raiftab {
        let mut text = String::new();
        for bay in 0..self.disks {
            writeln!(text, "raif-branch d{bay}\nbranch {}", path_of(bay)).unwrap();
        }
        if self.has_spare {
            text.push_str("spare\n");
        }
        for (uid, Rule { level, width, unit, checksums }) in self.rules.iter().enumerate() {
            let checksums = if *checksums { "on" } else { "off" };
            writeln!(text, "raif-rule r{uid}\nraif-level {level}\nwidth {width}").unwrap();
            writeln!(text, "stripe-unit {unit}\nchecksum {checksums}").unwrap();
            if uid > 0 {
                writeln!(text, "uid {uid}").unwrap();
            }
        }
        Raiftab::parse(text.as_bytes()).unwrap()
    }
}
