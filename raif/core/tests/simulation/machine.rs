// SPDX-License-Identifier: GPL-2.0

//! Disks as the branches of a volume, with faults that strike after a chosen number of operations.

use super::accesses::{self, Access, Action};
use super::disk::{Disk, BLOCK};
use fastrand::Rng;
use raif_core::error::{Error, Result};
use raif_core::format::marks::split_note;
use raif_core::format::paths::PRIVATE;
use raif_core::format::record::Note;
use raif_core::lower::{
    Appearance, Figures, Finder, Identity, Kind, Lower, LowerFile, Open, Site, Space, Status,
};
use raif_core::sys::{self, Buffer};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

/// Small, so that the stages fill up.
const DISK_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    PowerCut,
    /// Every operation fails.
    Dead(usize),
    /// Every change fails.
    ReadOnly(usize),
    Full(usize),
    /// Another program takes every inode.
    NoInodes(usize),
    /// The file system gives up. Its open files go on taking writes, and its syncs do nothing.
    Aborted(usize),
    /// Each with the seed that picks the places.
    BadSectors(usize, u64),
    BadInode(usize, u64),
}

impl Fault {
    pub fn is_partial(self) -> bool {
        matches!(self, Self::BadSectors(..) | Self::BadInode(..))
    }
}

pub struct Bay {
    pub disk: Disk,
    pub fault: Option<Fault>,
    /// Rises when the disk is mounted anew, which ends all handles to it.
    pub mount_count: u64,
    /// What that was when the disk was last looked for.
    pub last_found: u64,
    /// It has had a fault that is not partial, or so many bad sectors. The schedule resets both.
    pub has_failed_whole: bool,
    pub new_bad_sectors: usize,
    /// Its disk must not be written.
    pub is_retired: bool,
    /// It passes for a hard disk, from when it is next found.
    pub seeks: bool,
    /// How far each read, write and sync of a file moves the clock on.
    pub access_nanos: u64,
}

pub struct Machine {
    pub bays: Vec<Bay>,
    pub is_off: bool,
    /// The next fault, and the number of changes that come before it.
    pub pending: Option<(Fault, u32)>,
    pub operations: u64,
    /// The bay that holds the machine's votes.
    pub witness: Option<usize>,
}

impl Machine {
    pub fn add_bay(&mut self, disk: Disk) -> &mut Bay {
        self.bays.push(Bay {
            disk,
            fault: None,
            mount_count: 0,
            last_found: 0,
            has_failed_whole: false,
            new_bad_sectors: 0,
            is_retired: false,
            seeks: false,
            access_nanos: 0,
        });
        self.bays.last_mut().unwrap()
    }

    /// Turns the power off and on. The disks' own faults stay.
    pub fn cycle_power(&mut self, rng: &mut Rng) {
        for bay in &mut self.bays {
            bay.disk.cut_power(rng);
            bay.mount_count += 1;
        }
        (self.is_off, self.pending) = (false, None);
    }

    pub fn strike(&mut self, fault: Fault) {
        match fault {
            Fault::PowerCut => self.is_off = true,
            Fault::BadSectors(bay, seed) | Fault::BadInode(bay, seed) => {
                let (bay, mut rng) = (&mut self.bays[bay], Rng::with_seed(seed));
                bay.fault.get_or_insert(fault);
                if matches!(fault, Fault::BadInode(..)) {
                    return bay.disk.spoil_inode(&mut rng);
                }
                let count = rng.usize(1..=4);
                bay.disk.spoil_sectors(count, &mut rng);
                bay.new_bad_sectors += count;
            }
            Fault::NoInodes(bay) => {
                self.bays[bay].has_failed_whole = true;
                (self.bays[bay].fault, self.bays[bay].disk.inode_limit) = (Some(fault), Some(0));
            }
            Fault::Dead(bay) | Fault::ReadOnly(bay) | Fault::Full(bay) | Fault::Aborted(bay) => {
                // What a file system has dropped does not come back with the next fault.
                if self.bays[bay].fault == Some(Fault::Aborted(bay)) {
                    return;
                }
                self.bays[bay].has_failed_whole = true;
                self.bays[bay].fault = Some(fault);
                self.bays[bay].disk.is_full |= matches!(fault, Fault::Full(_));
            }
        }
    }
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Machine>>);

impl Shared {
    pub fn new(disks: usize) -> Self {
        let mut machine = Machine {
            bays: Vec::new(),
            is_off: false,
            pending: None,
            operations: 0,
            witness: None,
        };
        (0..disks).for_each(|_| _ = machine.add_bay(Disk::new()));
        Self(Arc::new(Mutex::new(machine)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Machine> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

pub fn path_of(bay: usize) -> String {
    format!("/bay/{bay}")
}

impl Finder for Shared {
    fn find(&self, path: &[u8], writable: bool) -> Result<Arc<dyn Lower>> {
        let mut machine = self.lock();
        let bay = (0..machine.bays.len())
            .find(|&bay| path_of(bay).as_bytes() == path)
            .ok_or(Error::NotFound)?;
        let mount =
            Mount { machine: self.clone(), bay, count: machine.bays[bay].mount_count, writable };
        machine.bays[bay].last_found = mount.count;
        let site =
            Site { identity: Identity { filesystem: bay as u64 + 1, inode: 0 }, ..Site::default() };
        Ok(Arc::new(Branch { mount, site, held: None, private: Arc::default() }))
    }

    fn find_witness(&self, _: &[u8]) -> Result<Arc<dyn Lower>> {
        let bay = self.lock().witness.ok_or(Error::NotFound)?;
        self.find(path_of(bay).as_bytes(), true)
    }
}

#[derive(Clone)]
struct Mount {
    machine: Shared,
    bay: usize,
    count: u64,
    writable: bool,
}

impl Mount {
    fn read<T>(&self, read: impl FnOnce(&mut Disk) -> Result<T>) -> Result<T> {
        let machine = &mut *self.machine.lock();
        machine.operations += 1;
        let bay = &mut machine.bays[self.bay];
        if machine.is_off
            || bay.mount_count != self.count
            || matches!(bay.fault, Some(Fault::Dead(_)))
        {
            return Err(Error::Io);
        }
        read(&mut bay.disk)
    }

    fn has_aborted(&self) -> bool {
        matches!(self.machine.lock().bays[self.bay].fault, Some(Fault::Aborted(_)))
    }

    fn change<T>(&self, change: impl FnOnce(&mut Disk) -> Result<T>) -> Result<T> {
        self.count_change();
        if self.has_aborted() {
            return self.read(|_| Err(Error::ReadOnly));
        }
        self.change_now(change)
    }

    /// The same, for what a file system that has given up still takes.
    fn change_open_file<T>(&self, change: impl FnOnce(&mut Disk) -> Result<T>) -> Result<T> {
        self.count_change();
        self.change_now(change)
    }

    fn sync(&self, sync: impl FnOnce(&mut Disk) -> Result) -> Result {
        self.count_change();
        let lie = |disk: &mut Disk| {
            disk.scars.count(|strikes| &mut strikes.lying_syncs);
            Ok(())
        };
        if self.has_aborted() {
            self.read(lie)
        } else {
            self.change_now(sync)
        }
    }

    fn count_change(&self) {
        assert!(self.writable, "a read-only mount wrote to disk {}", self.bay);
        let mut machine = self.machine.lock();
        let bay = &machine.bays[self.bay];
        assert!(!bay.is_retired || bay.mount_count != self.count, "a retired disk was written");
        match machine.pending.take() {
            Some((fault, 0)) => machine.strike(fault),
            pending => machine.pending = pending.map(|(fault, left)| (fault, left - 1)),
        }
    }

    fn change_now<T>(&self, change: impl FnOnce(&mut Disk) -> Result<T>) -> Result<T> {
        let is_read_only =
            matches!(self.machine.lock().bays[self.bay].fault, Some(Fault::ReadOnly(_)));
        self.read(|disk| if is_read_only { Err(Error::ReadOnly) } else { change(disk) })
    }
}

struct Branch {
    mount: Mount,
    site: Site,
    /// The directory at which paths start, unless it is the top.
    held: Option<usize>,
    /// Set once `.raif` is to be held. It has that directory once it has been found.
    private: Arc<Mutex<Option<Option<usize>>>>,
}

impl Branch {
    /// For making or removing a directory, which goes by its name even if it is held.
    fn by_name(&self, disk: &Disk, path: &[u8]) -> Vec<u8> {
        if self.held.is_none() && path == PRIVATE {
            path.to_vec()
        } else {
            self.whole(disk, path)
        }
    }

    fn whole(&self, disk: &Disk, path: &[u8]) -> Vec<u8> {
        if let Some(held) = self.held.filter(|_| !path.starts_with(b"/")) {
            return Disk::path_from(held, path);
        }
        let path = path.strip_prefix(b"/").unwrap_or(path);
        let rest = path.strip_prefix(PRIVATE).filter(|rest| matches!(rest, [] | [b'/', ..]));
        let (Some(rest), Some(private)) = (rest, &mut *self.private.lock().unwrap()) else {
            return path.to_vec();
        };
        *private = private.or_else(|| disk.find(PRIVATE).ok());
        private.map_or_else(|| path.to_vec(), |private| Disk::path_from(private, rest))
    }
}

impl Lower for Branch {
    fn site(&self) -> &Site {
        &self.site
    }

    fn space(&self) -> Result<Space> {
        self.figures().map(|figures| figures.space)
    }

    fn figures(&self) -> Result<Figures> {
        self.mount.read(|disk| {
            let bytes = disk.block_limit.map_or([DISK_BYTES; 3], |most| {
                let free = most.saturating_sub(disk.used_blocks());
                [most, free, free].map(|blocks| blocks * BLOCK)
            });
            let bytes = disk.shown_free.map_or(bytes, |free| [bytes[0], free, free]);
            let files = disk.inode_limit.map_or([0; 2], |most| {
                [most.max(disk.used_inodes()), most.saturating_sub(disk.used_inodes())]
            });
            Ok(Figures::of_statfs(bytes, files))
        })
    }

    fn open(&self, path: &[u8], open: Open) -> Result<Arc<dyn LowerFile>> {
        let inode = match self.status(path) {
            Ok(status) if status.kind == Kind::File => status.inode as usize,
            Ok(_) => return Err(Error::Damaged),
            Err(Error::NotFound) if open == Open::Create => {
                self.mount.change(|disk| disk.create(&self.whole(disk, path), Kind::File, b""))?
            }
            Err(error) => return Err(error),
        };
        let known_losses =
            self.mount.machine.lock().bays[self.mount.bay].disk.scars.losses_of(inode);
        Ok(Arc::new(File { mount: self.mount.clone(), inode, known_losses }))
    }

    fn enter(&self, path: &[u8]) -> Result<Arc<dyn Lower>> {
        let held = self.mount.read(|disk| match disk.can_hold {
            true => {
                disk.find(&self.whole(disk, path)).and_then(|held| disk.entries(held).map(|_| held))
            }
            false => Err(Error::Unsupported),
        })?;
        Ok(Arc::new(Self {
            mount: self.mount.clone(),
            site: Site::default(),
            held: Some(held),
            private: self.private.clone(),
        }))
    }

    fn status(&self, path: &[u8]) -> Result<Status> {
        self.mount.read(|disk| Ok(disk.status(disk.find(&self.whole(disk, path))?)))
    }

    fn list(&self, path: &[u8], visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
        self.mount.read(|disk| {
            let names = disk.entries(disk.find(&self.whole(disk, path))?)?.keys();
            names.inspect(|_| super::meter::count_listed()).try_for_each(|name| visit(name))
        })
    }

    fn make_directory(&self, path: &[u8], _: u16) -> Result {
        self.mount
            .change(|disk| disk.create(&self.by_name(disk, path), Kind::Directory, b"").map(drop))
    }

    fn remove_directory(&self, path: &[u8]) -> Result {
        self.mount.change(|disk| {
            match disk.entries(disk.find(&self.whole(disk, path))?)?.is_empty() {
                true => disk.unlink(&self.by_name(disk, path)),
                false => Err(Error::NotEmpty),
            }
        })
    }

    fn remove_file(&self, path: &[u8]) -> Result {
        self.mount.change(|disk| match disk.status(disk.find(&self.whole(disk, path))?).kind {
            Kind::Directory => Err(Error::IsDirectory),
            _ => disk.unlink(&self.whole(disk, path)),
        })
    }

    fn link(&self, from: &[u8], to: &[u8]) -> Result {
        self.mount
            .change(|disk| disk.link(disk.find(&self.whole(disk, from))?, &self.whole(disk, to)))
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> Result {
        self.mount.change(|disk| disk.rename(&self.whole(disk, from), &self.whole(disk, to)))
    }

    fn rename_over(&self, from: &[u8], to: &[u8]) -> Result {
        self.mount.change(|disk| disk.replace(&self.whole(disk, from), &self.whole(disk, to)))
    }

    fn symlink(&self, path: &[u8], target: &[u8]) -> Result {
        self.mount
            .change(|disk| disk.create(&self.whole(disk, path), Kind::Symlink, target).map(drop))
    }

    fn read_link(&self, path: &[u8]) -> Result<sys::Vec<u8>> {
        self.mount
            .read(|disk| sys::Vec::from_slice(disk.target(disk.find(&self.whole(disk, path))?)))
    }

    fn set_appearance(&self, path: &[u8], appearance: &Appearance) -> Result {
        self.mount.change(|disk| {
            let inode = disk.find(&self.whole(disk, path))?;
            disk.set_mode(inode, appearance.mode);
            appearance.owner.into_iter().for_each(|(uid, _)| disk.set_owner(inode, uid));
            Ok(())
        })
    }

    fn set_note(&self, path: &[u8], note: &[u8]) -> Result {
        let set = |disk: &mut Disk| match disk.find(&self.whole(disk, path))? {
            _ if disk.refuses_notes => Err(Error::NoSpace),
            inode => {
                disk.set_note(inode, Some(note.to_vec()));
                Ok(())
            }
        };
        let old = self.mount.read(|disk| Ok(disk.note(disk.find(&self.whole(disk, path))?)));
        let is_for_a_name = |old: Vec<u8>| old != note && split_note(&old).0 == split_note(note).0;
        // No fault comes between a new directory, symlink or link and its mark.
        if Note::decode(note).is_err() || old.ok().flatten().is_some_and(is_for_a_name) {
            self.mount.change_now(set)
        } else {
            self.mount.change(set)
        }
    }

    fn note(&self, path: &[u8], into: &mut [u8]) -> Result<Option<usize>> {
        let note = self.mount.read(|disk| Ok(disk.note(disk.find(&self.whole(disk, path))?)))?;
        Ok(note.inspect(|note| into[..note.len()].copy_from_slice(note)).map(|note| note.len()))
    }

    fn birth(&self, path: &[u8]) -> Result<u64> {
        self.mount.read(|disk| Ok(disk.birth(disk.find(&self.whole(disk, path))?)))
    }

    fn hold_private(&self) {
        self.private.lock().unwrap().get_or_insert(None);
    }

    fn is_own(&self, path: &[u8]) -> Result<bool> {
        self.mount.read(|disk| {
            let inode = disk.find(&self.whole(disk, path))?;
            Ok(disk.owner(inode) == 0 && disk.status(inode).mode & 0o022 == 0)
        })
    }

    fn sync_directory(&self, path: &[u8]) -> Result {
        self.mount
            .sync(|disk| disk.find(&self.whole(disk, path)).map(|directory| disk.sync(directory)))
    }

    fn sync_filesystem(&self) -> Result {
        self.mount.sync(|disk| {
            disk.sync_all();
            Ok(())
        })
    }

    fn copies_on_write(&self) -> bool {
        self.mount.machine.lock().bays[self.mount.bay].disk.scars.has_bad_free_space
    }

    fn seeks(&self) -> bool {
        self.mount.machine.lock().bays[self.mount.bay].seeks
    }

    fn check_running(&self) -> Result {
        let bay = &self.mount.machine.lock().bays[self.mount.bay];
        match bay.fault {
            _ if bay.mount_count != self.mount.count => Err(Error::Io),
            Some(Fault::Aborted(_)) => Err(Error::ReadOnly),
            _ => Ok(()),
        }
    }
}

struct File {
    mount: Mount,
    inode: usize,
    /// How often the inode had lost writes when it was opened.
    known_losses: u64,
}

impl File {
    fn note(&self, action: Action) {
        sys::advance_clock(self.mount.machine.lock().bays[self.mount.bay].access_nanos);
        accesses::note(Access { bay: self.mount.bay, inode: self.inode, action });
    }

    fn change(&self, change: impl FnOnce(&mut Disk, usize)) -> Result {
        self.mount.change(|disk| {
            change(disk, self.inode);
            Ok(())
        })
    }
}

impl LowerFile for File {
    fn read(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        assert!([offset, range.start as u64, range.end as u64]
            .iter()
            .all(|bound| bound % BLOCK == 0));
        super::meter::note_transfer();
        self.note(Action::Read(offset..offset + range.len() as u64));
        self.mount.read(|disk| {
            disk.fetch(self.inode, offset..offset + range.len() as u64)?;
            Ok(disk.read(self.inode, offset, &mut buffer[range]))
        })
    }

    fn write(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result {
        super::meter::note_transfer();
        self.note(Action::Write);
        self.mount
            .change_open_file(|disk| disk.write_over_scars(self.inode, offset, &buffer[range]))
    }

    fn size(&self) -> Result<u64> {
        self.mount.read(|disk| Ok(disk.status(self.inode).size))
    }

    fn set_size(&self, size: u64) -> Result {
        self.mount.change(|disk| {
            disk.fetch_end(self.inode, size).map(|()| disk.set_size(self.inode, size))
        })
    }

    fn allocate(&self, range: Range<u64>) -> Result {
        self.mount.read(|disk| disk.can_allocate.then_some(()).ok_or(Error::Unsupported))?;
        self.change(|disk, inode| {
            let blocks = (range.start / BLOCK..range.end / BLOCK).map(|index| (inode, index));
            if disk.scars.has_bad_free_space {
                disk.scars.set_aside.extend(blocks);
            }
        })
    }

    fn punch(&self, range: Range<u64>) -> Result {
        if !self.mount.machine.lock().bays[self.mount.bay].disk.can_punch {
            return Err(Error::Unsupported);
        }
        self.change(|disk, inode| disk.punch(inode, range.start / BLOCK..range.end / BLOCK))
    }

    fn sync(&self) -> Result {
        self.note(Action::Sync);
        let sync = |disk: &mut Disk| {
            disk.sync(self.inode);
            Ok(())
        };
        self.mount.sync(sync).and_then(|()| self.check())
    }

    fn check(&self) -> Result {
        let losses =
            self.mount.machine.lock().bays[self.mount.bay].disk.scars.losses_of(self.inode);
        (losses == self.known_losses).then_some(()).ok_or(Error::Io)
    }
}
