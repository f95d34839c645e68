#!/usr/bin/env bash
# The power cuts and their checker, tried on plain ext4: they pass it, and fail it when it cheats.
# seconds: 25
# only: module
# machine: --disks 1

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/power.sh
. /src/tests/guest/lib/power.sh

directory=/branch/d1/work
# With dioread_nolock, its default, ext4 does not order a new file's data before its rename.
ordered=dioread_lock

new_directory() {
    rm -rf "${KEPT:?}/work"
    blank_disks
    # On a small disk ext4 has smaller blocks, and so tears what the checker takes for one.
    assert_equal "ext4's block size" "$(stat --file-system --format %S /branch/d1)" 4096
    mkdir $directory
    detach_disks d1
}

work_a_while() {
    start_work "$1" $directory
    eventually "the workload has done 100 steps" has_worked 100
}

# usage: cut_with SEED MOUNT_OPTIONS
cut_with() {
    new_directory
    attach_with_write_cache d1 "$2"
    work_a_while "$1"
    drop_writes_from_now d1
    restore_power "$1" d1
    attach_disk d1
}

killed() {
    if ((BOOT == 1)); then
        new_directory
        mount -o $ordered /dev/mapper/d1 /branch/d1
        work_a_while 1
        cut-power
    fi
    find_disks
    attach_disk d1
    check_work $directory
}

dropped() {
    cut_with 2 $ordered
    check_work $directory
}

# This seed keeps none of the writes that were not flushed.
never_flushed() {
    cut_with 3 $ordered,nobarrier
    assert_refused 'none of its allowed states' check_work $directory
}

check "ext4 passes after the machine is killed" killed
check "ext4 passes after writes are dropped" dropped
check "ext4 fails when it does not flush the disk's cache" never_flushed
finish
