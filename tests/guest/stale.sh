#!/usr/bin/env bash
# A member that missed writes is not read when it returns, and then catches up.
# seconds: 45
# ci: fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

store_old_state() {
    new_volume "$1"
    sample_bytes 3M >$VOLUME/file
    echo renamed >$VOLUME/old-name
    echo deleted >$VOLUME/deleted
    sync
}

# The file keeps its size, so that its old piece looks plausible.
store_new_state() {
    sample_bytes 3M 1 | dd of=$VOLUME/file bs=1M conv=notrunc,fsync status=none
    mv $VOLUME/{old,new}-name
    rm $VOLUME/deleted
    echo created >$VOLUME/created
}

assert_new_state() {
    assert_equal "the listing" "$(ls $VOLUME)" $'created\nfile\nnew-name'
    assert_sample $VOLUME/file 3M 1
    assert_equal "the small files" "$(cat $VOLUME/{created,new-name})" $'created\nrenamed'
}

# A read-only mount cannot catch up, so d1 stays as it was left. Checksums would hide a read of
# its old bytes, which is why the reads are counted as well.
assert_d1_is_not_read() {
    mount_volume -o ro,balance=off
    assert_sample $VOLUME/file 3M 1
    assert_equal "the number of bytes read from d1" "$(branch_status d1 read_bytes)" 0
    assert_equal "the members that are not current" \
        "$(file_layout $VOLUME/file '.members[] | select(.state != "current") | .branch')" d1
    assert_new_state
}

assert_d1_catches_up() {
    wait_until_healthy
    assert_equal "the members' states" "$(file_layout $VOLUME/file '[.members[].state] | unique[]')" current
    remount_without d2
    assert_new_state
}

returns_after_absence() {
    store_old_state "$1"
    remount_without d1
    store_new_state
    unmount_volume
    attach_disk d1
    assert_d1_is_not_read
    remount_volume
    assert_d1_catches_up
}

returns_after_failure() {
    store_old_state 5
    fail_disk d1
    store_new_state
    unmount_volume
    detach_disks d1
    heal_disk d1
    attach_disk d1
    assert_d1_is_not_read
    remount_volume
    assert_d1_catches_up
}

returns_while_mounted() {
    store_old_state 5
    remount_without d1
    store_new_state
    attach_disk d1
    assert_new_state
    assert_d1_catches_up
}

for level in 1 4 5; do check "level $level: a branch returns after an absence" returns_after_absence $level; done
check "level 5: a disk returns after failing" returns_after_failure
check "level 5: a branch returns to a mounted volume" returns_while_mounted
finish
