#!/usr/bin/env bash
# The states of a mount: read-only, frozen, shut down, and mounted twice.
# seconds: 25
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh

# usage: assert_reads_change_atime OPTION 'FIRST SECOND', each of which is yes or no
assert_reads_change_atime() {
    local before changed=()
    mount -o "remount,$1" $VOLUME
    touch --date @1000 file
    for _ in first second; do
        before=$(stat -c %.9X file)
        sleep 0.05
        [ "$1" = strictatime ] || ! fuse_lacks 'word of reads from the cache' ||
            dd if=file iflag=nocache count=0 status=none
        : "$(<file)"
        [ "$(stat -c %.9X file)" = "$before" ] && changed+=(no) || changed+=(yes)
    done
    assert_equal "whether reads change the access time with $1" "${changed[*]}" "$2"
}

atime_options() {
    echo data >file
    sync file
    assert_reads_change_atime relatime 'yes no'
    assert_reads_change_atime noatime 'no no'
    assert_reads_change_atime strictatime 'yes yes'
}

mount_options() {
    findmnt --noheadings --output OPTIONS $VOLUME | tr -d '\n'
    ! fuse_lacks "a file system's own options in the mount table" || volume_status '"," + .server_options'
}

read_only_and_back() {
    sample_bytes 100000 >before
    mount -o remount,ro,balance=off $VOLUME
    assert_contains "the options" ",$(mount_options)," ,ro, ,balance=off,
    assert_refused 'Read-only file system' touch refused
    assert_sample before 100000
    mount -o remount,rw,balance=on $VOLUME
    assert_contains "the options" ",$(mount_options)," ,rw, ,balance=on,
    [[ $(mount_options) != *create* ]] || fail "the options should not include create"
    sample_bytes 100000 1 >>before
    from_outside remount_volume
    assert_same_bytes before <(sample_bytes 100000 && sample_bytes 100000 1)
}

# usage: assert_writes_out COMMAND [ARGUMENT]...
assert_writes_out() {
    local before
    before=$(sectors_written "${BRANCHES[@]}")
    sample_bytes 1M >"$1"
    "$@"
    assert_at_least "the sectors written by $1" $(($(sectors_written "${BRANCHES[@]}") - before)) 2048
}

is_blocked() { [[ $(<"/proc/$1/wchan") == percpu_rwsem_wait ]]; }

lacks_freeze() { fuse_lacks freezing && assert_refused 'not supported' fsfreeze --freeze $VOLUME; }

syncfs_and_freeze() {
    local writer
    assert_writes_out sync --file-system .
    ! lacks_freeze || return 0
    assert_writes_out fsfreeze --freeze $VOLUME
    echo late >waiting &
    writer=$!
    eventually "the writer waits" is_blocked $writer
    assert_sample fsfreeze 1M
    fsfreeze --unfreeze $VOLUME
    wait $writer
    assert_equal "what was written after the thaw" "$(<waiting)" late
}

frozen_branches_stand_still() {
    local before
    ! lacks_freeze || return 0
    sample_bytes 1M >unlinked
    exec {held}<unlinked
    rm unlinked
    fsfreeze --freeze $VOLUME
    trap 'fsfreeze --unfreeze $VOLUME' EXIT
    before=$(branch_contents)
    exec {held}<&-
    sync
    assert_refused 'is frozen' raifctl pause $VOLUME
    assert_same_lines "what the branches hold" "$(branch_contents)" "$before"
}

# The kernel goes as far as stopping all tasks, and then comes back.
suspending_writes_out() {
    echo freezer >/sys/power/pm_test
    echo 0 >/sys/module/suspend/parameters/pm_test_delay
    # Where the volume cannot be frozen, the usual sync before a suspend must do.
    lacks_freeze || echo 0 >/sys/power/sync_on_suspend
    echo 1 >/sys/power/freeze_filesystems
    assert_writes_out sh -c 'echo freeze >/sys/power/state'
    touch afterwards
}

second_mount() {
    local second=/mnt/second
    if is_fuse; then
        # The second mount can be read-only by itself.
        VOLUME=$second mount_volume -o ro
        assert_refused 'Read-only file system' touch $second/refused
        umount $second
    else
        VOLUME=$second assert_refused 'mounted read-write already' mount_volume -o ro
    fi
    # As systemd has all mounts.
    mount --make-shared $VOLUME
    VOLUME=$second mount_volume
    mount --mkdir -t tmpfs below below
    assert_equal "the mounts below the two" "$(grep -c '^below ' /proc/mounts)" 1
    umount below
    echo data >file
    [ ./file -ef $second/second_mount/file ] || fail "the two mounts should show the same inode"
    cd /
    unmount_volume
    assert_equal "the file in the second mount" "$(<$second/second_mount/file)" data
    mount_volume
    umount $second
}

copy_is_not_the_volume() {
    sync
    cp -a /branch /tmp/copy
    sed 's|/branch/|/tmp/copy/|' $RAIFTAB >/tmp/raiftab
    RAIFTAB=/tmp/raiftab VOLUME=/mnt/second assert_refused 'mounted already' mount_volume
}

is_unmounting() { ! has_volume; }

# A slow disk keeps the unmount going while the mount reads the labels.
mount_during_unmount() {
    sample_bytes 1M >file
    cd /
    delay_disk d1 100
    unmount_volume &
    eventually "the volume has left the mount table" is_unmounting
    mount_volume
    wait $!
    heal_disk d1
    assert_sample $VOLUME/mount_during_unmount/file 1M
    assert_health healthy
}

shutdown_is_a_crash() {
    sample_bytes 1M >synced
    sync synced
    sample_bytes 1M >unsynced
    assert_refused 'not permitted' as_user xfs_io -x -r -c shutdown synced
    {
        xfs_io -x -c shutdown .
        assert_refused 'Input/output error' python3 -c 'import os; os.sendfile(os.pipe()[1], 3, 0, 10)'
    } 3<synced
    assert_refused 'Input/output error' mkdir late
    assert_refused 'Input/output error' cat synced
    assert_refused 'Input/output error' setfattr -n user.late synced
    assert_refused 'Input/output error' sync unsynced
    assert_refused 'Input/output error' dd if=/dev/zero of=synced count=1 conv=notrunc
    from_outside remount_volume
    assert_sample synced 1M
    assert_absent late
    wait_until_healthy
}

check_in_directory "relatime, noatime and strictatime" atime_options
check_in_directory "remount read-only and back" read_only_and_back
check_in_directory "syncfs and freeze" syncfs_and_freeze
check_in_directory "a frozen volume leaves its branches alone" frozen_branches_stand_still
in_machine check_in_directory "a suspend that freezes file systems freezes the volume" suspending_writes_out
check_in_directory "a second mount shows the same volume" second_mount
check_in_directory "a copy of a mounted volume is refused" copy_is_not_the_volume
check_in_directory "a mount waits for an unmount" mount_during_unmount
check_in_directory "a shutdown keeps what was synced, and refuses changes" shutdown_is_a_crash
finish
