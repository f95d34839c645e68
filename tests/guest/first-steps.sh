#!/usr/bin/env bash
# The raiftab that `raifctl init` writes, and a pair that mounts with the machine's vote.
# seconds: 25
# ci: fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

VOTES=/var/lib/raif

# usage: initial_volume DISK...
initial_volume() {
    start_afresh
    rm -f $RAIFTAB
    mkdir -p $VOTES
    # The test machine's /var is an overlay, which can hold no vote.
    ! mountpoint -q $VOTES || umount $VOTES
    mount -t tmpfs votes $VOTES
    raifctl init --output $RAIFTAB "${@/#//branch/}"
    raifctl lint --strict $RAIFTAB
    mount_volume -o create
}

three_disks_get_parity() {
    initial_volume d1 d2 d3
    sample_bytes 2M >$VOLUME/large
    sample_bytes 9K >$VOLUME/small
    remount_without d2
    assert_layout $VOLUME/large 'default 5 d1,d2,d3'
    assert_equal "the small file's level" "$(file_layout $VOLUME/small .level)" 1
    assert_sample $VOLUME/large 2M
    assert_sample $VOLUME/small 9K
}

# usage: half_mounts_alone DEAD_DISK OTHER_DISK
half_mounts_alone() {
    initial_volume d1 d2
    sample_bytes 1M >$VOLUME/file
    remount_without "$1"
    assert_sample $VOLUME/file 1M
    sample_bytes 1M 1 >$VOLUME/file
    unmount_volume

    detach_disks "$2"
    attach_disk "$1"
    assert_mount_refused "out of date; bring back '$2'"
    attach_disk "$2"
    mount_volume
    wait_until_healthy
    remount_without "$2"
    assert_sample $VOLUME/file 1M 1
}

stale_majority_is_refused() {
    initial_volume d1 d2 d3
    fail_disk d2
    fail_disk d3
    mkdir $VOLUME/new
    sync $VOLUME/new
    unmount_volume
    revive_disk d2
    revive_disk d3
    detach_disks d1
    assert_mount_refused "out of date; bring back 'd1'"
}

old_vote_backs_nobody() {
    initial_volume d1 d2
    cp $VOTES/* /tmp/vote
    remount_volume
    unmount_volume
    cp /tmp/vote $VOTES/*
    detach_disks d1
    assert_mount_refused 'no majority'
}

vote_that_cannot_change_is_not_used() {
    initial_volume d1 d2
    unmount_volume
    mount -o remount,ro $VOTES
    detach_disks d1
    assert_mount_refused "vote, which cannot be written in $VOTES (read-only file system)"
    assert_contains "the kernel log" "$(kernel_log)" "cannot write $VOTES/"
    attach_disk d1
    mount_volume
    assert_health healthy
}

check "init gives three disks parity, and mirrors small files" three_disks_get_parity
check "a pair mounts without its first disk, which is then stale" half_mounts_alone d1 d2
check "a pair mounts without its second disk, which is then stale" half_mounts_alone d2 d1
check "a majority that the volume went on without is refused" stale_majority_is_refused
check "a vote from an earlier mount backs neither half" old_vote_backs_nobody
check "a vote that cannot be changed backs neither half" vote_that_cannot_change_is_not_used
finish
