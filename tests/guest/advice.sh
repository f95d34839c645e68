#!/usr/bin/env bash
# Typing only what status prints leads back to health from each fault of Documentation/faults.md.
# seconds: 20
# ci: fuse
# machine: --size 96M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/owner.sh
. /src/tests/guest/lib/owner.sh
# shellcheck source=tests/guest/lib/pages.sh
. /src/tests/guest/lib/pages.sh

# usage: recovers FAULT [CONDITION DEED]...
# Afterwards the film must be right without a disk that had no fault.
recovers() {
    write_fstab
    new_volume_from < <(branches "${BRANCHES[@]}" && echo 'name-branches d1,d2,d3' &&
        rule bare 0 'branch-ids d4' 'files .bare' && rule default 5 'stripe-unit 16K')
    sample_bytes 1M >$VOLUME/film
    sync
    "$1"
    [ "$1" = crash ] || assert_refused 'Next, ' raifctl status --strict $VOLUME
    follow_status "${@:2}"
    remount_without d1
    assert_sample $VOLUME/film 1M
}

# The branch that is out of service misses this.
overwrite() { sample_bytes 1M | dd of=$VOLUME/film bs=1M iflag=fullblock conv=notrunc,fsync status=none; }

crash() { crash_volume && mount_volume; }

rot() {
    scribble "$(piece_of $VOLUME/film d2)" 0 64K
    raifctl scrub $VOLUME
}

rot_without_redundancy() {
    sample_bytes 64K >$VOLUME/only.bare
    sync
    scribble "$(piece_of $VOLUME/only.bare d4)" 0
    assert_refused 'only.bare' raifctl scrub $VOLUME
}

delete_lost() { { raifctl status --lost $VOLUME || true; } | (cd $VOLUME && xargs -rd '\n' rm); }

bad_sector() {
    unmount_volume
    spoil_tree d2 "$(top_page)" 0
    mount_volume
    raifctl scrub $VOLUME
}

absent() { remount_without d2 && overwrite; }

# Without its file system shut down, ext4 may turn read-only first.
failed() { xfs_io -x -c shutdown /branch/d2 && overwrite; }

hung() {
    remount_with timeout=2
    hang_disk d2
    overwrite
}

full() {
    # What write(2) has accepted goes to the other members.
    sample_bytes 30M 1 >$VOLUME/late
    fill_disk d2
    sync $VOLUME/late
}

read_only() {
    unmount_volume
    mount -o remount,ro /branch/d2
    mount_volume
    overwrite
}

two_gone() {
    unmount_volume
    detach_disks d2 d3
    mount_volume -o degraded
    # Either may be the one that can come back.
    assert_equal "the first steps" "$(volume_status '[.next[:2][].command] | join("; ")')" \
        'mount /branch/d2; mount /branch/d3'
}

# The new disk of a replacement has the only copy of a file by now, and no line in the fstab.
new_disk_not_mounted() {
    sample_bytes 64K >$VOLUME/first.bare
    sample_bytes 4M >$VOLUME/second.bare
    raifctl limit $VOLUME 300K drain
    truncate -s 96M /tmp/new.img && mkfs.ext4 -qF /tmp/new.img && mkdir -p /tmp/new
    mount -o loop /tmp/new.img /tmp/new
    raifctl replace --no-wait $VOLUME d4 /tmp/new
    eventually "a piece has been copied" is_on_new_disk $VOLUME/first.bare
    unmount_volume
    umount /tmp/new
    mount_volume
    raifctl limit $VOLUME off
    assert_refused 'mount DEVICE /tmp/new' raifctl status $VOLUME
    assert_equal "the steps that delete" "$(volume_status '[.next[].reason | select(test("deleted"))] | length')" 0
    export EDITOR=true
}

is_on_new_disk() { [[ $(file_layout "$1" '.members[0].piece') == /tmp/new/* ]]; }

mount_new_disk() {
    mount -o loop /tmp/new.img /tmp/new
    raifctl wait $VOLUME || true
    sed -i 's,/branch/d4$,/tmp/new,' $RAIFTAB
}

all_kept_free() {
    sed -i 's,^ *branch .*,&\nkeep-free 250G,' $RAIFTAB
    raifctl reload $VOLUME
    assert_warnings keep-free-too-large{,,,} low-space
    assert_refused 'holds back' raifctl status --strict $VOLUME
}

keep_nothing_free() { sed -i /keep-free/d $RAIFTAB; }

old_copy() {
    unmount_volume
    cp -a /branch/d2 /tmp/earlier
    mount_volume
    overwrite
    unmount_volume
    detach_disks d2
    mount --bind /tmp/earlier /branch/d2
    mount_volume
}

# Each half goes on by itself, and then only d2 of the other is left.
written_apart() {
    unmount_volume
    detach_disks d1 d3 d4
    mount_volume -o degraded
    unmount_volume
    detach_disks d2
    attach_disk d1 && attach_disk d3 && attach_disk d4
    mount_volume -o degraded
    overwrite
    attach_disk d2
    assert_refused 'is degraded' raifctl status $VOLUME
    eventually "the volume has seen d2" has_fault d2 diverged
}

has_fault() { [ "$(branch_status "$1" fault)" = "$2" ]; }

bad_label() {
    unmount_volume
    scribble /branch/d2/.raif/label 0 16K
    mount_volume
}

empty_d2() { find /branch/d2 -mindepth 1 -delete; }

lost_page() {
    local page disk
    mkdir $VOLUME/many
    sample_bytes 200K | split --bytes 1K - $VOLUME/many/
    unmount_volume
    page=$(leaf_of 2)
    for disk in d1 d2 d3; do scribble /branch/$disk/.raif/tree $((page * 16384 + 100)); done
    mount_volume
    assert_refused 'missing data' raifctl scrub $VOLUME
}

bug() { assert_equal "what fsync says" "$(break_invariant)" EROFS; }

check "an absent disk" recovers absent 'only not mounted' :
check "a failed disk that is gone for good" recovers failed 'gone for good' 'put_in_blank_disk d2'
check "rot without redundancy" recovers rot_without_redundancy 'restored or deleted' delete_lost
check_if_full "a crash" recovers crash
check_if_full "rot" recovers rot
check_if_full "a bad sector" recovers bad_sector
check_if_full "a failed disk that works again" recovers failed 'works again' :
check_if_full "a hung disk" recovers hung 'answers again' 'heal_disk d2'
check_if_full "a full disk" recovers full 'room' 'free_disk d2 || true'
check_if_full "a read-only disk" recovers read_only 'only mounted read-only' :
check_if_full "a read-only disk with errors" recovers read_only 'has errors' :
check_if_full "more disks gone than a file tolerates" recovers two_gone 'only not mounted' :
check_if_full "the new disk of a replacement is not mounted" recovers new_disk_not_mounted 'only not mounted' mount_new_disk
check_if_full "a keep-free beyond the disks" recovers all_kept_free 'lower' keep_nothing_free
check_if_full "the wrong disk" recovers old_copy 'right disk' :
check_if_full "a split volume" recovers written_apart 'directory is empty' empty_d2
check_if_full "a damaged label" recovers bad_label 'directory is empty' empty_d2
check_if_full "a lost page of the catalog" recovers lost_page 'no other name branch' :
check_if_full "a bug" recovers bug 'mounted nowhere else' :
finish
