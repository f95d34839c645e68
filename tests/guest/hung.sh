#!/usr/bin/env bash
# A branch that stops answering is set aside, and delays only what cannot be done without it.
# seconds: 80
# ci: module fuse
# machine: --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/servers.sh
. /src/tests/guest/lib/servers.sh

# Files named *.bare lie on d3 alone, and have no other copy.
volume_with_timeout() {
    new_volume_from < <(branches "${BRANCHES[@]}" && rule bare 0 'branch-ids d3' 'files .bare' && rule default 5)
    sample_bytes 2M >$VOLUME/file
    sample_bytes 2M 1 >$VOLUME/file.bare
    remount_with "timeout=$1"
}

files_go_on() {
    volume_with_timeout 2
    hang_disk "$1"
    assert_sample $VOLUME/file 2M
    sample_bytes 2M 2 | dd of=$VOLUME/file bs=1M conv=notrunc,fsync status=none
    mkdir $VOLUME/made-meanwhile
    sync $VOLUME
    assert_state "$1" failed
    assert_contains "the trouble of $1" "$(branch_status "$1" trouble)" 'does not answer'

    heal_disk "$1"
    wait_until_healthy
    remount_without d2
    assert_sample $VOLUME/file 2M 2
    assert_equal "the listing" "$(ls $VOLUME)" $'file\nfile.bare\nmade-meanwhile'
}

# The delay and the time-out are longer than the test may take, so neither can free the reader.
reader_can_be_killed() {
    local reader
    volume_with_timeout 3600
    exec 3<$VOLUME/file.bare
    delay_disk d3 3600000
    cat <&3 >/dev/null &
    reader=$!
    eventually "the reader waits for d3" is_waiting_for d3
    kill -KILL $reader
    eventually "the reader has ended" has_ended $reader
    is_waiting_for d3 || fail "the reader ended only when d3 answered"
    heal_disk d3
    assert_sample $VOLUME/file.bare 2M 1
}

unmount_finishes() {
    volume_with_timeout 2
    sample_bytes 2M 2 >$VOLUME/unsynced
    hang_disk d3
    assert_refused 'Input/output error' cat $VOLUME/file.bare
    unmount_volume
    heal_disk d3
    mount_volume
    assert_sample $VOLUME/unsynced 2M 2
    assert_sample $VOLUME/file.bare 2M 1
}

# Each block is a request of its own, and together they take several times the time-out.
slow_disk_stays() {
    local block expected
    volume_with_timeout 2
    for block in {0..58..2}; do
        sample_bytes 4K "$block" | dd of=/tmp/scattered bs=4K seek="$block" status=none
    done
    expected=$(cksum </tmp/scattered)
    delay_disk d3 200
    dd if=/tmp/scattered of=$VOLUME/scattered.bare bs=4K conv=sparse,fsync status=none
    forget_cached_data
    assert_equal "the checksum" "$(cksum <$VOLUME/scattered.bare)" "$expected"
    heal_disk d3
    assert_equal "the errors of d3" "$(branch_status d3 errors)" 0
}

# Files named *.bare lie on d4, *.wide on d3 and d4, and the rest on d1 and d2, as do the names. The
# time-out is longer than the test may take, so whatever waits for d4 by mistake waits for ever.
volume_apart_from_d4() {
    new_volume_from < <(echo 'name-branches d1, d2' && branches "${BRANCHES[@]}" &&
        rule bare 0 'branch-ids d4' 'files .bare' && rule wide 0 'branch-ids d3, d4' 'stripe-unit 64K' 'files .wide' &&
        rule default 1 'branch-ids d1, d2')
    mount -o remount,timeout=3600 $VOLUME
}

count_tasks() {
    if is_fuse; then server_figure "$1" Threads; else cut -d / -f 2 /proc/loadavg | cut -d ' ' -f 1; fi
}

# More reads wait than any one work queue of the kernel runs at once.
crowd_holds_up_nobody() {
    local tasks on_d3 server=''
    volume_apart_from_d4
    sample_bytes 20M >$VOLUME/file.bare
    sample_bytes 128K 1 | tee /tmp/wide >$VOLUME/file.wide
    sample_bytes 1M 2 >$VOLUME/mirrored
    sync $VOLUME/*
    on_d3=$(file_layout $VOLUME/file.wide '[.members[].branch] | index("d3")')
    forget_cached_data
    ! is_fuse || server=$(server_of_volume)
    tasks=$(count_tasks "$server")
    trap 'heal_disk d4' EXIT
    hang_disk d4
    timeout 60 python3 -S -c 'import os
file = os.open("'$VOLUME'/file.bare", os.O_RDONLY)
for block in range(0, 5120, 2): os.posix_fadvise(file, block * 4096, 4096, os.POSIX_FADV_WILLNEED)'
    timeout 60 cmp $VOLUME/mirrored <(sample_bytes 1M 2)
    sample_bytes 1M 3 | timeout 60 dd of=$VOLUME/new bs=1M conv=fsync status=none
    timeout 60 python3 -S -c 'import os, sys
file, place = os.open("'$VOLUME'/file.wide", os.O_RDONLY), int(sys.argv[1]) << 16
os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
assert os.pread(file, 4096, place) == open("/tmp/wide", "rb").read()[place:][:4096]' "$on_d3"
    assert_at_most "the number of new threads" $(($(count_tasks "$server") - tasks)) 600
    trap - EXIT
    heal_disk d4
    assert_sample $VOLUME/file.bare 20M
    assert_health healthy
}

# usage: is_under_writeback KIBIBYTES
is_under_writeback() { (($(awk '$1 == "Writeback:" { print $2 }' /proc/meminfo) >= $1)); }

has_waiting_thread() { grep -q '^State:.D' "/proc/$1"/task/*/status; }

# The second file is larger than may be dirty, so its writer depends on the flusher. The server's
# starts early only on a long file.
flusher_goes_on() {
    volume_apart_from_d4
    trap 'sysctl -q vm.dirty_ratio=20 vm.dirty_background_ratio=10; [ ! -e /run/altered-d4 ] || heal_disk d4' EXIT
    sysctl -q vm.dirty_bytes=$((16 << 20)) vm.dirty_background_bytes=$((1 << 20))
    local size=2M is_waiting=(is_under_writeback 1024)
    ! is_fuse || size=20M is_waiting=(has_waiting_thread "$(server_of_volume)")
    hang_disk d4
    sample_bytes $size >$VOLUME/file.bare
    eventually "writeback waits for d4" "${is_waiting[@]}"
    sample_bytes 24M 1 | timeout 60 dd of=$VOLUME/mirrored bs=1M conv=fsync status=none
    heal_disk d4
    remount_volume
    assert_sample $VOLUME/file.bare $size
    assert_sample $VOLUME/mirrored 24M 1
    assert_health healthy
}

# The server holds names too, and its mount is hard, so nothing but the time-out ends a wait.
nfs_server_stops() {
    start_afresh
    start_nfs_server
    mkdir /branch/d2/export
    export_by_nfs /branch/d2/export no_root_squash,fsid=0
    mount_nfs / /mnt/nfs 4.2,timeo=10
    { branches d1 && printf 'raif-branch nas\nbranch /mnt/nfs\n' && rule default 1; } >$RAIFTAB
    mount_volume -o create,timeout=2
    sample_bytes 1M >$VOLUME/file
    sync $VOLUME/file

    stop_nfs_server
    sample_bytes 1M 1 | dd of=$VOLUME/file bs=1M iflag=fullblock conv=notrunc,fsync status=none
    assert_state nas failed
    forget_cached_data
    assert_sample $VOLUME/file 1M 1
    unmount_volume

    export_by_nfs /branch/d2/export no_root_squash,fsid=0
    start_nfs_server
    mount_volume
    wait_until_healthy
    unmount_volume
    detach_disks d1
    mount_volume -o ro
    assert_sample $VOLUME/file 1M 1
}

check "a suspended name branch is set aside, and rejoins" files_go_on d1
check "a reader that waits for a hung disk can be killed" reader_can_be_killed
check "unmounting finishes while a disk hangs" unmount_finishes
check "a slow disk that keeps answering stays in service" slow_disk_stays
check "thousands of reads that wait for one disk hold up no other" crowd_holds_up_nobody
in_machine check_if_full "writeback that waits for one disk holds up no other" flusher_goes_on
in_machine check "an NFS server stops, and later catches up" nfs_server_stops
finish
