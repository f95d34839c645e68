#!/usr/bin/env bash
# What a barrier has covered outlasts `kill -9` of the FUSE server, and the disks' loss of power too.
# seconds: 30
# only: fuse
# machine: --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh
# shellcheck source=tests/guest/lib/user.sh
. /src/tests/guest/lib/user.sh

# Leaves new names, appends, overwrites, a truncation and stores through a mapping that is still there.
change_files() {
    mkdir -p "$1/new/deep"
    sample_bytes 3000001 1 >"$1/new/deep/large"
    sample_bytes 200K 2 | split --bytes 5K - "$1/new/"
    sample_bytes 70000 3 >>"$1/appended"
    sample_bytes 100K 4 | dd of="$1/overwritten" bs=1M seek=5000 oflag=seek_bytes conv=notrunc status=none
    truncate --size 12345 "$1/cut"
    mv "$1"/{old,new}-name
    rm "$1/deleted"
    chmod 640 "$1/appended"
    setfattr -n user.note -v kept "$1/cut"
    local mapper
    exec {mapper}< <(exec python3 -S -c 'import mmap, os, sys, time
mapped = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
mapped[5000:205000] = bytes(range(200)) * 1000
print(flush=True)
time.sleep(600)' "$1/mapped")
    mappers+=($!)
    read -r -u "$mapper"
}

store_files() {
    local name
    mkdir "$1"
    for name in appended overwritten cut old-name deleted mapped; do sample_bytes 300K >"$1/$name"; done
}

describe() (
    cd "$1"
    find . -type d -printf '%p\n' -o -printf '%p %m %s\n' | sort
    find . -type f -exec cksum {} + | sort
    getfattr --dump cut
)

# usage: change_and_pass BARRIER [ARGUMENT]...
# The server stops as soon as the barrier has returned, so that none of its own timers can help.
change_and_pass() {
    local top mappers=()
    expected=$(mktemp -d)/files
    for top in "$expected" "$VOLUME/files"; do store_files "$top"; done
    sync "$VOLUME" "$VOLUME"/files/*
    server=$(server_of_volume)
    for top in "$expected" "$VOLUME/files"; do change_files "$top"; done
    "$@"
    kill -STOP "$server"
    mapping_programs=("${mappers[@]}")
}

end_server_and_programs() {
    kill_server "$server"
    kill "${mapping_programs[@]}"
    wait "${mapping_programs[@]}" || true
}

assert_changes() { assert_same_lines "the files" "$(describe "$VOLUME/files")" "$(describe "$expected")"; }

# usage: outlasts_kill BARRIER [ARGUMENT]...
outlasts_kill() {
    new_volume 5 'stripe-unit 16K'
    assert_equal "the front end, and whether sync is a barrier" \
        "$(volume_status '"\(.front_end) \(.sync_is_barrier)"')" 'fuse true'
    change_and_pass "$@"
    end_server_and_programs
    unmount_volume
    mount_volume
    assert_changes
    wait_until_healthy
    remount_without d2
    assert_changes
    unmount_volume
    attach_disk d2
    raifctl fsck $RAIFTAB
}

# What lay only in the lower page cache would outlast the server, but not this.
outlasts_the_disks() {
    local disk
    new_volume 5 'stripe-unit 16K'
    change_and_pass "$@"
    for disk in "${BRANCHES[@]}"; do fail_disk "$disk"; done
    end_server_and_programs
    unmount_volume
    for disk in "${BRANCHES[@]}"; do revive_disk "$disk"; done
    detach_disks d1
    mount_volume
    assert_changes
}

# A loop device counts its media, and may have been given to someone else at once.
has_lost_its_medium() { [ "$(cat "/sys/dev/block/$1/diskseq" 2>/dev/null)" != "$2" ]; }

# usage: syncs_again_and_again 'RUNNER' BARRIER [ARGUMENT]...
# Each kind of change must bring the barrier back by itself, so each in turn is the last before a kill.
syncs_again_and_again() {
    local runner last change device medium top expected
    read -ra runner <<<"$1"
    new_volume 5
    expected=$(mktemp -d)
    for top in "$expected" $VOLUME; do mkdir "$top/files" && touch "$top/files/cut"; done
    unmount_volume
    for last in 'echo data >>cut' 'mkdir directory' 'mv log renamed' 'chmod 600 cut' 'setfattr -n user.a -v b cut' ''; do
        "${runner[@]}" raifctl mount $RAIFTAB $VOLUME
        assert_equal "whether sync is a barrier" "$(volume_status .sync_is_barrier)" true
        assert_same_lines "the files" "$(describe $VOLUME/files)" "$(describe "$expected/files")"
        server=$(server_of_volume) device=$(findmnt --noheadings --raw --output MAJ:MIN $VOLUME)
        medium=$(<"/sys/dev/block/$device/diskseq")
        for change in 'echo one >>log' 'echo two >>log' "$last"; do
            for top in "$expected" $VOLUME; do (cd "$top/files" && eval "$change"); done
            "${@:2}"
        done
        [ -z "$last" ] || kill_server "$server"
        unmount_volume
        eventually "the loop device has gone" has_lost_its_medium "$device" "$medium"
    done
}

synchronous_aio_outlasts_kill() {
    local job=(fio --name=aio "--filename=$VOLUME/file" --size=2M --bs=64K --rw=write --verify=crc32c --verify_state_save=0)
    new_volume 5
    truncate --size 2M $VOLUME/file
    sync
    server=$(server_of_volume)
    "${job[@]}" --ioengine=libaio --iodepth=4 --direct=1 --sync=dsync --fallocate=none --do_verify=0
    kill_server "$server"
    unmount_volume
    mount_volume
    "${job[@]}" --verify_only
}

fsync_all() { find "$VOLUME/files" -exec sync {} +; }

# usage: plain_mount_outlasts_kill BARRIER [ARGUMENT]...
plain_mount_outlasts_kill() {
    new_own_volume 5 d1 d2 d3
    change_and_pass "$@"
    end_server_and_programs
    raifctl unmount "$VOLUME"
    mount_own_volume
    assert_changes
    raifctl unmount "$VOLUME"
    raifctl fsck "$RAIFTAB"
}

# The server has not seen stores through a mapping, so that file needs a sync of its own.
sync_top() { sync "$VOLUME/files/mapped" "$VOLUME"; }

plain_mount_says_so() {
    new_own_volume 5 d1 d2 d3
    assert_equal "whether sync is a barrier" "$(volume_status .sync_is_barrier)" false
    assert_contains "the status" "$(raifctl status "$VOLUME")" "sync $VOLUME"
    raifctl unmount "$VOLUME"
}

# usage: write_and_unmount COMMAND...
write_and_unmount() {
    local server
    new_own_volume 5 d1 d2 d3
    server=$(server_of_volume)
    sample_bytes 20M >"$VOLUME/file"
    "$@" "$VOLUME"
    # It would be refused if the server still had the volume.
    raifctl fsck "$RAIFTAB"
    eventually "the server has ended" has_ended "$server"
}

read_own_file() {
    mount_own_volume
    assert_sample "$VOLUME/file" 20M
    raifctl unmount "$VOLUME"
}

unmount_is_a_barrier() {
    local disk
    prepare_owner
    as_owner write_and_unmount "$@"
    for disk in "${BRANCHES[@]}"; do fail_disk "$disk"; done
    for disk in "${BRANCHES[@]}"; do revive_disk "$disk"; done
    as_owner read_own_file
}

# As in a container. The disks could not be unmounted if the server still had them.
roots_plain_mount_is_waited_for() {
    mv /dev/loop-control{,.away}
    trap 'mv /dev/loop-control{.away,}' EXIT
    start_afresh
    { branches "${BRANCHES[@]}" && rule default 5; } >$RAIFTAB
    mkdir -p $VOLUME
    mount -t fuse.raif -o create $RAIFTAB $VOLUME
    assert_equal "the type, and whether sync is a barrier" "$(volume_type) $(volume_status .sync_is_barrier)" 'fuse.raif false'
    sample_bytes 20M >$VOLUME/file
    unmount_volume
    reattach_disks
    raifctl extract $RAIFTAB /tmp/plain
    assert_sample /tmp/plain/file 20M
}

check "sync, then kill -9" outlasts_kill sync
# Natively the command above syncs mount by mount.
in_machine check "sync(2) itself, then kill -9" outlasts_kill /usr/bin/sync
check "syncfs, then kill -9" outlasts_kill sync --file-system $VOLUME
check "fsync, then kill -9" outlasts_kill fsync_all
check "an asynchronous write with O_DSYNC, then kill -9" synchronous_aio_outlasts_kill
check "syncfs after each kind of change" syncs_again_and_again env sync --file-system $VOLUME
# Under this personality the server takes the way that it needs before Linux 6.18.
check "syncfs after each kind of change, as on an old kernel" \
    syncs_again_and_again 'setarch --uname-2.6' sync --file-system $VOLUME
in_machine check "sync(2) after each kind of change, as on an old kernel" \
    syncs_again_and_again 'setarch --uname-2.6' /usr/bin/sync
check "syncfs, then the server and the disks stop, and one stays away" outlasts_the_disks sync --file-system $VOLUME
check "fsync, then the server and the disks stop, and one stays away" outlasts_the_disks fsync_all
check "a plain mount: status says that sync is no barrier" for_owner plain_mount_says_so
check "a plain mount: fsync, then kill -9" for_owner plain_mount_outlasts_kill fsync_all
check "a plain mount: sync of its top, then kill -9" for_owner plain_mount_outlasts_kill sync_top
check "a plain mount: raifctl unmount, then the disks stop" unmount_is_a_barrier raifctl unmount
check "a plain mount of root's: umount waits for the server" roots_plain_mount_is_waited_for
finish
