#!/usr/bin/env bash
# A working disk is replaced, a retired one comes back, and one with a bad sector is drained.
# seconds: 56
# ci: fuse
# machine: --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/owner.sh
. /src/tests/guest/lib/owner.sh

write_raiftab() {
    { branches d1 d2 d3 && rule alone 0 'files .iso' 'branch-ids d3' && rule default 5; } >$RAIFTAB
}

new_filled_volume() {
    write_raiftab
    start_afresh
    mount_volume -o create
    mkdir $VOLUME/directory
    sample_bytes 2M >$VOLUME/directory/film
    sample_bytes 700001 1 >$VOLUME/directory/only.iso
    ln -s film $VOLUME/directory/link
    sync
}

assert_filled() {
    assert_sample $VOLUME/directory/link 2M
    assert_sample $VOLUME/directory/only.iso 700001 1
}

# usage: spoil_sector FILE DISK BLOCK
spoil_sector() {
    local first
    first=$(filefrag -b512 -e "$(piece_of "$1" "$2")" | awk '$1 == "0:" { print $4 + 0 }')
    spoil_sectors "$2" $((first + $3 * 8)):8:dead
    forget_cached_data
}

wrong_directories_are_refused() {
    local before
    new_filled_volume
    mkdir -p /mnt/bare /mnt/small /branch/d4/full/own
    mount -t tmpfs -o size=1M small /mnt/small
    before=$(find /mnt/bare /mnt/small /branch/d4 -printf '%p %C@\n')
    assert_refused "holds branch 'd2'" raifctl replace $VOLUME d3 /branch/d2
    assert_refused 'not empty' raifctl replace $VOLUME d3 /branch/d4/full
    assert_refused 'too small' raifctl replace $VOLUME d3 /mnt/small
    assert_refused 'root file system' raifctl replace $VOLUME d3 /mnt/bare
    assert_refused 'mount the disk' raifctl replace $VOLUME d3 /mnt/none
    assert_refused 'on a RAIF volume' raifctl replace $VOLUME d3 $VOLUME/directory
    assert_contains "the plan" "$(raifctl replace --dry-run $VOLUME d3 /branch/d4/full/own)" 'copied from its old disk'
    assert_same_lines "the directories" "$(find /mnt/bare /mnt/small /branch/d4 -printf '%p %C@\n')" "$before"
    umount /mnt/small
    rm -r /branch/d4/full
}

replacement_goes_on_after_a_remount() {
    local piece
    piece=$(stat -c '%n %i %Y' "$(piece_of $VOLUME/directory/film d1)")
    raifctl pause $VOLUME drain
    (cd /branch && raifctl replace --no-wait $VOLUME d3 d4/)
    sample_bytes 100K 2 >$VOLUME/later.iso
    remount_volume
    assert_health healthy
    assert_warnings outdated-path job-paused
    raifctl resume $VOLUME
    raifctl replace $VOLUME d3 /branch/d4
    assert_equal "the paths" "$(volume_status '[.branches[].path] | join(" ")')" '/branch/d1 /branch/d2 /branch/d4'
    assert_equal "the piece on d1" "$(stat -c '%n %i %Y' "$(piece_of $VOLUME/directory/film d1)")" "$piece"
    assert_sample /branch/d4/directory/only.iso 700001 1
    assert_equal "the link in the new view" "$(readlink /branch/d4/directory/link)" film
}

new_path_outlasts_a_remount() {
    local before
    before=$(find /branch/d3 -printf '%p %s %C@\n')
    remount_volume
    raifctl reload $VOLUME
    assert_health healthy
    assert_warnings outdated-path
    sed -i 's|/branch/d3|/branch/d4|' $RAIFTAB
    raifctl reload $VOLUME
    assert_warnings
    assert_same_lines "the old disk" "$(find /branch/d3 -printf '%p %s %C@\n')" "$before"
    remount_without d1 d3
    assert_filled
    assert_sample $VOLUME/later.iso 100K 2
}

early_replace_loses_nothing() {
    local before
    write_raiftab
    start_afresh
    sample_bytes 300001 3 >/branch/d3/adopted.iso
    raifctl adopt $RAIFTAB
    mount_volume
    sample_bytes 700001 1 >$VOLUME/only.iso
    unmount_volume
    before=$(cd /branch/d3 && find . -printf '%p %s %C@\n')
    detach_disks d3 d4
    attach_disk d4 /branch/d3
    mount_volume
    assert_refused 'missing data' raifctl replace $VOLUME d3
    assert_contains "the advice" "$(raifctl status $VOLUME || true)" "raifctl offer $VOLUME"
    unmount_volume

    detach_disks d3
    attach_disk d3
    raifctl extract $RAIFTAB /tmp/extracted
    assert_sample /tmp/extracted/adopted.iso 300001 3
    raifctl fsck $RAIFTAB
    mount_volume
    assert_sample $VOLUME/only.iso 700001 1
    assert_warnings retired-disk underprotected
    unmount_volume

    detach_disks d3
    attach_disk d4 /branch/d3
    attach_disk d3 /branch/d4
    mount_volume
    assert_refused 'present disk' raifctl offer $VOLUME /branch/d3
    raifctl offer $VOLUME /branch/d4
    assert_health healthy
    assert_same_lines "the old disk" "$(cd /branch/d4 && find . -printf '%p %s %C@\n')" "$before"
    assert_sample /branch/d3/adopted.iso 300001 3
    assert_sample /branch/d3/only.iso 700001 1
}

drain_goes_past_a_bad_sector() {
    local disk
    new_volume_from < <(branches d1 d2 d3 && rule default 0 'width 1')
    sample_bytes 1M >$VOLUME/film
    sync
    disk=$(file_layout $VOLUME/film '.members[0].branch')
    spoil_sector $VOLUME/film "$disk" 5
    assert_refused 'film: it has moved, but' raifctl drain $VOLUME "$disk"
    assert_state "$disk" drained
    assert_equal "the lost files" "$(raifctl status --lost $VOLUME || true)" film
    assert_refused 'Input/output error' dd if=$VOLUME/film of=/dev/null bs=4K skip=5 count=1
    cmp <(tail -c +24577 $VOLUME/film) <(sample_bytes 1M | tail -c +24577)
    heal_disk "$disk"
    raifctl wait $VOLUME
    wait_until_healthy
    assert_sample $VOLUME/film 1M
}

cancelled_replacement_leaves_no_trace() {
    new_filled_volume
    raifctl limit $VOLUME 64K
    raifctl replace --no-wait $VOLUME d3 /branch/d4
    sample_bytes 100K 2 | dd of=$VOLUME/later.iso conv=fsync status=none
    raifctl cancel $VOLUME
    raifctl limit $VOLUME off
    raifctl wait $VOLUME
    assert_warnings
    assert_equal "what d4 holds" "$(ls -A /branch/d4)" lost+found
    remount_without d1 d4
    assert_filled
    assert_sample $VOLUME/later.iso 100K 2
}

cancel_is_undone() {
    new_filled_volume
    raifctl pause $VOLUME drain
    raifctl replace --no-wait $VOLUME d3 /branch/d4
    sample_bytes 100K 2 | dd of=$VOLUME/later.iso conv=fsync status=none
    assert_equal "the losses" "$(raifctl cancel --json $VOLUME | jq -c .losses.files)" '[]'
    assert_equal "whether it is cancelled" "$(volume_status .replacement.is_cancelled)" true
    raifctl replace --no-wait $VOLUME d3 /branch/d4
    assert_equal "whether it is cancelled" "$(volume_status .replacement.is_cancelled)" false
    raifctl resume $VOLUME
    raifctl wait $VOLUME
    remount_without d1 d3
    assert_filled
    assert_sample $VOLUME/later.iso 100K 2
}

cancel_needs_leave_to_lose_files() {
    new_filled_volume
    raifctl pause $VOLUME drain
    raifctl replace --no-wait $VOLUME d3 /branch/d4
    sample_bytes 100K 2 >$VOLUME/later.iso
    remount_without d4
    assert_contains "the advice" "$(raifctl status $VOLUME || true)" "raifctl cancel $VOLUME drain"
    assert_equal "the dry run" "$(raifctl cancel --dry-run $VOLUME)" $'1 file would be lost:\n  later.iso'
    assert_refused later.iso raifctl cancel --yes $VOLUME drain
    assert_contains "the refusal" "$refusal" --lose-files
    assert_equal "whether it is cancelled" "$(volume_status .replacement.is_cancelled)" false
    assert_contains "what it says" "$(raifctl cancel --lose-files $VOLUME 2>&1)" later.iso
    raifctl resume $VOLUME
    assert_refused 'missing data' raifctl wait $VOLUME
    assert_equal "the lost files" "$(raifctl status --lost $VOLUME || true)" later.iso
    assert_filled
}

full_new_disk_holds_up_one_file() {
    new_filled_volume
    sample_bytes 40M 2 >$VOLUME/large.iso
    sync
    fallocate --length $(($(df --output=avail -B1 /branch/d4 | tail -1) - (36 << 20))) /branch/d4/filler
    mkdir /branch/d4/new
    assert_refused 'large.iso: the branches that it needs have no room' raifctl replace --force $VOLUME d3 /branch/d4/new
    assert_equal "the replacement" "$(volume_status '.replacement | "\(.held_up_by) \(.files_left)"')" 'files 1'
    assert_contains "the advice" "$(raifctl status $VOLUME || true)" '1 file of d3 cannot be copied, one because'
    assert_refused large.iso raifctl wait $VOLUME
    rm /branch/d4/filler
    raifctl wait $VOLUME
    assert_sample /branch/d4/new/large.iso 40M 2
}

drain_and_cancel_say_what_they_leave() {
    new_volume_from < <(branches d1 d2 d3 && rule alone 0 'files .iso' 'width 1' && rule default 0)
    sample_bytes 1M | tee $VOLUME/one $VOLUME/two >$VOLUME/three.iso
    assert_contains "the plan" "$(raifctl drain --dry-run $VOLUME d3 2>&1)" '2 files would lie on fewer branches'
    raifctl pause $VOLUME
    raifctl scrub --no-wait $VOLUME
    raifctl apply --no-wait $VOLUME
    assert_equal "what it says of a scrub" "$(raifctl cancel $VOLUME scrub 2>&1)" ''
    assert_contains "what it says" "$(raifctl cancel $VOLUME 2>&1)" 'the apply has not reached' "raifctl apply $VOLUME"
}

old_disk_dies_half_way() {
    new_filled_volume
    raifctl pause $VOLUME drain
    raifctl replace --no-wait $VOLUME d3 /branch/d4
    fail_disk d3
    forget_cached_data
    raifctl resume $VOLUME
    assert_refused 'missing data' raifctl wait $VOLUME
    assert_equal "the lost files" "$(raifctl status --lost $VOLUME || true)" directory/only.iso
    revive_disk d3
    raifctl wait $VOLUME
    wait_until_healthy
    remount_without d1 d3
    assert_filled
}

# The limit keeps the drain in the midst of the large file's piece.
drain_copies_single_pieces() {
    local leaving staying piece
    new_volume_from < <(branches d1 d2 d3 d4 && rule default 5 'width 3')
    sample_bytes 48M >$VOLUME/film
    sync
    read -r leaving staying _ < <(file_layout $VOLUME/film '[.members[].branch] | join(" ")')
    piece=$(piece_of $VOLUME/film "$staying")
    raifctl limit $VOLUME 64K drain
    raifctl drain --no-wait $VOLUME "$leaving"
    eventually "the drain has begun" drain_has_begun
    unmount_volume
    raifctl fsck $RAIFTAB
    mount_volume
    raifctl limit $VOLUME off
    raifctl wait $VOLUME
    assert_equal "the piece on $staying" "$(piece_of $VOLUME/film "$staying")" "$piece"
    assert_equal "the pieces on $leaving" "$(find "/branch/$leaving/.raif/pieces" -type f)" ''
    unmount_volume
    # A rescue must find the new member, although the other pieces were not touched.
    raifctl fsck --repair --new-catalog $RAIFTAB || [ $? = 1 ]
    mount_volume
    remount_without "$staying"
    assert_sample $VOLUME/film 48M
}

drain_has_begun() { (($(volume_status '.jobs[] | select(.name == "drain") | .bytes') > 0)); }

check "replace refuses a wrong, full, small or forgotten directory" wrong_directories_are_refused
check "a working disk is copied, also after a remount" replacement_goes_on_after_a_remount
check "the new path counts before the raiftab names it" new_path_outlasts_a_remount
check "a retired disk gives its files, also adopted ones" early_replace_loses_nothing
check "a drain goes past a bad sector, and gets it later" drain_goes_past_a_bad_sector
check "a drain copies single pieces, and fsck follows" drain_copies_single_pieces
check_if_full "a cancelled replacement leaves the new disk empty" cancelled_replacement_leaves_no_trace
check_if_full "replace takes a cancel back" cancel_is_undone
check_if_full "a cancel that loses files needs --lose-files" cancel_needs_leave_to_lose_files
check_if_full "status names what holds a replacement up" full_new_disk_holds_up_one_file
check_if_full "drain and cancel say what they leave" drain_and_cancel_say_what_they_leave
check_if_full "a replacement goes on when the old disk dies" old_disk_dies_half_way
finish
