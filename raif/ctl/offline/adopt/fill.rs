// SPDX-License-Identifier: GPL-2.0

//! Makes the volume, and puts the pool's files into its catalog.

use super::pool::{Copy, Pool, Walk};
use super::survey::look_alike;
use super::undo::{unlock, FIRST_MOUNT};
use crate::host::Tree;
use crate::interrupt::Interrupt;
use crate::left_out::Object;
use crate::offline::import::{Found, Importer, Pieces, Trees};
use crate::offline::marks::Marks;
use crate::offline::{join, Offline};
use crate::output::Name;
use anyhow::{ensure, Context, Result};
use raif_core::format::paths::{self, BranchFile};
use raif_core::format::record::{mode, BodyId, NodeId};
use raif_core::layout::Layout;
use raif_core::level::Level;
use raif_core::raiftab::DEFAULT_UNIT_BLOCKS;
use raif_core::set::BranchId;
use raif_core::volume::{Options, Purpose, Volume};
use rustix::fs::{self, IFlags, Mode};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Returns the volume once its labels say that it is whole. `names` are to hold the catalog.
pub fn fill(
    offline: &Offline,
    pool: &mut Pool,
    names: &[usize],
    interrupt: &Interrupt,
) -> Result<Arc<Volume>> {
    let mut raiftab = crate::offline::parse(&offline.source)?;
    raiftab.name_branches.clear();
    names.iter().try_for_each(|&branch| raiftab.name_branches.push(branch as u8))?;
    let options = Options { create: true, ..Options::default() };
    let volume = offline.open_with(raiftab, Purpose::Adopt, options)?;
    let (ids, mut walk) = (volume.branch_ids()?, Walk::new(pool));
    let Pool { trees, filters, .. } = pool;
    let mut importer = Importer::new(&volume, trees);
    let (mut nodes, mut next_body) = (BTreeMap::new(), BodyId::first_of_mount(FIRST_MOUNT));
    while let Some(copies) = walk.next(trees, filters)? {
        interrupt.check()?;
        let (first, all) = (&copies[0].found, Vec::from_iter(copies.iter().map(|it| &it.found)));
        let path = Name(&first.path);
        ensure!(all.iter().all(|other| look_alike(first, other)), "/{path} has just changed");
        for Copy { found, flags } in &copies {
            unlock(trees.of(found.branch)?, &found.path, *flags)
                .with_context(|| format!("cannot lift the flags of chattr from /{path}"))?;
        }
        if let Some(&id) = all.iter().find_map(|found| nodes.get(&found.identity())) {
            importer.link(&first.path, id)?;
            continue;
        }
        let is_file = first.kind() == mode::FILE;
        let pieces = is_file.then(|| make_pieces(&all, next_body, trees, &ids)).transpose()?;
        next_body.0 += u64::from(is_file);
        let id = importer.add(&first.path, first, pieces.as_ref())?;
        let flags: IFlags = copies.iter().map(|copy| copy.flags).collect();
        if !flags.is_empty() {
            volume.node(id)?.change(|attributes| attributes.flags = flags.bits())?;
        }
        let linked = all.iter().filter(|it| it.stat.st_nlink > 1 && it.kind() != mode::DIRECTORY);
        nodes.extend(linked.map(|found| (found.identity(), id)));
    }
    for (filter, &id) in filters.iter().zip(ids.iter()) {
        volume.leave_out(id, &filter.added()?)?;
    }
    importer.make_durable()?;
    interrupt.check()?;
    volume.finish_import()?;
    Ok(volume)
}

/// Equal copies on several branches become a mirror.
fn make_pieces(copies: &[&Found], id: BodyId, trees: &Trees, ids: &[BranchId]) -> Result<Pieces> {
    let (shelf, piece) = (paths::shelf_path(paths::shelf_of(id))?, BranchFile::Piece(id).path()?);
    for found in copies {
        let tree = trees.of(found.branch)?;
        match tree.at(shelf.as_bytes(), |directory, name| fs::mkdirat(directory, name, Mode::RWXU))
        {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        tree.link(&found.path, piece.as_bytes())
            .with_context(|| format!("cannot make a hard link to /{}", Name(&found.path)))?;
    }
    let level = if copies.len() > 1 { Level::Mirror } else { Level::Stripe };
    let members = Vec::from_iter(copies.iter().map(|found| ids[found.branch]));
    Ok(Pieces {
        id,
        layout: Layout::new(level, DEFAULT_UNIT_BLOCKS, &members)?,
        size: copies[0].stat.st_size as u64,
        members: copies.iter().map(|&found| Some(Some(found.clone()))).collect(),
    })
}

/// Marks the pool's directories, symlinks and special files as the view's, which marks the pieces
/// itself. Returns the number of files, and their bytes.
pub fn mark_views(volume: &Volume, pool: &Pool) -> Result<(usize, u64)> {
    let (mut files, mut bytes, mut linked) = (0, 0, BTreeSet::new());
    let marks = pool.each().map(|(branch, tree)| Ok((branch, Marks::of(tree)?)));
    let marks = marks.collect::<Result<BTreeMap<_, _>>>()?;
    let mut directories = vec![(NodeId::ROOT, Vec::new(), Vec::from_iter(pool.each()))];
    while let Some((directory, path, branches)) = directories.pop() {
        volume.each_entry(directory, |entry| {
            let (node, path) = (volume.node(entry.id)?, join(&path, &entry.name));
            let attributes = node.attributes();
            let mark = |&(branch, tree): &(usize, &Tree)| {
                let marked = tree.at(&path, |directory, name| {
                    let object = Object::at(directory, name)?;
                    let is_own = object.stat.st_mode as u16 & mode::TYPE == attributes.kind()
                        && pool.filters[branch].admits(&path, &object);
                    // Without its mark it could only stay behind when it is renamed.
                    let _ = is_own.then(|| marks[&branch].give(directory, &path));
                    Ok(is_own)
                });
                marked == Ok(true)
            };
            let others = branches.iter().copied().filter(|_| attributes.kind() != mode::FILE);
            let having = Vec::from_iter(others.filter(mark));
            if attributes.is_directory() {
                directories.push((entry.id, path, having));
            } else if attributes.links < 2 || linked.insert(entry.id) {
                (files, bytes) = (files + 1, bytes + node.usage().size);
            }
            Ok(())
        })?;
    }
    Ok((files, bytes))
}
