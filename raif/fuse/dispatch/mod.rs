// SPDX-License-Identifier: GPL-2.0

//! Turns each of the kernel's requests into a call.

#[macro_use]
mod replies;
mod linger;
mod threads;

pub(crate) use threads::THREADS;

use crate::cache;
use crate::caller::Caller;
use crate::calls::names::Draft;
use crate::calls::{attributes, file, ioctl, listing, names, xattr};
use crate::errno::{for_kernel, EIO, ENOENT, ESTALE};
use crate::inode::{type_bits, Inode, Stat, LONG_LIFE};
use crate::life::Owned;
use crate::server::Server;
use fuser::*;
use raif_core::format::record::mode;
use raif_core::format::MAX_NAME;
use raif_core::level::BLOCK_SIZE;
use raif_core::volume::{Capacity, NodeId, XattrMode};
use replies::{answer_attributes, answer_created, answer_empty, answer_entry, answer_xattr};
use std::ffi::OsStr;
use std::io::IoSlice;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};
use threads::Threads;

const LONGEST_WRITE: u32 = 1 << 20;
/// Reads that wait for a hung branch must not use them all up.
const BACKGROUND_REQUESTS: u16 = 4096;

const WANTED: InitFlags = InitFlags::FUSE_POSIX_ACL
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_SECURITY_CTX)
    .union(InitFlags::FUSE_HAS_SYNCFS)
    // Without it, the kernel asks for `security.capability` before each write.
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

pub(crate) struct Dispatcher {
    threads: Threads,
    owner: Arc<Owned>,
}

fn draft(
    kind: u16,
    [mode, umask]: [Mode; 2],
    owner: Owner,
    labels: &[SecurityContext<'_>],
) -> Draft {
    let xattrs = labels.iter().map(|it| (it.name.as_bytes().into(), it.value.into())).collect();
    Draft { xattrs, ..Draft::new(kind | mode.bits(), umask.bits(), owner) }
}

impl Dispatcher {
    pub(crate) fn new(server: &Arc<Server>, owner: Arc<Owned>) -> Self {
        Self { threads: Threads::new(server), owner }
    }

    pub(crate) fn server(&self) -> &Weak<Server> {
        &self.threads.server
    }

    /// Starts the threads of the session that `connect` makes.
    pub(crate) fn start(
        self,
        connect: impl FnOnce(Self) -> std::io::Result<Session<Self>>,
    ) -> std::io::Result<BackgroundSession> {
        let linger = self.threads.linger.clone();
        let session = connect(self)?;
        linger.attach(session.as_fd());
        session.spawn()
    }

    fn make(&self, parent: INodeNo, name: &OsStr, draft: Draft, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.threads.on(parent, move |it| {
            answer_entry(reply, it.and_then(|it| names::create(&it, Some(&name), draft)))
        });
    }

    fn make_and_open(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        draft: Draft,
        how: OpenFlags,
        reply: ReplyCreate,
    ) {
        let name = name.map(|name| name.as_bytes().to_vec());
        let create = move |directory: Arc<_>| names::create(&directory, name.as_deref(), draft);
        self.threads
            .on(parent, move |directory| answer_created(reply, how, directory.and_then(create)));
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.threads
            .on(parent, move |it| answer_empty(reply, it.and_then(|it| names::remove(&it, &name))));
    }

    fn list(&self, number: INodeNo, position: u64, page: impl listing::Page + Send + 'static) {
        self.threads.on(number, move |directory| match directory {
            Ok(directory) => listing::list(&directory, position, page),
            Err(errno) => page.send(Err(errno)),
        });
    }
}

impl Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let granted = WANTED.iter().filter(|&flag| config.add_capabilities(flag).is_ok());
        if InitFlags::from_iter(granted).contains(InitFlags::FUSE_HAS_SYNCFS) {
            self.server().upgrade().inspect(|server| server.barrier.trust());
        }
        // Both are within fuser's bounds.
        let _ = config.set_max_write(LONGEST_WRITE);
        let _ = config.set_max_background(BACKGROUND_REQUESTS);
        Ok(())
    }

    fn destroy(&self) {
        self.owner.close();
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.threads.serve(move |server| {
            // An NFS client's handle may be for a node that is not in memory, or no longer exists.
            if name == b"." {
                let found = server.inodes.look_up(server, parent.0);
                return answer_entry(
                    reply,
                    found.map_err(|it| if it == ESTALE { ENOENT } else { it }),
                );
            }
            let found =
                server.inodes.get(parent.0).and_then(|it| Ok((names::look_up(&it, &name)?, it)));
            answer!(reply, found, |(found, directory)| match found {
                Some(inode) => answer_entry(reply, Ok(inode)),
                // The kernel remembers a name's absence if it is told so by the number 0.
                None => {
                    let absent = FileAttr { ino: INodeNo(0), ..directory.describe().attributes };
                    reply.entry(&LONG_LIFE, &absent, Generation(0))
                }
            });
        });
    }

    fn forget(&self, _: &Request, number: INodeNo, lookups: u64) {
        self.threads.serve(move |server| server.inodes.forget(number.0, lookups));
    }

    fn batch_forget(&self, _: &Request, nodes: &[Forget]) {
        let nodes = Vec::from_iter(nodes.iter().map(|node| (node.ino().0, node.nlookup())));
        self.threads
            .serve(move |server| nodes.iter().for_each(|it| server.inodes.forget(it.0, it.1)));
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.threads.on(number, |inode| answer_attributes(reply, inode));
    }

    fn statx(
        &self,
        _: &Request,
        number: INodeNo,
        _: Option<FileHandle>,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.threads.on(number, |inode| {
            answer!(reply, inode.map(|inode| inode.stat()), |Stat { attributes, life, .. }| {
                reply.statx(
                    &life,
                    &StatxAttr { btime: Some(attributes.crtime), ..attributes.into() },
                )
            })
        });
    }

    fn setattr(
        &self,
        request: &Request,
        number: INodeNo,
        changes: SetAttr,
        _: Option<FileHandle>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let caller = Caller::of(request);
        let set =
            move |it: Arc<_>| attributes::set(&it, changes, caller, drops_privileges).map(|()| it);
        self.threads.on(number, move |inode| answer_attributes(reply, inode.and_then(set)));
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        self.threads.on(number, |inode| {
            let inode = inode.inspect(|inode| attributes::note_accessed(inode));
            answer!(reply, inode.and_then(|it| Ok(it.node().target()?)), |it| reply.data(&it))
        });
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        umask: Mode,
        device: u32,
        owner: Owner,
        labels: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let draft = Draft { device, ..draft(type_bits(kind), [mode, umask], owner, labels) };
        self.make(parent, name, draft, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        owner: Owner,
        labels: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        self.make(parent, name, draft(mode::DIRECTORY, [mode, umask], owner, labels), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        labels: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let draft = draft(mode::SYMLINK | 0o777, [Mode::empty(); 2], owner, labels);
        self.make(
            parent,
            name,
            Draft { target: target.as_os_str().as_bytes().into(), ..draft },
            reply,
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        how: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let [name, new_name] = [name, new_name].map(|name| name.as_bytes().to_vec());
        self.threads.serve(move |server| {
            let outcome = server.inodes.get(parent.0).and_then(|from| {
                let to = server.inodes.get(new_parent.0)?;
                names::rename((&from, &name), (&to, &new_name), how, whiteout)
            });
            answer_empty(reply, outcome);
        });
    }

    fn link(&self, _: &Request, number: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        let link = move |it: Arc<Inode>| names::link(&it, &name, &*it.server.inodes.get(number.0)?);
        self.threads.on(parent, |directory| answer_entry(reply, directory.and_then(link)));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        how: OpenFlags,
        _: bool,
        owner: Owner,
        labels: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        let draft = draft(mode::FILE, [mode, umask], owner, labels);
        self.make_and_open(parent, Some(name), draft, how, reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: Mode,
        umask: Mode,
        how: OpenFlags,
        _: bool,
        owner: Owner,
        labels: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        let draft = draft(mode::FILE, [mode, umask], owner, labels);
        self.make_and_open(parent, None, draft, how, reply);
    }

    fn open(&self, _: &Request, number: INodeNo, how: OpenFlags, _: bool, reply: ReplyOpen) {
        self.threads.on(number, move |inode| {
            let opened = inode.and_then(|it| Ok((file::open(&it, how)?, it.server.new_handle())));
            answer!(reply, opened, |(treatment, handle)| reply
                .opened(FileHandle(handle), treatment))
        });
    }

    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        how: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.threads.on(number, move |inode| {
            let usable =
                inode.and_then(|it| Ok(it.server.mount.require_running().map(|()| it.clone())?));
            answer!(reply, usable, |inode| {
                if how.0 & libc::O_NOATIME == 0 {
                    attributes::note_accessed(&inode);
                }
                cache::read(inode, offset, length, |parts: Option<&[IoSlice<'_>]>| match parts {
                    Some(parts) => reply.data_vectored(parts),
                    // The kernel then asks for each page by itself.
                    None => reply.error(for_kernel(EIO)),
                })
            })
        });
    }

    fn write(
        &self,
        request: &Request,
        number: INodeNo,
        FileHandle(handle): FileHandle,
        offset: u64,
        data: &[u8],
        kind: WriteFlags,
        how: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let request = file::Write { handle, offset, kind, how, caller: Caller::of(request) };
        let write = move |(request, reply): (_, ReplyWrite), server: &Arc<Server>, data: &[u8]| {
            let written =
                server.inodes.get(number.0).and_then(|it| file::write(&it, &request, data));
            answer!(reply, written, |count| reply.written(count as u32))
        };
        self.threads.serve_with(
            (request, reply),
            |request, server| write(request, server, data),
            |request| {
                let data = data.to_vec();
                move |server: &Arc<Server>| write(request, server, &data)
            },
        );
    }

    fn release(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        how: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.threads.on(number, move |inode| {
            let inode = inode.inspect(|inode| inode.server.exchanges.end(handle.0));
            answer_empty(reply, inode.map(|inode| file::release(&inode, how)))
        });
    }

    fn fsync(&self, _: &Request, number: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.threads
            .on(number, move |it| answer_empty(reply, it.and_then(|it| file::sync(&it, handle.0))));
    }

    fn fallocate(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        how: FallocateFlags,
        reply: ReplyEmpty,
    ) {
        let allocate = move |it: Arc<_>| file::fallocate(&it, handle.0, (offset, length), how);
        self.threads.on(number, move |inode| answer_empty(reply, inode.and_then(allocate)));
    }

    fn lseek(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        from: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        self.threads.on(number, move |it| {
            answer!(reply, it.and_then(|it| file::seek(&it, from, whence)), |to| reply.offset(to))
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let Some(server) = self.server().upgrade() else { return };
        let treatment = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        reply.opened(FileHandle(server.new_handle()), treatment);
    }

    fn readdir(&self, _: &Request, number: INodeNo, _: FileHandle, at: u64, page: ReplyDirectory) {
        self.list(number, at, page);
    }

    fn readdirplus(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        at: u64,
        page: ReplyDirectoryPlus,
    ) {
        self.list(number, at, page);
    }

    fn releasedir(&self, _: &Request, _: INodeNo, it: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.server().upgrade().inspect(|server| server.exchanges.end(it.0));
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.threads.serve(move |server| {
            // So `sync DIR` does what `sync` cannot.
            let is_for_all = number.0 == NodeId::ROOT.0 && !server.barrier.works();
            let commit = || Ok(server.mount.commit()?);
            answer_empty(reply, if is_for_all { server.sync() } else { commit() });
        });
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.threads.serve(|server| match server.barrier.has_tripwire() {
            // One way is enough.
            true => reply.error(fuser::Errno::ENOSYS),
            false => answer_empty(reply, server.barrier.pass(|| server.sync())),
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.threads.serve(|server| {
            let (volume, block) = (server.mount.volume(), BLOCK_SIZE as u32);
            let Capacity { total, available } = volume.capacity();
            let [total, free] = [total, available].map(|bytes| bytes / u64::from(block));
            // Without a limit both counts are 0, as on btrfs.
            let files = volume.file_capacity().unwrap_or_default();
            reply.statfs(
                total,
                free,
                free,
                files.total,
                files.available,
                block,
                MAX_NAME as u32,
                block,
            );
        });
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        self.threads.on(number, move |it| {
            answer_xattr(reply, room, it.and_then(|it| xattr::get(&it, &name)))
        });
    }

    fn listxattr(&self, request: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let caller = Caller::of(request);
        self.threads.on(number, move |it| {
            answer_xattr(reply, room, it.and_then(|it| xattr::list(&it, caller)))
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        number: INodeNo,
        name: &OsStr,
        value: &[u8],
        how: XattrFlags,
        _: u32,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let mode = match how {
            _ if how.contains(XattrFlags::XATTR_CREATE) => XattrMode::Create,
            _ if how.contains(XattrFlags::XATTR_REPLACE) => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        let (name, value, caller) = (name.as_bytes().to_vec(), value.to_vec(), Caller::of(request));
        let set = move |it: Arc<_>| xattr::set(&it, &name, Some(&value), mode, caller);
        self.threads.on(number, |inode| answer_empty(reply, inode.and_then(set)));
    }

    fn removexattr(&self, request: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, caller) = (name.as_bytes().to_vec(), Caller::of(request));
        let remove = move |it: Arc<_>| xattr::set(&it, &name, None, XattrMode::Replace, caller);
        self.threads.on(number, |inode| answer_empty(reply, inode.and_then(remove)));
    }

    fn ioctl(
        &self,
        request: &Request,
        number: INodeNo,
        handle: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let (caller, input) = (Caller::of(request), input.to_vec());
        self.threads.on(number, move |inode| {
            let outcome = inode.and_then(|it| ioctl::serve(&it, handle.0, caller, command, &input));
            answer!(reply, outcome, |(result, output)| reply.ioctl(result, &output))
        });
    }
}
