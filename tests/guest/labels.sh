#!/usr/bin/env bash
# A branch is known by its label, and only `-o create` claims an empty directory.
# seconds: 30
# ci: fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

swapped_disks_read_the_same() {
    new_volume "$1"
    sample_bytes 3M >$VOLUME/file
    unmount_volume
    detach_disks "${BRANCHES[@]}"
    attach_disk d1 /branch/d2
    attach_disk d2 /branch/d4
    attach_disk d3 /branch/d3
    attach_disk d4 /branch/d1
    mount_volume
    assert_health healthy
    assert_sample $VOLUME/file 3M
    sample_bytes 2M 1 >$VOLUME/written-while-swapped

    # Every disk goes back to its own mount point.
    remount_volume
    assert_sample $VOLUME/file 3M
    assert_sample $VOLUME/written-while-swapped 2M 1
}

# usage: bare_mount_point_stays_bare [MOUNT_ARGUMENT]...
bare_mount_point_stays_bare() {
    local before
    new_volume 5
    unmount_volume
    detach_disks d2
    before=$(find /branch/d2 -printf '%p %C@\n')
    mount_volume "$@"
    mkdir $VOLUME/directory
    sample_bytes 3M >$VOLUME/directory/file
    sync
    assert_equal "the state of d2" "$(branch_status d2 state)" absent
    unmount_volume
    assert_same_lines "the bare mount point" "$(find /branch/d2 -printf '%p %C@\n')" "$before"
}

blank_disks_with_raiftab() {
    start_afresh
    { branches "${BRANCHES[@]}" && rule default 5; } >$RAIFTAB
}

empty_branches_need_create() {
    blank_disks_with_raiftab
    assert_mount_refused create
}

create_spares_other_files() {
    blank_disks_with_raiftab
    echo precious >/branch/d4/file
    assert_mount_refused d4 -o create
}

create_keeps_a_volume() {
    local id
    new_volume 5
    sample_bytes 1M >$VOLUME/file
    id=$(volume_status .volume)
    remount_with create
    assert_equal "the volume's id" "$(volume_status .volume)" "$id"
    assert_sample $VOLUME/file 1M
}

check "level 0: disks that swap mount points read the same" swapped_disks_read_the_same 0
check "level 5: disks that swap mount points read the same" swapped_disks_read_the_same 5
check "a bare mount point is never written to" bare_mount_point_stays_bare
check "a bare mount point is not claimed by -o create" bare_mount_point_stays_bare -o create
check "empty branches are refused without -o create" empty_branches_need_create
check "-o create refuses a branch that holds files" create_spares_other_files
check "-o create leaves an existing volume as it is" create_keeps_a_volume
finish
