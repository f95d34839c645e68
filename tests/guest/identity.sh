#!/usr/bin/env bash
# A disk that is not what it seems is neither believed nor written to, and the user is told why.
# seconds: 25
# ci: fuse
# machine: --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

contents_of() { find "/branch/$1" -printf '%p %i %s %C@\n'; }

# usage: fill_disk_from DISK DIRECTORY
fill_disk_from() {
    find "/branch/$1" -mindepth 1 -delete
    cp --archive "$2/." "/branch/$1"
}

# usage: copy_disk DISK DIRECTORY
copy_disk() {
    rm -rf "$2"
    cp --archive "/branch/$1" "$2"
}

# usage: store_file VARIANT [MOUNT_ARGUMENT]...
store_file() {
    mount_volume "${@:2}"
    sample_bytes 1M "$1" >$VOLUME/file
    unmount_volume
}

unmounted_volume() {
    new_volume "$@"
    unmount_volume
    store_file 1
}

# usage: assert_shunned DISK PART...
assert_shunned() {
    local before
    before=$(contents_of "$1")
    mount_volume -o balance=off
    assert_set_aside "$@"
    assert_sample $VOLUME/file 1M 1
    sample_bytes 1M 2 >$VOLUME/other
    unmount_volume
    assert_same_lines "what $1 holds" "$(contents_of "$1")" "$before"
}

foreign_disk() {
    unmounted_volume 5
    store_file 3
    copy_disk d1 /tmp/foreign
    unmounted_volume 5
    fill_disk_from d1 /tmp/foreign
    assert_shunned d1 'another volume' 'mount the right disk'
}

clone_of_a_branch() {
    unmounted_volume 5
    fill_disk_from d3 /branch/d2
    assert_mount_refused 'unmount or empty the clone'
    assert_contains "the refusal" "$refusal" d2 d3
}

restored_snapshot() {
    unmounted_volume 5
    store_file 3
    copy_disk d1 /tmp/snapshot
    store_file 1
    fill_disk_from d1 /tmp/snapshot
    assert_shunned d1 'old copy' 'raifctl replace'
}

forced_halves() {
    unmounted_volume 1
    detach_disks d3 d4
    store_file 2 -o degraded
    detach_disks d1 d2
    attach_disk d3
    attach_disk d4
    store_file 3 -o degraded
    attach_disk d1
    attach_disk d2
    assert_mount_refused 'each written while the other was away'
    assert_contains "the refusal" "$refusal" 'unmount the disks of one side'

    # Each half is still whole by itself.
    detach_disks d1 d2
    mount_volume -o ro
    assert_sample $VOLUME/file 1M 3
    unmount_volume
    detach_disks d3 d4
    attach_disk d1
    attach_disk d2
    mount_volume -o ro
    assert_sample $VOLUME/file 1M 2
}

check "a disk of another volume" foreign_disk
check "a clone of another branch" clone_of_a_branch
check "a restored snapshot" restored_snapshot
check "two halves that were each forced are not merged" forced_halves
finish
