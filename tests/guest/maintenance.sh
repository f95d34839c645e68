#!/usr/bin/env bash
# The commands that keep a volume going: replace, spares, scrub, reload, drain and the job controls.
# seconds: 90
# ci: fuse
# machine: --disks 5 --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# usage: write_raiftab [DISK]...
write_raiftab() {
    { branches "$@" && rule source 1 'files .c' 'width 2' && rule default 5; } >$RAIFTAB
}

fill() {
    mkdir $VOLUME/directory
    sample_bytes 3M >$VOLUME/directory/film
    sample_bytes 70001 1 >$VOLUME/directory/main.c
    sample_bytes 64K 2 | dd of=$VOLUME/sparse bs=1M seek=900 status=none
    ln -s film $VOLUME/directory/link
    sync
}

assert_filled() {
    assert_sample $VOLUME/directory/link 3M
    assert_sample $VOLUME/directory/main.c 70001 1
    cmp <(tail -c 64K $VOLUME/sparse) <(sample_bytes 64K 2)
    assert_equal "the blocks of the sparse file" "$(stat -c %b $VOLUME/sparse)" 128
}

new_filled_volume() {
    write_raiftab d1 d2 d3 d4
    start_afresh
    mount_volume -o create
    fill
}

put_in_new_disk() {
    mkfs.ext4 -qF "/dev/mapper/$1"
    attach_disk "$1"
}

job_state() { volume_status ".jobs[] | select(.name == \"$1\") | .state"; }

replace_refuses_mistakes() {
    local before
    new_filled_volume
    remount_without d1
    sync
    before=$(find /branch/d1 /branch/d5 -printf '%p %C@\n')
    assert_refused 'no branch is labelled' raifctl replace $VOLUME d9
    assert_refused 'root file system; mount the new disk there, or add --force' raifctl replace $VOLUME d1
    assert_refused 'not empty' raifctl replace $VOLUME d2
    assert_refused 'needs root' setpriv --reuid 1 --regid 1 --clear-groups raifctl scrub $VOLUME
    assert_same_lines "the bare mount point" "$(find /branch/d1 /branch/d5 -printf '%p %C@\n')" "$before"
    assert_contains "the advice" "$(raifctl status $VOLUME || true)" "raifctl replace $VOLUME d1"
    assert_contains "the files at risk" "$(raifctl status --at-risk $VOLUME || true)" directory/film
}

replacement_resumes_after_a_remount() {
    put_in_new_disk d1
    raifctl pause $VOLUME rebuild
    raifctl replace --no-wait $VOLUME d1
    assert_refused 'rebuild: paused' raifctl wait $VOLUME
    remount_volume
    assert_equal "the state of the rebuild" "$(job_state rebuild)" paused
    assert_filled
    raifctl resume $VOLUME
    raifctl wait $VOLUME
    assert_health healthy
    assert_equal "the link in the new disk's view" "$(readlink /branch/d1/directory/link)" film
    remount_without d2
    assert_filled
}

# usage: leave_only_label DISK FILE
leave_only_label() {
    mkdir -p "/branch/$1/.raif/pieces"
    touch "/branch/$1"/.raif/stage.{0,1}
    cp "$2" "/branch/$1/.raif/label"
}

interrupted_commands_can_be_repeated() {
    local label file
    new_filled_volume
    cp /branch/d1/.raif/label /tmp/unrecorded
    sample_bytes 512 >/tmp/torn
    for label in torn unrecorded; do
        remount_without d1
        put_in_new_disk d1
        leave_only_label d1 /tmp/$label
        remount_volume
        assert_contains "the advice" "$(branch_status d1 trouble)" 'raifctl replace'
        for file in notes .raif/{pieces/0,stage.1,tree}; do
            echo kept >"/branch/d1/$file"
            assert_refused "branch 'd1' at /branch/d1" raifctl replace $VOLUME d1
            assert_same_bytes /branch/d1/.raif/label /tmp/$label
            rm "/branch/d1/$file"
        done
        raifctl replace $VOLUME d1
        assert_health healthy
    done
    leave_only_label d5 /tmp/torn
    write_raiftab d1 d2 d3 d4 d5
    raifctl reload $VOLUME
    remount_without d2
    assert_equal "the state of d5" "$(branch_status d5 state)" online
    assert_filled
}

spare_steps_in() {
    write_raiftab d1 d2 d3 d4
    { branches d5 && echo spare; } >>$RAIFTAB
    start_afresh
    mount_volume -o create,timeout=5
    fill
    assert_equal "the state of d5" "$(branch_status d5 state)" spare
    fail_disk d1
    sample_bytes 1M 3 | dd of=$VOLUME/later conv=fsync status=none
    raifctl wait $VOLUME
    assert_health healthy
    assert_layout $VOLUME/directory/film 'default 5 d2,d3,d4,d5'
    unmount_volume
    detach_disks d1 d2
    mount_volume
    assert_filled
    assert_sample $VOLUME/later 1M 3
}

# usage: spoil FILE MEMBER
spoil() {
    dd if=/dev/zero of="$(file_layout "$1" ".members[$2].piece")" bs=128K count=4 conv=notrunc,fsync status=none
}

scrub_repairs_data_parity_and_names() {
    new_filled_volume
    remount_volume
    spoil $VOLUME/directory/film 3
    rm /branch/d?/directory/main.c
    dd if=/dev/zero of=/branch/d2/.raif/tree bs=16K count=8 conv=notrunc,fsync status=none
    raifctl scrub $VOLUME
    assert_at_least "the repairs" "$(volume_status '[.branches[].repairs] | add')" 129
    assert_equal "the copies in the view" "$(find /branch -name main.c | wc -l)" 2
    remount_without d1
    assert_filled
    attach_disk d1
    raifctl wait $VOLUME
}

scrub_names_what_is_lost() {
    spoil $VOLUME/directory/film 0
    spoil $VOLUME/directory/film 1
    assert_refused '1 failed' raifctl scrub $VOLUME
    assert_health unreachable
    assert_equal "the lost files" "$(raifctl status --lost $VOLUME || true)" directory/film
    rm $VOLUME/directory/film
    wait_until_healthy
}

a_branch_comes_and_another_goes() {
    new_filled_volume
    echo 'raif-level 7' >>$RAIFTAB
    assert_refused "$RAIFTAB:15:1:" raifctl reload $VOLUME
    write_raiftab d2 d3 d4 d5
    assert_refused "run 'raifctl drain'" raifctl reload $VOLUME
    write_raiftab d1 d2 d3 d4 d5
    raifctl reload $VOLUME
    raifctl drain $VOLUME d1
    assert_layout $VOLUME/directory/film 'default 5 d2,d3,d4,d5'
    write_raiftab d2 d3 d4 d5
    raifctl reload $VOLUME
    assert_equal "what d1 holds" "$(ls -A /branch/d1)" lost+found
    remount_without d1 d2
    assert_filled
}

drain_needs_room() {
    new_volume_from < <(branches d1 d2 d3 && rule default 0 'width 1')
    fallocate -l 150M $VOLUME/a
    fallocate -l 150M $VOLUME/b
    fallocate -l 150M $VOLUME/c
    assert_refused 'no room' raifctl drain $VOLUME d1
    assert_equal "the state of d1" "$(branch_status d1 state)" online
}

check "replace refuses a wrong label, a forgotten mount, a full directory and a user" replace_refuses_mistakes
check "a rebuild can be paused, and goes on after a remount" replacement_resumes_after_a_remount
check "replace and reload take a directory with a first label and nothing else" interrupted_commands_can_be_repeated
check "a spare steps in by itself, for names too" spare_steps_in
check "a scrub repairs data, parity, names and the view" scrub_repairs_data_parity_and_names
check "a scrub names what it cannot repair" scrub_names_what_is_lost
check "a branch is added, and another drained and removed" a_branch_comes_and_another_goes
check "a drain is refused when the rest has no room" drain_needs_room
finish
