#!/usr/bin/env bash
# Who may write: nobody under `ro`, and a minority of the branches only when forced.
# seconds: 30
# ci: fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# usage: read_only_writes_nothing [ABSENT_DISK]...
read_only_writes_nothing() {
    local before disk
    new_volume 5
    mkdir $VOLUME/directory
    sample_bytes 3M >$VOLUME/directory/file
    ln -s file $VOLUME/directory/link
    unmount_volume
    [ $# = 0 ] || detach_disks "$@"
    reattach_disks
    # ext4 notes its mount point in its superblock when the first file is opened, even for reading.
    for disk in $(attached_disks); do : >"/branch/$disk/lost+found/opened"; done
    sync
    before=$(sectors_written "${BRANCHES[@]}")

    mount_volume -o ro
    assert_equal "the listing" "$(ls $VOLUME/directory)" $'file\nlink'
    assert_sample $VOLUME/directory/link 3M
    assert_refused 'Read-only file system' touch $VOLUME/new
    assert_refused 'Read-only file system' rm $VOLUME/directory/file
    assert_equal "read_only in the status" "$(volume_status .read_only)" true
    unmount_volume
    sync
    assert_equal "the number of sectors written" $(($(sectors_written "${BRANCHES[@]}") - before)) 0
}

mirror_with_half_gone() {
    new_volume 1
    sample_bytes 1M >$VOLUME/file
    unmount_volume
    detach_disks d1 d3
}

half_is_refused() {
    mirror_with_half_gone
    assert_mount_refused '-o degraded'
    assert_contains "the refusal" "$refusal" '-o ro'
    assert_contains "the kernel log" "$(dmesg | tail -n 5)" '-o degraded'
    mount_volume -o ro
    assert_sample $VOLUME/file 1M
}

half_can_be_forced() {
    mirror_with_half_gone
    mount_volume -o degraded
    assert_health degraded
    assert_sample $VOLUME/file 1M
    sample_bytes 1M 1 >$VOLUME/file
    unmount_volume
    attach_disk d1
    attach_disk d3
    mount_volume
    assert_sample $VOLUME/file 1M 1
}

survivor_of_a_pair_mounts() {
    new_volume_from < <(branches d1 d2 && rule default 1)
    fail_disk d1
    sample_bytes 1M >$VOLUME/file
    sync $VOLUME/file
    remount_without d1
    assert_sample $VOLUME/file 1M
    assert_equal "read_only in the status" "$(volume_status .read_only)" false
}

check "ro writes nothing to any disk" read_only_writes_nothing
check "ro writes nothing with a branch gone" read_only_writes_nothing d1
check "half of the branches mount only read-only" half_is_refused
check "-o degraded lets half of the branches write" half_can_be_forced
check "the survivor of a pair mounts by itself" survivor_of_a_pair_mounts
finish
