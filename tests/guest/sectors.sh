#!/usr/bin/env bash
# Bad sectors and bad inodes cost no call and no branch.
# seconds: 100
# ci: fuse
# machine: --size 320M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

# usage: volume_on TYPE LEVEL
volume_on() {
    local disk options=()
    start_afresh
    for disk in "${BRANCHES[@]}"; do
        [ "$1" != ext4 ] || options=(-b 4096 -E lazy_journal_init=1)
        detach_disks "$disk"
        wipefs --all --quiet "/dev/mapper/$disk"
        "mkfs.$1" -q "${options[@]}" "/dev/mapper/$disk"
        mount -t "$1" "/dev/mapper/$disk" "/branch/$disk"
    done
    { branches "${BRANCHES[@]}" && rule default "$2" 'stripe-unit 16K'; } >$RAIFTAB
    mount_volume -o create
}

assert_no_branch_left() {
    assert_equal "the branches that left" "$(kernel_log | grep 'rejoins by itself' || true)" ''
}

# usage: fifty_bad_sectors TYPE SEED
fifty_bad_sectors() {
    volume_on "$1" 5
    rm -rf /tmp/expected
    python3 -S /src/tests/guest/lib/sectors.py $VOLUME 50 "$2" 3 "${BRANCHES[@]}"
    raifctl scrub $VOLUME
    raifctl wait $VOLUME
    assert_health healthy
    assert_at_least "the errors" "$(volume_status '[.branches[].errors] | add')" 1
    unmount_volume
    assert_no_branch_left

    # Every row has all its members again.
    detach_disks "d$(($2 % 4 + 1))"
    forget_cached_data
    mount_volume -o ro
    diff --recursive /tmp/expected $VOLUME
}

has_left_piece() { sync && [ "$(piece_of "$VOLUME/file" d2)" != "$1" ]; }

bad_inode_costs_its_piece() {
    local piece inode
    new_volume 5
    sample_bytes 1M >$VOLUME/file
    sync
    piece=$(piece_of $VOLUME/file d2)
    inode=$(stat --format %i "$piece")
    unmount_volume
    detach_disks d2
    debugfs -w -R "clri <$inode>" /dev/mapper/d2
    attach_disk d2
    mount_volume
    sample_bytes 2M | dd of=$VOLUME/file bs=1M skip=1 seek=1 iflag=fullblock conv=notrunc,fsync status=none
    assert_sample $VOLUME/file 2M
    eventually "the file has new pieces" has_left_piece "$piece"
    wait_until_healthy
    assert_no_branch_left
    unmount_volume
    detach_disks d1
    mount_volume -o ro
    assert_sample $VOLUME/file 2M
}

has_trouble() { [ "$(branch_status "$1" trouble)" != null ]; }

# XFS refuses a second mount of one file system, so RAIF must have let go of the first.
idle_disk_returns_under_another_name() {
    volume_on xfs 5
    sample_bytes 100K >$VOLUME/file
    sync
    fail_disk d3
    xfs_io -x -c shutdown /branch/d3
    eventually "the volume has noticed" has_trouble d3
    umount --lazy /branch/d3
    eventually "the volume has let go" is_unused d3
    withdraw_disk d3
    mount "/dev/${device_of[d3]}" /branch/d3
    wait_until_healthy
    unmount_volume
    umount /branch/d3
    rm /run/altered-d3
}

check "50 bad sectors under level 5 in use, on ext4" fifty_bad_sectors ext4 1
check "50 bad sectors under level 5 in use, on XFS" fifty_bad_sectors xfs 2
check "50 bad sectors under level 5 in use, on btrfs" fifty_bad_sectors btrfs 3
for type in ext4 xfs btrfs; do
    # Not even natively by default: CI must not depend on luck.
    [ -n "$full" ] || break
    seed=$RANDOM
    check "50 others on $type, from the seed $seed" fifty_bad_sectors $type $seed
done
check "a file moves away from a piece with a bad inode" bad_inode_costs_its_piece
check_if_full "a disk drops off an idle volume, and returns under another name" idle_disk_returns_under_another_name
finish
