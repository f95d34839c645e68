#!/usr/bin/env bash
# A broken invariant turns its own volume read-only, and is not blamed on a disk.
# seconds: 12
# ci: module fuse
# machine: --disks 4 --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

one_volume_stops() {
    local other=/mnt/other
    new_volume_from < <(branches d1 d2 && rule default 1)
    { branches d3 d4 && rule default 1; } >/etc/other
    RAIFTAB=/etc/other VOLUME=$other mount_volume -o create
    echo synced >$VOLUME/synced
    sync

    assert_equal "what fsync says" "$(break_invariant)" EROFS
    assert_contains "the kernel log" "$(kernel_log)" 'control/mod.rs:' 'broken invariant' 'no disk is at fault'
    assert_refused "Read-only file system" touch $VOLUME/new
    assert_refused "Read-only file system" rm $VOLUME/synced
    forget_cached_data
    assert_equal "the synced file" "$(<$VOLUME/synced)" synced
    assert_equal "the status" "$(volume_status '[.read_only, .stopped_by_bug] | all')" true
    assert_equal "the disks' faults" "$(volume_status '[.branches[] | .errors + .mismatches] | add')" 0
    assert_contains "the status" "$(raifctl status $VOLUME)" "stopped by a bug in RAIF" "No disk is at fault"

    echo other >$other/file
    sync $other/file
    assert_equal "the other volume" "$(VOLUME=$other volume_status '.read_only or .stopped_by_bug')" false

    unmount_volume
    mount_volume
    assert_health healthy
    assert_equal "the synced file after a new mount" "$(<$VOLUME/synced)" synced
    echo new >$VOLUME/new
    sync $VOLUME/new
    unmount_all_volumes
    raifctl fsck $RAIFTAB
}

check "a broken invariant stops one volume until it is mounted again" one_volume_stops
finish
