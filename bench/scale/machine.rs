// SPDX-License-Identifier: GPL-2.0

//! The disks as branches. What they allocate does not count as the core's memory.

use super::cost::{Cost, Io};
use super::disk::{Disk, Timing, CAPACITY, ROOT};
use raif_core::error::{Error, Result};
use raif_core::lower::{
    Appearance, Finder, Identity, Kind, Lower, LowerFile, Open, Site, Space, Status,
};
use raif_core::sys::{self, Buffer};
use std::ops::Range;
use std::sync::{Arc, Mutex};

/// One disk, for as long as anything has it open.
#[derive(Clone)]
pub struct Drive(Arc<Mutex<Disk>>);

impl Drive {
    /// For the benchmark's own use of the disk.
    pub fn with<T>(&self, work: impl FnOnce(&mut Disk) -> T) -> T {
        let mut outcome = None;
        allocation_counter::opt_out(|| outcome = Some(work(&mut self.0.lock().unwrap())));
        outcome.unwrap()
    }

    fn call<T>(&self, work: impl FnOnce(&mut Disk) -> Result<T>) -> Result<T> {
        self.with(|disk| {
            disk.io.calls += 1;
            (!disk.is_dead).then(|| work(disk)).unwrap_or(Err(Error::Io))
        })
    }

    /// For what cannot fail on a disk that works.
    fn change(&self, work: impl FnOnce(&mut Disk)) -> Result {
        self.call(|disk| {
            work(disk);
            Ok(())
        })
    }
}

/// The disks, each in a bay with the path `/bay/<number>`.
#[derive(Default)]
pub struct Machine(Mutex<Vec<Drive>>);

pub fn path_of(bay: usize) -> String {
    format!("/bay/{bay}")
}

impl Machine {
    /// Puts an empty disk into the next bay, and gives that.
    pub fn add(&self, timing: Timing) -> usize {
        let mut drives = self.0.lock().unwrap();
        drives.push(Drive(Arc::new(Mutex::new(Disk::new(timing)))));
        drives.len() - 1
    }

    pub fn drive(&self, bay: usize) -> Drive {
        self.0.lock().unwrap()[bay].clone()
    }

    /// Fails the disk in `bay`, and puts an empty one in its place.
    pub fn swap(&self, bay: usize) {
        let new = self.drive(bay).with(|old| {
            old.is_dead = true;
            let mut new = Disk::new(old.timing);
            new.io = old.io;
            new
        });
        self.0.lock().unwrap()[bay] = Drive(Arc::new(Mutex::new(new)));
    }

    /// What each disk has done so far.
    pub fn io(&self) -> Vec<Io> {
        self.0.lock().unwrap().iter().map(|drive| drive.with(|disk| disk.io)).collect()
    }

    pub fn cost_of(&self, work: impl FnOnce()) -> Cost {
        let (before, began) = (self.io(), sys::monotonic_nanos());
        let memory = allocation_counter::measure(work);
        let before = before.into_iter().chain(std::iter::repeat(Io::default()));
        let by_disk: Vec<Io> =
            self.io().into_iter().zip(before).map(|(a, b)| a.combine(b, |a, b| a - b)).collect();
        Cost {
            io: by_disk.iter().fold(Io::default(), |sum, one| sum.combine(*one, |a, b| a + b)),
            by_disk,
            peak_bytes: memory.bytes_max,
            allocations: memory.count_total,
            nanos: sys::monotonic_nanos() - began,
        }
    }
}

impl Finder for Machine {
    fn find(&self, path: &[u8], _: bool) -> Result<Arc<dyn Lower>> {
        let drives = self.0.lock().unwrap();
        let bay = (0..drives.len()).find(|&bay| path_of(bay).as_bytes() == path);
        let bay = bay.ok_or(Error::NotFound)?;
        let identity = Identity { filesystem: bay as u64 + 1, inode: 0 };
        let site = Site { identity, ..Site::default() };
        Ok(Arc::new(Branch { drive: drives[bay].clone(), site, held: ROOT }))
    }
}

struct Branch {
    drive: Drive,
    site: Site,
    /// The directory at which paths start.
    held: usize,
}

impl Branch {
    fn at<T>(&self, path: &[u8], work: impl FnOnce(&mut Disk, usize) -> Result<T>) -> Result<T> {
        self.drive.call(|disk| disk.find(self.held, path).and_then(|inode| work(disk, inode)))
    }

    fn create(&self, path: &[u8], kind: Kind) -> Result<usize> {
        self.drive.call(|disk| disk.create(self.held, path, kind))
    }
}

impl Lower for Branch {
    fn site(&self) -> &Site {
        &self.site
    }

    fn space(&self) -> Result<Space> {
        let free = self.drive.call(|disk| Ok(CAPACITY.saturating_sub(disk.used_bytes)))?;
        Ok(Space { total: CAPACITY, free, free_files: u64::MAX, longest_file: u64::MAX })
    }

    fn open(&self, path: &[u8], open: Open) -> Result<Arc<dyn LowerFile>> {
        let inode = match self.status(path) {
            Ok(Status { kind: Kind::File, inode, .. }) => inode as usize,
            Err(Error::NotFound) if open == Open::Create => self.create(path, Kind::File)?,
            other => return Err(other.err().unwrap_or(Error::Damaged)),
        };
        Ok(Arc::new(File(self.drive.clone(), inode)))
    }

    fn enter(&self, path: &[u8]) -> Result<Arc<dyn Lower>> {
        let held = self.at(path, |disk, inode| disk.directory(inode).map(|_| inode))?;
        Ok(Arc::new(Self { drive: self.drive.clone(), site: Site::default(), held }))
    }

    fn status(&self, path: &[u8]) -> Result<Status> {
        self.at(path, |disk, inode| Ok(disk.inodes[inode].status))
    }

    fn list(&self, path: &[u8], visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
        let inode = self.at(path, |_, inode| Ok(inode))?;
        self.drive.0.lock().unwrap().directory(inode)?.keys().try_for_each(|name| visit(name))
    }

    fn make_directory(&self, path: &[u8], _: u16) -> Result {
        self.create(path, Kind::Directory).map(drop)
    }

    fn remove_directory(&self, path: &[u8]) -> Result {
        self.at(path, |disk, inode| match disk.directory(inode)?.is_empty() {
            true => disk.unlink(self.held, path),
            false => Err(Error::NotEmpty),
        })
    }

    fn remove_file(&self, path: &[u8]) -> Result {
        self.at(path, |disk, inode| match disk.directory(inode) {
            Ok(_) => Err(Error::IsDirectory),
            Err(_) => disk.unlink(self.held, path),
        })
    }

    fn link(&self, from: &[u8], to: &[u8]) -> Result {
        self.at(from, |disk, inode| disk.link(inode, self.held, to))
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> Result {
        self.link(from, to)?;
        self.drive.with(|disk| disk.unlink(self.held, from))
    }

    fn rename_over(&self, from: &[u8], to: &[u8]) -> Result {
        self.status(from)?;
        self.remove_file(to).and_then(|()| self.rename(from, to))
    }

    fn symlink(&self, path: &[u8], target: &[u8]) -> Result {
        let inode = self.create(path, Kind::Symlink)?;
        self.drive.change(|disk| disk.inodes[inode].target = target.into())
    }

    fn read_link(&self, path: &[u8]) -> Result<sys::Vec<u8>> {
        let inode = self.at(path, |_, inode| Ok(inode))?;
        sys::Vec::from_slice(&self.drive.0.lock().unwrap().inodes[inode].target)
    }

    fn set_appearance(&self, path: &[u8], appearance: &Appearance) -> Result {
        self.at(path, |disk, inode| {
            disk.inodes[inode].status.mode = appearance.mode;
            Ok(())
        })
    }

    fn set_note(&self, path: &[u8], note: &[u8]) -> Result {
        self.at(path, |disk, inode| {
            disk.inodes[inode].note = Some(note.into());
            Ok(())
        })
    }

    fn note(&self, path: &[u8], into: &mut [u8]) -> Result<Option<usize>> {
        self.at(path, |disk, inode| {
            let note = disk.inodes[inode].note.as_deref();
            Ok(note.inspect(|note| into[..note.len()].copy_from_slice(note)).map(<[u8]>::len))
        })
    }

    fn sync_directory(&self, path: &[u8]) -> Result {
        self.status(path).and_then(|_| self.sync_filesystem())
    }

    fn seeks(&self) -> bool {
        self.drive.with(|disk| disk.timing.seeks())
    }

    fn sync_filesystem(&self) -> Result {
        self.drive.change(Disk::sync)
    }
}

struct File(Drive, usize);

impl LowerFile for File {
    fn read(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        let length = self.0.call(|disk| Ok(disk.read(self.1, offset, &mut buffer[range])));
        drop(self.0.with(|disk| disk.gate.clone()).read());
        length
    }

    fn write(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result {
        self.0.change(|disk| disk.write(self.1, offset, &buffer[range]))
    }

    fn size(&self) -> Result<u64> {
        self.0.call(|disk| Ok(disk.inodes[self.1].status.size))
    }

    fn set_size(&self, size: u64) -> Result {
        self.0.change(|disk| disk.set_size(self.1, size))
    }

    fn allocate(&self, _: Range<u64>) -> Result {
        self.0.change(|_| ())
    }

    fn punch(&self, range: Range<u64>) -> Result {
        self.0.change(|disk| disk.punch(self.1, range))
    }

    fn sync(&self) -> Result {
        self.0.change(Disk::sync)
    }
}
