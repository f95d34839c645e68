#!/usr/bin/env bash
# What df promises can be written, ENOSPC comes at write, and a full volume can delete.
# seconds: 45
# ci: fuse
# machine: --size 4G

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

available_kib() { df -k --output=avail "$1" | tail -n 1; }

# usage: assert_near WHAT NUMBER EXPECTED, to within a tenth
assert_near() {
    ((10 * $2 >= 9 * $3 && 10 * $2 <= 11 * $3)) || fail "$1 is $2, but should be within a tenth of $3"
}

# usage: fill MIB
# Writes files of that size until one is refused, and checks how much went in against what df said.
fill() {
    local promised number=0
    promised=$(available_kib $VOLUME)
    while dd if=$LARGE_FILE of=$VOLUME/file-$number bs=1M count="$1" status=none 2>/tmp/error; do
        number=$((number + 1))
    done
    assert_contains "the error" "$(</tmp/error)" 'No space left on device'
    # No write that was accepted may fail later.
    sync $VOLUME/file-*
    assert_near "the KiB written" "$(du -sk --apparent-size $VOLUME | cut -f 1)" "$promised"
    remount_volume
    assert_health healthy
    for file in "$VOLUME"/file-*; do cmp -n "$(stat -c %s "$file")" "$file" $LARGE_FILE; done
    assert_sample $VOLUME/file-$((number - 1)) "$1M"
}

# usage: unequal_branches LEVEL
unequal_branches() {
    size_disks 48 48 64 128
    { branches "${BRANCHES[@]}" && rule default "$1"; } >$RAIFTAB
    mount_volume -o create
    fill 4
}

full_volume_deletes() {
    rm $VOLUME/file-{0,1,2}
    sample_bytes 8M 1 >$VOLUME/successor
    remount_volume
    assert_sample $VOLUME/successor 8M 1
}

# At best every block has its copy on another disk, and half of all the room holds data.
narrow_mirrors_use_unequal_disks() {
    local disk room=0 stored
    size_disks 256 512 768 1024
    for disk in "${BRANCHES[@]}"; do room=$((room + $(available_kib "/branch/$disk"))); done
    { branches "${BRANCHES[@]}" && rule default 1 'width 2'; } >$RAIFTAB
    mount_volume -o create
    fill 4
    stored=$(du -sk --apparent-size $VOLUME | cut -f 1)
    echo "<4>space: $stored KiB stored of $((room / 2))" >>/dev/kmsg
    assert_at_least "the KiB stored" "$stored" $((room * 9 / 20))
}

# The share that ext4 keeps for root is not the volume's, and so cannot be used by its files.
used_is_what_was_written() {
    local disk
    start_afresh
    detach_disks "${BRANCHES[@]}"
    for disk in "${BRANCHES[@]}"; do
        tune2fs -m 30 "/dev/mapper/$disk"
        attach_disk "$disk"
    done
    { branches "${BRANCHES[@]}" && rule default 5; } >$RAIFTAB
    mount_volume -o create
    assert_at_most "the per cent used of a new volume" "$(df --output=pcent $VOLUME | tr -dc 0-9)" 3
    local before
    before=$(df -k --output=used $VOLUME | tail -n 1)
    sample_bytes 30M >$VOLUME/file
    sync
    assert_near "the KiB newly used" $(($(df -k --output=used $VOLUME | tail -n 1) - before)) $((30 * 1024))
}

# The catalog grows with the file, by more than the branches' fixed reserve.
all_that_is_available_can_be_reserved() {
    new_volume 5
    fallocate --length "$(available_kib $VOLUME)K" $VOLUME/file
    sync
    assert_at_most "the KiB left" "$(available_kib $VOLUME)" $(($(stat -c %s $VOLUME/file) / 1024 / 50))
}

new_small_mirror() {
    size_disks 96 96 96 96
    { branches "${BRANCHES[@]}" && rule default 1; } >$RAIFTAB
    mount_volume -o create
}

deleted_space_can_be_reserved_at_once() {
    new_small_mirror
    local most=$(($(available_kib $VOLUME) * 3 / 4))
    for _ in 1 2 3; do
        fallocate --length ${most}K $VOLUME/file
        rm $VOLUME/file
    done
    assert_refused 'No space left' fallocate --length $((2 * most))K $VOLUME/file
}

deleted_space_takes_names_at_once() {
    new_small_mirror
    sample_bytes 16M >$VOLUME/file
    sync
    fallocate --length $(($(available_kib /branch/d1) - 1024))K /branch/d1/lost+found/filler
    assert_equal "the KiB available" "$(($(available_kib $VOLUME)))" 0
    assert_refused 'No space left' mkdir $VOLUME/directory
    rm $VOLUME/file
    mkdir $VOLUME/directory
}

shared_file_system() {
    start_afresh
    mkdir /branch/d1/{a,b}
    { printf 'raif-branch %s\nbranch /branch/d1/%s\n' a a b b && rule default 0; } >$RAIFTAB
    mount_volume -o create
    local volume disk
    volume=$(available_kib $VOLUME) disk=$(available_kib /branch/d1)
    assert_near "the KiB available" "$volume" "$disk"
}

# usage: mirror_on_tmpfs SIZE
mirror_on_tmpfs() {
    unmount_all_volumes
    ! mountpoint -q /tmp/tight || umount /tmp/tight
    mount --mkdir -t tmpfs -o "size=$1" tmpfs /tmp/tight
    mkdir /tmp/tight/{a,b,c,d}
    { printf 'raif-branch %s\nbranch /tmp/tight/%s\n' a a b b c c d d && rule default 1; } >$RAIFTAB
}

tight_disk_is_used_or_named() {
    local size
    for size in 8K 32K 64K; do
        mirror_on_tmpfs $size
        assert_refused 'no space left' mount_volume -o create
    done
    mirror_on_tmpfs 256K
    mount_volume -o create
    assert_refused 'No space left' cp /bin/bash $VOLUME/
    # The room that four name branches set aside on larger disks would leave nothing.
    mirror_on_tmpfs 16M
    mount_volume -o create
    sample_bytes 256K >$VOLUME/file
    unmount_volume
    mount_volume
    assert_health healthy
    assert_sample $VOLUME/file 256K
}

check "level 5 on unequal branches holds what df says" unequal_branches 5
check "a full volume can delete, and use the space again" full_volume_deletes
check "level 1 on unequal branches holds what df says" unequal_branches 1
check_if_full "disks of 1, 2, 3 and 4 units hold 90% of the best under width 2" narrow_mirrors_use_unequal_disks
check "df counts what was written as used, and not root's share of the disks" used_is_what_was_written
check "all that df shows can be reserved" all_that_is_available_can_be_reserved
check "the space of a file just deleted can be reserved" deleted_space_can_be_reserved_at_once
check "the space of a file just deleted can take new names" deleted_space_takes_names_at_once
check "two branches on one file system count once" shared_file_system
check "a volume fits on a tight disk, or is refused for lack of space" tight_disk_is_used_or_named
finish
