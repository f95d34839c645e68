// SPDX-License-Identifier: GPL-2.0

//! Works on any file system until the power goes, and checks what is left.

mod check;
mod history;
mod journal;
mod replay;
#[cfg(test)]
mod tests;
mod work;

use anyhow::{bail, Context, Result};
use history::{Files, History};
use journal::Name;
use std::fs;
use std::path::Path;

const USAGE: &str = "\
usage: powercut work DIRECTORY RECORDS SEED
           Changes files in DIRECTORY until it is killed, and keeps a journal in RECORDS.
           Prints a dot after each step.
       powercut check DIRECTORY RECORDS
           Checks DIRECTORY against the journal. What it finds is the next journal's start.
       powercut replay LOG DISK SEED
           Gives DISK what dm-log-writes saw flushed before the mark 'power-cut'. Of the other
           blocks it keeps SEED % 4 in four, and prints how many it dropped.

RECORDS is a directory that the power cut does not touch. Both directories start out empty.";

fn read_files(directory: &Path) -> Result<Files> {
    let mut files = Files::new();
    for entry in fs::read_dir(directory).with_context(|| format!("cannot list {directory:?}"))? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy().parse::<Name>();
        let name = name.with_context(|| format!("nobody made {path:?}"))?;
        let bytes = fs::read(&path).with_context(|| format!("cannot read {path:?}"))?;
        if files.insert(name, bytes).is_some() {
            bail!("{path:?} is listed twice");
        }
    }
    Ok(files)
}

fn check(directory: &Path, records: &Path) -> Result<()> {
    let (start, journal) = (records.join("start"), records.join("journal"));
    fs::create_dir_all(&start)?;
    let mut history = History::starting_with(read_files(&start)?);
    for operation in journal::parse(&fs::read_to_string(&journal)?)? {
        history.add(operation)?;
    }
    let found = read_files(directory)?;
    println!("{}", check::check(&history, &found).with_context(|| format!("in {directory:?}"))?);

    fs::remove_dir_all(&start)?;
    fs::create_dir(&start)?;
    for (name, bytes) in found {
        fs::write(start.join(name.to_string()), bytes)?;
    }
    Ok(fs::write(journal, "")?)
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["work", directory, records, seed] => {
            work::work(directory.as_ref(), &Path::new(records).join("journal"), seed.parse()?)
        }
        ["check", directory, records] => check(directory.as_ref(), records.as_ref()),
        ["replay", log, disk, seed] => replay::replay(log.as_ref(), disk.as_ref(), seed.parse()?),
        _ => bail!(USAGE),
    }
}
