#!/usr/bin/env bash
# A branch that fills up or turns read-only loses nothing that was acknowledged.
# seconds: 35
# ci: module fuse
# machine: --size 96M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

# usage: store FILE SIZE VARIANT
store() { sample_bytes "$2" "$3" | dd of="$1" bs=1M iflag=fullblock conv=notrunc,fsync status=none; }

has_room_for_a_file() { store $VOLUME/again 4M 2 2>/dev/null; }

# What write(2) accepted must reach the disks, so the sync after the refusal has nothing to report.
volume_fills_up() {
    new_volume_from < <(branches d1 d2 && rule default 1)
    store $VOLUME/early 2M 1
    assert_refused 'No space left' dd if=$LARGE_FILE of=$VOLUME/large bs=1M
    sync $VOLUME/large
    remount_volume
    assert_at_least "the size of the file that filled it" "$(stat -c %s $VOLUME/large)" $((32 << 20))
    assert_sample $VOLUME/large "$(stat -c %s $VOLUME/large)"
    assert_sample $VOLUME/early 2M 1
    rm $VOLUME/large
    eventually "there is room again" has_room_for_a_file
    assert_health healthy
}

reads_as_zeros() { cmp --silent --bytes 64K "$1" /dev/zero; }

refused_write_is_not_read() {
    new_volume_from < <(branches d1 d2 && rule default 1)
    truncate --size 1M $VOLUME/sparse
    assert_refused 'No space left' dd if=$LARGE_FILE of=$VOLUME/large bs=1M
    assert_refused 'No space left' dd if=$LARGE_FILE of=$VOLUME/rest bs=4K
    exec 3<$VOLUME/sparse
    reads_as_zeros $VOLUME/sparse
    assert_refused 'No space left' dd if=$LARGE_FILE of=$VOLUME/sparse bs=3000 count=1 conv=notrunc
    fuse_lacks 'a way to refuse a write before it is in the cache' || reads_as_zeros $VOLUME/sparse
    eventually "the refused bytes have left the cache" reads_as_zeros $VOLUME/sparse
}

# Both files are accepted while there is room, and go to the disks when there is none.
filled_from_outside() {
    local disk=$1
    new_volume_from < <(branches "${BRANCHES[@]}" && rule bare 0 "branch-ids $disk" 'files .bare' && rule default 5)
    store $VOLUME/file 2M 1
    store $VOLUME/file.bare 2M 1
    sync
    sample_bytes 2M 2 >>$VOLUME/file.bare
    sample_bytes 4M 2 | dd of=$VOLUME/file bs=1M conv=notrunc status=none
    fill_disk "$disk"
    assert_refused 'No space left' sync $VOLUME/file.bare
    sync $VOLUME/file
    forget_cached_data
    assert_sample $VOLUME/file 4M 2

    free_disk "$disk"
    wait_until_healthy
    remount_without d2
    assert_sample $VOLUME/file 4M 2
    assert_sample <(head -c 2M $VOLUME/file.bare) 2M 1
}

# This is what ext4 does by itself with errors=remount-ro.
turns_read_only() {
    new_volume_from < <(branches "${BRANCHES[@]}" && rule bare 0 'branch-ids d1' 'files .bare' && rule default 5)
    store $VOLUME/file 2M 1
    store $VOLUME/file.bare 2M 1
    sync
    sample_bytes 1M 2 >>$VOLUME/file.bare
    mount -o remount,abort,errors=remount-ro /branch/d1
    assert_refused 'error syncing' sync $VOLUME/file.bare
    store $VOLUME/file 2M 2
    assert_state d1 read-only
    forget_cached_data
    assert_sample <(head -c 2M $VOLUME/file.bare) 2M 1

    remount_volume
    wait_until_healthy
    remount_without d2
    assert_sample $VOLUME/file 2M 2
    assert_sample <(head -c 2M $VOLUME/file.bare) 2M 1
}

read_only_at_mount() {
    new_volume 5
    store $VOLUME/file 2M 2
    unmount_volume
    mount -o remount,ro /branch/d3
    mount_volume
    assert_state d3 read-only
    store $VOLUME/file 2M 1
    mount -o remount,rw /branch/d3
    wait_until_healthy
    remount_without d2
    assert_sample $VOLUME/file 2M 1
}

too_full_to_rejoin() {
    new_volume 5
    remount_without d3
    unmount_volume
    attach_disk d3
    fill_disk d3
    detach_disks d3
    mount_volume
    attach_disk d3
    wait_until_healthy
}

check "the volume fills up: write says so, and deleting helps" volume_fills_up
check "a write that is refused cannot be read back" refused_write_is_not_read
check "a name branch is filled from outside" filled_from_outside d1
check "a branch turns read-only" turns_read_only
check "a branch that was read-only at the mount rejoins" read_only_at_mount
check "a branch that has no free block gives up its ballast, and rejoins" too_full_to_rejoin
finish
