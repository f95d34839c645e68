#!/usr/bin/env bash
# The FUSE server as a process: its signals, its death, its mounts and its memory.
# seconds: 40
# only: fuse
# machine: --size 512M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/alerts.sh
. /src/tests/guest/lib/alerts.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh

listen_for_alerts

# usage: ends_cleanly_on SIGNAL
ends_cleanly_on() {
    local server directory
    new_volume 5
    server=$(server_of_volume) directory=$(values_directory)
    sample_bytes 5M >$VOLUME/unsynced
    kill "-$1" "$server"
    eventually "the server and its watcher have ended" has_no_servers
    assert_equal "the type of the mount" "$(volume_type)" ''
    assert_absent "$directory"
    raifctl fsck $RAIFTAB
    mount_volume
    assert_sample $VOLUME/unsynced 5M
    assert_equal "the alerts of a death" "$(grep -c "${directory##*/} .*server-died" $ALERTS || true)" 0
}

is_unmounted() { ! has_volume; }

# usage: terminated_while_in_use close|kill
terminated_while_in_use() {
    local file server
    new_volume 5
    server=$(server_of_volume)
    exec {file}>$VOLUME/open
    sample_bytes 1M >&$file
    kill -TERM "$server"
    eventually "the volume has left the mount table" is_unmounted
    if [ "$1" = kill ]; then kill_server "$server"; else echo more >&$file; fi
    exec {file}>&-
    eventually "the server and its watcher have ended" has_no_servers
    mount_volume
    assert_same_bytes $VOLUME/open <(sample_bytes 1M && { [ "$1" = kill ] || echo more; })
    wait_until_healthy
}

stays_in_the_foreground() {
    local server
    new_volume 5
    unmount_volume
    raifctl mount --foreground $RAIFTAB $VOLUME &
    server=$!
    eventually "the volume is mounted" has_volume
    sample_bytes 1M >$VOLUME/file
    assert_equal "the server" "$(server_of_volume)" $server
    unmount_volume
    wait $server
    mount_volume
    assert_sample $VOLUME/file 1M
}

death_raises_an_alert() {
    local id directory
    new_volume 5
    id=$(volume_status .volume) directory=$(values_directory)
    sample_bytes 1M >$VOLUME/file
    sync
    kill_server "$(server_of_volume)"
    assert_alert '.* server-died' "$id"
    eventually "the watcher has ended" has_no_servers
    [ "$(cat "$directory/health" 2>/dev/null)" != healthy ] || fail "a monitor would take the volume for healthy"
    assert_contains "the kernel log" "$(kernel_log)" 'raif: ' server
    assert_refused "$VOLUME" raifctl status $VOLUME
    unmount_volume
    mount_volume
    wait_until_healthy
    assert_sample $VOLUME/file 1M
    assert_equal "the health for monitors" "$(<"$directory/health")" healthy
}

has_value() { [ "$(<"$1")" = "$2" ]; }

values_agree_with_status() {
    local directory number field
    new_volume 5
    sample_bytes 1M >$VOLUME/file
    remount_volume
    assert_sample $VOLUME/file 1M
    sample_bytes 1M | dd of=$VOLUME/other conv=fsync status=none
    directory=$(values_directory)
    for number in "${!BRANCHES[@]}"; do
        for field in label state reads read_bytes written_bytes errors mismatches repairs; do
            eventually "$field of branch $number is as in the status" \
                has_value "$directory/branch$number/$field" "$(volume_status ".branches[$number].$field")"
        done
        grep -qx '[0-9]\+' "$directory/branch$number/delay_microseconds"
    done
    assert_equal "what a user reads" "$(as_user cat "$directory/health")" healthy
}

# The server outlives the first mount, and ends with the last.
second_mount_shares_the_server() {
    local server second=/mnt/second
    new_volume 5
    server=$(server_of_volume)
    VOLUME=$second mount_volume
    assert_equal "the second server" "$(VOLUME=$second server_of_volume)" "$server"
    unmount_volume
    sample_bytes 1M >$second/file
    assert_refused 'unmount it first' raifctl fsck $RAIFTAB
    umount $second
    raifctl fsck $RAIFTAB
    mount_volume
    assert_sample $VOLUME/file 1M
}

forced_unmount_needs_no_server() {
    local server
    new_volume 5
    sample_bytes 1M | dd of=$VOLUME/file bs=1M conv=fsync status=none
    server=$(server_of_volume)
    kill -STOP "$server"
    timeout --signal KILL 60 umount --force --no-canonicalize $VOLUME
    assert_equal "the type of the mount" "$(volume_type)" ''
    kill -CONT "$server"
    eventually "the server and its watcher have ended" has_no_servers
    mount_volume
    assert_sample $VOLUME/file 1M
}

lingering_server_is_named() {
    local server file
    new_volume 5
    server=$(server_of_volume)
    exec {file}>$VOLUME/open
    umount --lazy $VOLUME
    assert_refused "process $server still serves" mount_volume
    exec {file}>&-
    mount_volume
    assert_health healthy
}

mount_over_branches_warns() {
    new_volume 5
    unmount_volume
    assert_contains "what mount says" "$(VOLUME=/branch mount_volume 2>&1)" 'the mount hides /branch/d1'
    umount /branch
}

missing_device_is_named() {
    new_volume 5
    unmount_volume
    mv /dev/fuse{,.away}
    trap 'mv /dev/fuse{.away,}' EXIT
    assert_refused /dev/fuse mount_volume
}

has_values() { compgen -G '/run/raif/*/pid' >/dev/null; }

few_descriptors_suffice_for_directories() {
    local disk deep
    ulimit -n 256
    new_volume 1
    deep=$(printf 'd/%.0s' {1..300})
    mkdir -p "$VOLUME/old/$deep" $VOLUME/old/wide-{1..300}/below
    sync
    mv $VOLUME/{old,new}
    sync
    for disk in "${BRANCHES[@]}"; do
        assert_equal "the directories on $disk" "$(find "/branch/$disk/new" -type d | wc -l)" 901
        assert_absent "/branch/$disk/old"
    done
    assert_health healthy
}

# Its own exit unmounts the volume, which must not wait for it.
last_in_its_namespace_can_be_killed() {
    local server
    new_volume 5
    sample_bytes 1M >$VOLUME/file
    unmount_volume
    rm -rf /run/raif/*/
    unshare --mount raifctl mount --foreground $RAIFTAB $VOLUME &
    server=$!
    eventually "the volume is mounted there" has_values
    assert_sample /proc/$server/root$VOLUME/file 1M
    kill_server $server
    mount_volume
    assert_sample $VOLUME/file 1M
}

few_descriptors_suffice() {
    new_volume 5
    unmount_volume
    prlimit --nofile=256 raifctl mount $RAIFTAB $VOLUME
    sample_bytes 3000K | split --bytes 1K --suffix-length 3 - $VOLUME/
    sync --file-system $VOLUME
    unmount_volume
    prlimit --nofile=256 raifctl mount $RAIFTAB $VOLUME
    assert_sample <(cat $VOLUME/*) 3000K
    assert_health healthy
    assert_equal "the errors" "$(volume_status '[.branches[].errors] | add')" 0
}

remount_read_only_is_a_barrier() {
    new_volume 5
    sample_bytes 3M >$VOLUME/file
    mount -o remount,ro $VOLUME
    assert_equal "read_only in the status" "$(volume_status .read_only)" true
    kill_server "$(server_of_volume)"
    unmount_volume
    mount_volume -o ro
    assert_sample $VOLUME/file 3M
    mount -o remount,rw $VOLUME
    echo more | dd of=$VOLUME/other conv=fsync status=none
    assert_refused colour mount -o remount,colour $VOLUME
}

# Prints how much of these files is in the page cache.
cached_kib() {
    python3 -S - "$@" <<'END'
import ctypes, mmap, sys
libc, pages = ctypes.CDLL(None), 0
for path in sys.argv[1:]:
    with open(path, "rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    present = ctypes.create_string_buffer(-(-len(mapped) // mmap.PAGESIZE))
    assert libc.mincore(ctypes.byref(ctypes.c_char.from_buffer(mapped)), ctypes.c_size_t(len(mapped)), present) == 0
    pages += sum(byte & 1 for byte in present.raw)
print(pages * mmap.PAGESIZE // 1024)
END
}

# usage: assert_no_second_copy WHEN SERVER KIB_AT_START
assert_no_second_copy() {
    local pieces
    mapfile -t pieces < <(file_layout $VOLUME/large '.members[].piece')
    assert_at_most "the KiB in the branches' caches $1" "$(cached_kib "${pieces[@]}")" $((20 << 10))
    eventually "the server holds less than a quarter of the file $1" holds_at_most "$2" $(($3 + (50 << 10)))
}

holds_at_most() { (($(server_figure "$1" RssAnon) <= $2)); }

data_is_cached_once() {
    local server start before
    new_volume 5
    server=$(server_of_volume)
    start=$(server_figure "$server" RssAnon)
    cp $LARGE_FILE $VOLUME/large
    sync
    assert_no_second_copy "after writing" "$server" "$start"

    remount_volume
    server=$(server_of_volume)
    exec 3<$VOLUME/large
    assert_same_bytes $VOLUME/large $LARGE_FILE
    assert_no_second_copy "after reading" "$server" "$start"
    assert_at_least "the KiB in the volume's cache" "$(cached_kib $VOLUME/large)" $((190 << 10))
    before=$(sectors_read "${BRANCHES[@]}")
    assert_same_bytes $VOLUME/large $LARGE_FILE
    assert_at_most "the sectors of a second reading" $(($(sectors_read "${BRANCHES[@]}") - before)) $((10 << 11))
}

for signal in TERM INT; do check "SIG$signal writes everything out and unmounts" ends_cleanly_on $signal; done
check "after SIGTERM an open file is served until it is closed" terminated_while_in_use close
check "SIGKILL after SIGTERM loses nothing of an open file" terminated_while_in_use kill
check "--foreground stays until the unmount" stays_in_the_foreground
check "the server's death raises an alert" death_raises_an_alert
check "/run/raif has the values of the status" values_agree_with_status
check "a second mount shares the server" second_mount_shares_the_server
check "umount --force needs no answer from the server" forced_unmount_needs_no_server
check "a server that is the last in its mount namespace can be killed" last_in_its_namespace_can_be_killed
check "a server that outlasts a lazy unmount is named" lingering_server_is_named
check "a mount that hides its branches warns" mount_over_branches_warns
check "without /dev/fuse, the refusal names it" missing_device_is_named
check "256 descriptors suffice for 3,000 files" few_descriptors_suffice
check "256 descriptors suffice for the view of 900 directories" few_descriptors_suffice_for_directories
check "a remount to read-only is a barrier" remount_read_only_is_a_barrier
check "data is cached once" data_is_cached_once
finish
