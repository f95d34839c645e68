#!/usr/bin/env bash
# One volume goes back and forth between the module and FUSE, also after a crash of either and with a
# branch lost. The two never have it at once.
# seconds: 90
# only: module
# machine: --size 512M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/cuts.sh
. /src/tests/guest/lib/cuts.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh

LEVELS=(1 4 5)

# usage: with FRONT_END COMMAND [ARGUMENT]...
with() { FRONT_END=$1 "${@:2}"; }

other_than() { if [ "$1" = fuse ]; then echo module; else echo fuse; fi; }

# usage: check_by FRONT_END
# The disks are detached. That front end checks the files without the lost disk, then catches it up.
check_by() {
    local disk
    with "$1" check_without_the_lost
    for disk in "${BRANCHES[@]}"; do attach_disk "$disk"; done
    with "$1" mount_volume
    wait_until_healthy
    unmount_volume
    raifctl fsck $RAIFTAB
    detach_disks "${BRANCHES[@]}"
}

first_cut() {
    new_volume_of_levels
    with module work_until_killed 11
}

# usage: after_cut FRONT_END SEED
after_cut() {
    plan_round "$2"
    write_raiftab_of_levels
    find_disks
    check_by "$1"
}

# usage: after_dropped_writes FRONT_END SEED
after_dropped_writes() {
    plan_round "$2"
    attach_all_with_write_caches
    with "$1" work_until_the_cut "$2"
    drop_all_writes "$2"
    check_by "$(other_than "$1")"
}

after_kill_of_the_server() {
    local disk server
    plan_round 15
    for disk in "${BRANCHES[@]}"; do attach_disk "$disk"; done
    with fuse work_until_the_cut 15
    server=$(server_of_volume)
    kill -STOP "$server"
    assert_still_working
    kill -KILL "${workers[@]}"
    kill_server "$server"
    wait 2>/dev/null
    unmount_volume
    detach_disks "${BRANCHES[@]}"
    check_by module
}

identities() { find $VOLUME -printf '%p %i %n %T@ %C@\n' | LC_ALL=C sort; }

# usage: hand_over FRONT_END
hand_over() {
    local before
    before=$(identities)
    unmount_volume
    with "$1" mount_volume
    assert_equal "the front end" "$(volume_status .front_end)" "$1"
    assert_same_lines "the inode numbers and times" "$(identities)" "$before"
}

# Each writes a tree with every kind of file, and changes the other's while a disk is away.
trees_go_back_and_forth() {
    local front_end
    make_varied_tree /tmp/tree
    new_volume 5 'stripe-unit 16K'
    rsync -aHAXS --modify-window -1 /tmp/tree/ $VOLUME/module/
    hand_over fuse
    assert_same_tree $VOLUME/module /tmp/tree
    rsync -aHAXS --modify-window -1 $VOLUME/module/ $VOLUME/fuse/
    with fuse remount_without d1
    for front_end in /tmp/tree $VOLUME/{module,fuse}; do
        scribble "$front_end/large" 70000 300K
        touch --date @1000 "$front_end/large"
    done
    hand_over module
    attach_disk d1
    wait_until_healthy
    remount_without d2
    for front_end in module fuse; do assert_same_tree $VOLUME/$front_end /tmp/tree; done
    unmount_volume
    attach_disk d2
    with fuse mount_volume
    wait_until_healthy
    unmount_volume
    raifctl fsck $RAIFTAB
}

job_goes_on_in_the_other() {
    with "$1" new_volume 5
    sample_bytes 4M >$VOLUME/file
    with "$1" remount_without d3
    mkfs.ext4 -qF /dev/mapper/d3
    attach_disk d3
    raifctl pause $VOLUME rebuild
    raifctl replace --no-wait $VOLUME d3
    hand_over "$(other_than "$1")"
    assert_refused 'rebuild: paused' raifctl wait $VOLUME
    raifctl resume $VOLUME
    raifctl wait $VOLUME
    with "$1" remount_without d1
    assert_sample $VOLUME/file 4M
}

# usage: assert_all_kept_out FRONT_END
assert_all_kept_out() {
    local options
    for options in rw ro; do
        VOLUME=/mnt/second assert_refused '' with "$1" mount_volume -o $options,nofallback
        [[ $refusal =~ 'is locked'|'mounted already' ]] || fail "the refusal should give its cause, but is: $refusal"
        assert_equal "the type of the second mount" "$(VOLUME=/mnt/second volume_type)" ''
    done
    assert_refused 'unmount it first' raifctl fsck --repair $RAIFTAB
    assert_refused 'unmount it first' raifctl extract $RAIFTAB /tmp/out
}

# A lazy unmount hides the volume from the mount table, but not from the locks.
keeps_the_other_out() {
    local held other
    other=$(other_than "$1")
    with "$1" new_volume 5
    sample_bytes 1M >$VOLUME/file
    assert_all_kept_out "$other"
    # Where it may fall back, the helper shows the volume as it is mounted.
    mount -t raif $RAIFTAB /mnt/second
    [ $VOLUME/file -ef /mnt/second/file ] || fail "the two mounts should show the same inode"
    umount /mnt/second
    exec {held}<$VOLUME/file
    umount --lazy $VOLUME
    assert_all_kept_out "$other"
    exec {held}<&-
    with "$other" mount_volume
    assert_sample $VOLUME/file 1M
    assert_health healthy
}

# The command waits for its target, which is frozen.
offline_command_keeps_both_out() {
    local front_end extractor
    new_volume_from < <(branches d1 d2 d3 && rule default 5)
    sample_bytes 1M >$VOLUME/file
    unmount_volume
    fsfreeze --freeze /branch/d4
    trap 'fsfreeze --unfreeze /branch/d4' EXIT
    raifctl extract $RAIFTAB /branch/d4/out &
    extractor=$!
    eventually "extract waits" grep -qx percpu_rwsem_wait /proc/$extractor/wchan
    for front_end in module fuse; do assert_refused 'is locked' with $front_end mount_volume; done
    trap - EXIT
    fsfreeze --unfreeze /branch/d4
    wait $extractor
    assert_sample /branch/d4/out/file 1M
}

case $BOOT in
1) check "FUSE takes over after a power cut under the module" first_cut ;;
2)
    check "FUSE takes over after a power cut under the module" after_cut fuse 11
    check "the module takes over after a power cut under FUSE" with fuse work_until_killed 12
    ;;
3) check "the module takes over after a power cut under FUSE" after_cut module 12 ;;
esac
# No more boots follow, and memory is far quicker than the host's directory.
cp --archive "$KEPT" /tmp/kept
KEPT=/tmp/kept
check "FUSE takes over after the module's writes were dropped" after_dropped_writes module 13
check "the module takes over after FUSE's writes were dropped" after_dropped_writes fuse 14
check "the module takes over after kill -9 of the server" after_kill_of_the_server
check "trees go back and forth, also with a disk away" trees_go_back_and_forth
for front_end in module fuse; do
    check "a rebuild that $front_end began goes on in the other" job_goes_on_in_the_other $front_end
    check "$front_end keeps the other and the offline commands out" keeps_the_other_out $front_end
done
check "an offline command keeps both out" offline_command_keeps_both_out
finish
