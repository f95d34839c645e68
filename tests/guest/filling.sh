#!/usr/bin/env bash
# ENOSPC means that a rule's branches are full, and df and where tell what there is now.
# seconds: 45
# ci: fuse
# machine: --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# usage: sized_volume MIB..., with the raiftab on standard input
sized_volume() {
    cat >$RAIFTAB
    size_disks "$@"
    mount_volume -o create
}

# usage: store FILE SIZE [VARIANT]
store() { sample_bytes "${@:2}" | dd of="$VOLUME/$1" bs=1M iflag=fullblock conv=notrunc,fsync status=none; }

available_mib() { df -m --output=avail "$1" | tail -n 1 | tr -d ' '; }

# usage: leave_mib DISK MIB
# The volume would notice within five seconds, and df has it look at once.
leave_mib() {
    fallocate --length $(($(available_mib "/branch/$1") - $2))M "/branch/$1/lost+found/filler"
    df $VOLUME
}

members_of() { file_layout "$VOLUME/$1" '[.members[].branch] | sort | join(",")'; }

sparse_files_spread() {
    local file
    sized_volume 44 32 32 32 < <(branches "${BRANCHES[@]}" && rule default 0 'width 1')
    for file in a b c d; do
        truncate --size 16M $VOLUME/$file
        store $file 64K
    done
    assert_equal "the disks of the four files" "$(for file in a b c d; do members_of $file; done | sort | xargs)" 'd1 d2 d3 d4'
}

write_through_mapping() {
    truncate --size 12M "$1"
    sample_bytes 12M | python3 -S -c 'import mmap, os, sys
mapped = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
mapped[:] = sys.stdin.buffer.read()
mapped.flush()' "$1"
}

# Each file starts on d1 and d2, of which another program then leaves d1 too little.
growing_files_move() {
    local file
    sized_volume 128 128 96 64 < <(branches d1 d2 d3 && rule default 1 'width 2')
    for file in written mapped reserved; do
        store $file 1M
        assert_equal "the members of $file" "$(members_of $file)" d1,d2
    done
    leave_mib d1 14
    store written 12M
    fallocate --length 12M $VOLUME/reserved
    write_through_mapping $VOLUME/mapped
    for file in written mapped reserved; do assert_equal "the members of $file" "$(members_of $file)" d2,d3; done
    assert_refused 'No space left' fallocate --length 100M $VOLUME/reserved
    assert_contains "the events" "$(raifctl events $VOLUME)" 'written has outgrown its branches'
    remount_without d2
    assert_sample $VOLUME/written 12M
    assert_sample $VOLUME/mapped 12M
    assert_sample <(head -c 1M $VOLUME/reserved) 1M
}

accepted_writes_move() {
    sized_volume 128 96 96 64 < <(branches d1 d2 d3 && rule default 0 'width 1')
    store file 1M
    assert_equal "the members" "$(members_of file)" d1
    sample_bytes 12M | dd of=$VOLUME/file bs=1M iflag=fullblock conv=notrunc status=none
    fallocate --length $(($(available_mib /branch/d1) - 2))M /branch/d1/lost+found/filler
    sync $VOLUME/file
    remount_without d1
    assert_sample $VOLUME/file 12M
}

overflow_and_keep_free() {
    sized_volume 48 48 48 48 < <(
        branches d1 && echo 'keep-free 24M'
        branches d2 d3 d4 && echo no-new-files
        rule default 0 'branch-ids d1' 'overflow disks'
        rule disks 5 'branch-ids d2,d3,d4'
    )
    store first 6M
    store second 12M 1
    assert_layout $VOLUME/first 'default 0 d1'
    assert_layout $VOLUME/second 'default 5 d2,d3'
    assert_equal "the rule that took it" "$(file_layout $VOLUME/second .overflow_rule)" disks
    assert_at_least "the MiB left on d1" "$(available_mib /branch/d1)" 24
    assert_equal "the files that apply would move" "$(raifctl apply --dry-run --json $VOLUME | jq '.rules | length')" 0

    { branches "${BRANCHES[@]}" && rule default 0 'branch-ids d1' 'overflow disks' && rule disks 5 'branch-ids d2,d3'; } >$RAIFTAB
    raifctl reload $VOLUME
    assert_equal "whether the plan fits" "$(raifctl apply --dry-run --json $VOLUME | jq .fits)" true
    raifctl apply $VOLUME
    assert_layout $VOLUME/second 'default 0 d1'
    assert_sample $VOLUME/second 12M 1
}

drain_narrows_past_a_full_disk() {
    sized_volume 48 48 48 48 < <(branches "${BRANCHES[@]}" && rule default 5)
    store file 6M
    leave_mib d4 4
    raifctl drain $VOLUME d1
    assert_layout $VOLUME/file 'default 5 d2,d3'
    assert_sample $VOLUME/file 6M
}

disk_out() {
    local whole
    new_volume 5
    store old 1M
    whole=$(available_mib $VOLUME)
    remount_without d4
    assert_at_most "the MiB available" "$(available_mib $VOLUME)" $((whole * 7 / 10))
    store new 1M 1
    assert_layout $VOLUME/new 'default 5 d1,d2,d3'
    assert_contains "what where says of the new file" "$(raifctl where $VOLUME/new)" 'outlasts the loss of 1 member'
    assert_contains "what it says of the old one" "$(raifctl where $VOLUME/old)" 'no redundancy now'
    assert_equal "its tolerances" "$(file_layout $VOLUME/old '"\(.tolerance) \(.tolerance_now)"')" '1 0'

    unmount_volume
    detach_disks d2
    mount_volume -o ro
    assert_sample $VOLUME/new 1M 1
    assert_contains "what it says now" "$(raifctl where $VOLUME/old)" 'cannot be read in full'
    unmount_volume
    attach_disk d2
    attach_disk d4
    mount_volume
    wait_until_healthy
    assert_equal "the warnings about protection" "$(volume_status '[.warnings[].code | select(test("protect"))] | length')" 0
    raifctl apply $VOLUME
    assert_layout $VOLUME/new 'default 5 d1,d2,d3,d4'
}

where_names_what_a_file_lacks() {
    new_volume 0 'checksum off'
    store file 1M
    { branches "${BRANCHES[@]}" && rule default 5; } >$RAIFTAB
    raifctl reload $VOLUME
    assert_contains "what where says" "$(raifctl where $VOLUME/file)" \
        'less redundancy than its rule' 'no checksums, though its rule asks for them'
}

check "sparse files go where their length fits" sparse_files_spread
check "a file that outgrows a disk moves: by write, fallocate and mmap" growing_files_move
check "accepted writes move with their file when another program fills its disk" accepted_writes_move
check "overflow, keep-free and no-new-files" overflow_and_keep_free
check "a drain goes round a full disk where the level allows it" drain_narrows_past_a_full_disk
check "with a disk out, new files have their redundancy, and where and df tell the truth" disk_out
check "where names what a file lacks" where_names_what_a_file_lacks
finish
