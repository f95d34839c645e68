/* SPDX-License-Identifier: GPL-2.0 */

/*
 * What Rust sees of the kernel. Inline functions and macros have no symbol to link against, so
 * each that is needed gets a shim. bindgen reads their declarations, and shims.c defines them.
 */

#include <linux/backing-dev.h>
#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/compat.h>
#include <linux/crc32.h>
#include <linux/delay.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/file.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/freezer.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/fs_struct.h>
#include <linux/kobject.h>
#include <linux/kthread.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/namei.h>
#include <linux/pagemap.h>
#include <linux/pipe_fs_i.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/raid/pq.h>
#include <linux/raid/xor.h>
#include <linux/random.h>
#include <linux/sched/task_stack.h>
#include <linux/security.h>
#include <linux/statfs.h>
#include <linux/suspend.h>
#include <linux/uio.h>
#include <linux/vmalloc.h>
#include <linux/writeback.h>
#include <linux/xattr.h>

#ifdef DEFINE_SHIMS
#define SHIM_AS(type, name, parameters, call) \
	type shim_##name parameters;          \
	type shim_##name parameters { return call; }
#define VOID_SHIM_AS(name, parameters, call) \
	void shim_##name parameters;         \
	void shim_##name parameters { call; }
#define CONSTANT(type, name)
#else
#define SHIM_AS(type, name, parameters, call) type shim_##name parameters;
#define VOID_SHIM_AS(name, parameters, call) void shim_##name parameters;
/* bindgen skips macros with casts in them, and guesses the type of the rest. */
#define CONSTANT(type, name) const type constant_##name = name;
#endif

#define SHIM(type, name, parameters, arguments) SHIM_AS(type, name, parameters, name arguments)
#define VOID_SHIM(name, parameters, arguments) VOID_SHIM_AS(name, parameters, name arguments)

CONSTANT(int, EDQUOT)
CONSTANT(int, ENAMETOOLONG)
CONSTANT(int, ENODATA)
CONSTANT(int, EOPNOTSUPP)
CONSTANT(int, ESTALE)
CONSTANT(gfp_t, GFP_NOFS)
CONSTANT(gfp_t, __GFP_ACCOUNT)
CONSTANT(gfp_t, __GFP_HIGH)
CONSTANT(gfp_t, __GFP_KSWAPD_RECLAIM)
CONSTANT(gfp_t, __GFP_NOMEMALLOC)
CONSTANT(gfp_t, __GFP_NORETRY)
CONSTANT(gfp_t, __GFP_NOWARN)
CONSTANT(gfp_t, __GFP_ZERO)
CONSTANT(unsigned long, PAGE_COUNTER_MAX)
CONSTANT(u64, HZ)
CONSTANT(long, MAX_SCHEDULE_TIMEOUT)
CONSTANT(int, NUMA_NO_NODE)
CONSTANT(int, WQ_MAX_ACTIVE)
CONSTANT(int, WORK_CPU_UNBOUND)
CONSTANT(u32, WQ_FREEZABLE)
CONSTANT(u32, WQ_UNBOUND)
CONSTANT(int, NOTIFY_DONE)
CONSTANT(unsigned long, PM_HIBERNATION_PREPARE)
CONSTANT(unsigned long, PM_RESTORE_PREPARE)
CONSTANT(unsigned long, PM_SUSPEND_PREPARE)
CONSTANT(u32, PF_KTHREAD)
CONSTANT(u32, PF_LOCAL_THROTTLE)
CONSTANT(u32, PF_MEMALLOC)
CONSTANT(u32, PF_MEMALLOC_NOIO)
CONSTANT(u32, PF_WQ_WORKER)
CONSTANT(int, CAP_SYS_ADMIN)
CONSTANT(int, FS_ALLOW_IDMAP)
CONSTANT(int, FS_MGTIME)
CONSTANT(int, FS_REQUIRES_DEV)
CONSTANT(u32, FREEZE_EXCL)
CONSTANT(u16, SB_FREEZE_COMPLETE)
CONSTANT(int, FILESYSTEM_MAX_STACK_DEPTH)
CONSTANT(u32, SB_KERNMOUNT)
CONSTANT(u32, SB_NOSEC)
CONSTANT(u32, SB_POSIXACL)
CONSTANT(u32, SB_RDONLY)
CONSTANT(u32, SB_SYNCHRONOUS)
CONSTANT(u32, SB_DIRSYNC)
CONSTANT(int, MNT_INTERNAL)
CONSTANT(int, MNT_NOATIME)
CONSTANT(int, MNT_READONLY)
CONSTANT(u32, LOOKUP_AUTOMOUNT)
CONSTANT(u32, LOOKUP_DIRECTORY)
CONSTANT(u32, LOOKUP_FOLLOW)
CONSTANT(u32, RENAME_EXCHANGE)
CONSTANT(u32, RENAME_NOREPLACE)
CONSTANT(u32, RENAME_WHITEOUT)
CONSTANT(size_t, NAME_MAX)
CONSTANT(size_t, XATTR_NAME_MAX)
CONSTANT(umode_t, S_IFMT)
CONSTANT(umode_t, S_IFBLK)
CONSTANT(umode_t, S_IFCHR)
CONSTANT(umode_t, S_IFDIR)
CONSTANT(umode_t, S_IFIFO)
CONSTANT(umode_t, S_IFLNK)
CONSTANT(umode_t, S_IFREG)
CONSTANT(umode_t, S_IFSOCK)
CONSTANT(umode_t, S_IALLUGO)
CONSTANT(u32, S_APPEND)
CONSTANT(u32, S_DIRSYNC)
CONSTANT(u32, S_IMMUTABLE)
CONSTANT(u32, S_NOATIME)
CONSTANT(u32, S_SYNC)
CONSTANT(u32, I_NEW)
CONSTANT(u16, IOP_CACHED_LINK)
CONSTANT(u32, FS_APPEND_FL)
CONSTANT(u32, FS_DIRSYNC_FL)
CONSTANT(u32, FS_IMMUTABLE_FL)
CONSTANT(u32, FS_NOATIME_FL)
CONSTANT(u32, FS_NODUMP_FL)
CONSTANT(u32, FS_SYNC_FL)
CONSTANT(u32, FS_IOC_GETVERSION)
CONSTANT(u32, FS_IOC_SHUTDOWN)
CONSTANT(u32, FS_SHUTDOWN_FLAGS_DEFAULT)
CONSTANT(u32, FS_SHUTDOWN_FLAGS_LOGFLUSH)
CONSTANT(u32, FS_SHUTDOWN_FLAGS_NOLOGFLUSH)
CONSTANT(u32, ATTR_ATIME)
CONSTANT(u32, ATTR_CTIME)
CONSTANT(u32, ATTR_GID)
CONSTANT(u32, ATTR_MODE)
CONSTANT(u32, ATTR_MTIME)
CONSTANT(u32, ATTR_MTIME_SET)
CONSTANT(u32, ATTR_SIZE)
CONSTANT(u32, ATTR_UID)
CONSTANT(u32, AT_STATX_DONT_SYNC)
CONSTANT(u32, AT_STATX_FORCE_SYNC)
CONSTANT(u32, STATX_BASIC_STATS)
CONSTANT(u32, STATX_BTIME)
CONSTANT(u32, STATX_INO)
CONSTANT(u32, STATX_SIZE)
CONSTANT(u32, STATX_SUBVOL)
CONSTANT(u64, STATX_ATTR_APPEND)
CONSTANT(u64, STATX_ATTR_IMMUTABLE)
CONSTANT(u64, STATX_ATTR_NODUMP)
CONSTANT(int, ACL_TYPE_ACCESS)
CONSTANT(int, XATTR_CREATE)
CONSTANT(int, XATTR_REPLACE)
CONSTANT(int, FILEID_INO64_GEN)
CONSTANT(int, FILEID_INO64_GEN_PARENT)
CONSTANT(int, FILEID_INVALID)
CONSTANT(int, O_DIRECTORY)
CONSTANT(int, O_LARGEFILE)
CONSTANT(int, O_RDONLY)
CONSTANT(int, O_RDWR)
CONSTANT(int, O_NOATIME)
CONSTANT(int, O_SYNC)
CONSTANT(int, MAY_READ)
CONSTANT(int, MAY_WRITE)
CONSTANT(int, SEEK_DATA)
CONSTANT(int, SEEK_HOLE)
CONSTANT(int, FALLOC_FL_COLLAPSE_RANGE)
CONSTANT(int, FALLOC_FL_INSERT_RANGE)
CONSTANT(int, FALLOC_FL_KEEP_SIZE)
CONSTANT(int, FALLOC_FL_PUNCH_HOLE)
CONSTANT(int, FALLOC_FL_ZERO_RANGE)
CONSTANT(u32, FIEMAP_EXTENT_LAST)
CONSTANT(u32, FIEMAP_EXTENT_UNKNOWN)
CONSTANT(u32, FIEMAP_EXTENT_UNWRITTEN)
CONSTANT(int, IOCB_DIRECT)
CONSTANT(int, IOCB_NOWAIT)
CONSTANT(u32, FMODE_32BITHASH)
CONSTANT(u32, FMODE_64BITHASH)
CONSTANT(u32, FMODE_CAN_ODIRECT)
CONSTANT(u32, FMODE_NOWAIT)
CONSTANT(u32, FMODE_RANDOM)
CONSTANT(u32, FMODE_WRITE)
CONSTANT(u32, FOP_BUFFER_RASYNC)
CONSTANT(u32, FOP_DONTCACHE)
CONSTANT(u32, ITER_DEST)
CONSTANT(u32, ITER_SOURCE)
CONSTANT(u32, PAGECACHE_TAG_DIRTY)
CONSTANT(u32, FS_XFLAG_RTINHERIT)
CONSTANT(int, AOP_TRUNCATED_PAGE)

/* Memory */
SHIM(void *, kvmalloc, (size_t size, gfp_t flags), (size, flags))
SHIM(void *, __vmalloc, (size_t size, gfp_t flags), (size, flags))
SHIM(char *, kmemdup_nul, (const char *bytes, size_t length, gfp_t flags), (bytes, length, flags))
SHIM(struct folio *, folio_alloc, (gfp_t flags, unsigned int order), (flags, order))
SHIM(struct folio *, virt_to_folio, (const void *address), (address))
VOID_SHIM(bvec_set_virt, (struct bio_vec *vector, void *address, unsigned int length),
	(vector, address, length))
SHIM(bool, mem_cgroup_shrink_is_root, (struct shrink_control *control), (control))
#ifdef CONFIG_MEMCG
SHIM_AS(bool, caller_has_memory_group, (void), ({
	guard(rcu)();
	!mem_cgroup_disabled() && !mem_cgroup_is_root(mem_cgroup_from_task(current));
}))
SHIM_AS(unsigned long, caller_memory_limit, (void), ({
	unsigned long pages = PAGE_COUNTER_MAX;
	struct mem_cgroup *group;

	guard(rcu)();
	group = mem_cgroup_disabled() ? NULL : mem_cgroup_from_task(current);
	for (; group; group = parent_mem_cgroup(group))
		pages = min3(pages, READ_ONCE(group->memory.max), READ_ONCE(group->memory.high));
	pages;
}))
#else
SHIM_AS(bool, caller_has_memory_group, (void), false)
SHIM_AS(unsigned long, caller_memory_limit, (void), PAGE_COUNTER_MAX)
#endif

/* Tasks */
SHIM(struct task_struct *, get_current, (void), ())
/* As if the stack had 16 KiB. A kernel with a larger one has larger frames too. */
SHIM_AS(unsigned long, stack_left, (void),
	((char *)__builtin_frame_address(0) - (char *)end_of_stack(current)) * 16384UL / THREAD_SIZE)
SHIM(int, fatal_signal_pending, (struct task_struct *task), (task))
SHIM(struct task_struct *, get_task_struct, (struct task_struct *task), (task))
SHIM(const struct cred *, get_current_cred, (void), ())
VOID_SHIM(put_cred, (const struct cred *cred), (cred))
SHIM(const struct cred *, override_creds, (const struct cred *cred), (cred))
SHIM(const struct cred *, revert_creds, (const struct cred *cred), (cred))
VOID_SHIM(get_fs_root, (struct fs_struct *fs, struct path *root), (fs, root))
SHIM(bool, in_compat_syscall, (void), ())
SHIM_AS(struct workqueue_struct *, alloc_workqueue,
	(const char *name, unsigned int flags, int max_active),
	alloc_workqueue("%s", flags, max_active, name))
VOID_SHIM_AS(init_work, (struct work_struct *work, work_func_t function), INIT_WORK(work, function))
VOID_SHIM(init_completion, (struct completion *completion), (completion))
VOID_SHIM(init_waitqueue_head, (struct wait_queue_head *queue), (queue))
VOID_SHIM(wake_up_all, (struct wait_queue_head *queue), (queue))
SHIM_AS(long, wait_event_idle_timeout,
	(struct wait_queue_head *queue, const bool *flag, long timeout),
	wait_event_idle_timeout(*queue, READ_ONCE(*flag), timeout))
VOID_SHIM(lockdep_set_class, (struct rw_semaphore *lock, struct lock_class_key *key), (lock, key))
SHIM(int, register_pm_notifier, (struct notifier_block *block), (block))
SHIM(int, unregister_pm_notifier, (struct notifier_block *block), (block))
#ifdef CONFIG_FREEZER
SHIM_AS(bool, freezer_is_active, (void), static_branch_unlikely(&freezer_active))
#else
SHIM_AS(bool, freezer_is_active, (void), false)
#endif

/* Super blocks and inodes */
SHIM(struct dentry *, dget, (struct dentry *dentry), (dentry))
VOID_SHIM(sb_start_pagefault, (struct super_block *sb), (sb))
VOID_SHIM(sb_end_pagefault, (struct super_block *sb), (sb))
VOID_SHIM(super_set_uuid, (struct super_block *sb, const u8 *uuid, unsigned int length),
	(sb, uuid, length))
SHIM_AS(bool, disk_rotates, (struct block_device *device),
	bdev_limits(device)->features & BLK_FEAT_ROTATIONAL)
SHIM_AS(bool, disk_is_dead, (struct block_device *device),
	test_bit(GD_DEAD, &device->bd_disk->state))
SHIM(struct buffer_head *, sb_find_get_block, (struct super_block *sb, sector_t block), (sb, block))
SHIM(u32, inode_state_read_once, (struct inode *inode), (inode))
SHIM(loff_t, i_size_read, (const struct inode *inode), (inode))
VOID_SHIM(i_size_write, (struct inode *inode, loff_t size), (inode, size))
SHIM(struct timespec64, inode_get_atime, (const struct inode *inode), (inode))
SHIM(struct timespec64, inode_get_mtime, (const struct inode *inode), (inode))
SHIM(struct timespec64, inode_get_ctime, (const struct inode *inode), (inode))
SHIM(struct timespec64, inode_set_atime_to_ts, (struct inode *inode, struct timespec64 time),
	(inode, time))
SHIM(struct timespec64, inode_set_mtime_to_ts, (struct inode *inode, struct timespec64 time),
	(inode, time))
VOID_SHIM(inode_set_cached_link, (struct inode *inode, char *link, int length),
	(inode, link, length))
SHIM(dev_t, new_decode_dev, (u32 device), (device))
SHIM(u32, new_encode_dev, (dev_t device), (device))
SHIM(bool, fileattr_has_fsx, (const struct file_kattr *attributes), (attributes))
VOID_SHIM(cache_no_acl, (struct inode *inode), (inode))
VOID_SHIM(posix_acl_release, (struct posix_acl *acl), (acl))
SHIM(int, security_inode_init_security,
	(struct inode *inode, struct inode *directory, const struct qstr *name, initxattrs collect, void *data),
	(inode, directory, name, collect, data))

/* Names and files */
SHIM(bool, d_can_lookup, (const struct dentry *dentry), (dentry))
SHIM(struct mnt_idmap *, mnt_idmap, (const struct vfsmount *mount), (mount))
SHIM(bool, is_idmapped_mnt, (const struct vfsmount *mount), (mount))
SHIM(bool, is_delegated, (struct delegated_inode *holder), (holder))
SHIM(int, break_deleg_wait, (struct delegated_inode *holder), (holder))
VOID_SHIM(do_delayed_call, (struct delayed_call *call), (call))
SHIM_AS(int, try_shared_flock, (struct file *file), ({
	struct file_lock lock;

	locks_init_lock(&lock);
	lock.c.flc_file = file;
	lock.c.flc_owner = file;
	lock.c.flc_flags = FL_FLOCK;
	lock.c.flc_type = F_RDLCK;
	lock.fl_end = OFFSET_MAX;
	locks_lock_file_wait(file, &lock);
}))
SHIM(bool, dir_emit,
	(struct dir_context *context, const char *name, int length, u64 number, unsigned int kind),
	(context, name, length, number, kind))
SHIM(bool, dir_emit_dots, (struct file *file, struct dir_context *context), (file, context))
VOID_SHIM(file_accessed, (struct file *file), (file))
VOID_SHIM(init_sync_kiocb, (struct kiocb *request, struct file *file), (request, file))
SHIM(ssize_t, generic_write_sync, (struct kiocb *request, ssize_t count), (request, count))

/* The page cache */
VOID_SHIM(mapping_set_folio_order_range,
	(struct address_space *mapping, unsigned int least, unsigned int most),
	(mapping, least, most))
VOID_SHIM(mapping_set_error, (struct address_space *mapping, int error), (mapping, error))
SHIM(int, mapping_mapped, (struct address_space *mapping), (mapping))
SHIM(bool, mapping_tagged, (struct address_space *mapping, xa_mark_t tag), (mapping, tag))
SHIM(bool, filemap_range_needs_writeback,
	(struct address_space *mapping, loff_t first, loff_t last), (mapping, first, last))
SHIM(struct folio *, filemap_lock_folio, (struct address_space *mapping, pgoff_t index),
	(mapping, index))
SHIM(struct folio *, filemap_grab_folio, (struct address_space *mapping, pgoff_t index),
	(mapping, index))
SHIM(struct folio *, write_begin_get_folio,
	(const struct kiocb *request, struct address_space *mapping, pgoff_t index, size_t length),
	(request, mapping, index, length))
SHIM(struct folio *, readahead_folio, (struct readahead_control *control), (control))
SHIM(struct folio *, page_folio, (struct page *page), (page))
VOID_SHIM(copy_page, (void *to, void *from), (to, from))
SHIM(void *, folio_address, (const struct folio *folio), (folio))
SHIM(loff_t, folio_pos, (const struct folio *folio), (folio))
SHIM(size_t, folio_size, (const struct folio *folio), (folio))
VOID_SHIM(folio_lock, (struct folio *folio), (folio))
VOID_SHIM(folio_put, (struct folio *folio), (folio))
VOID_SHIM(flush_dcache_folio, (struct folio *folio), (folio))
SHIM(bool, folio_test_dirty, (struct folio *folio), (folio))
SHIM(bool, folio_test_uptodate, (struct folio *folio), (folio))
VOID_SHIM(folio_mark_uptodate, (struct folio *folio), (folio))
VOID_SHIM(folio_set_checked, (struct folio *folio), (folio))
VOID_SHIM(folio_clear_checked, (struct folio *folio), (folio))
SHIM(bool, folio_test_checked, (struct folio *folio), (folio))
SHIM(void *, folio_get_private, (struct folio *folio), (folio))
VOID_SHIM(folio_attach_private, (struct folio *folio, void *word), (folio, word))
SHIM(void *, folio_change_private, (struct folio *folio, void *word), (folio, word))
SHIM(void *, folio_detach_private, (struct folio *folio), (folio))
SHIM(ssize_t, folio_mkwrite_check_truncate, (struct folio *folio, struct inode *inode),
	(folio, inode))
VOID_SHIM(folio_batch_release, (struct folio_batch *batch), (batch))
SHIM(vm_fault_t, vmf_fs_error, (int error), (error))

VOID_SHIM(sysfs_attr_init, (struct attribute *attribute), (attribute))
