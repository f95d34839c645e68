#!/usr/bin/env bash
# A disk that starts to fail in the middle of a copy costs no byte, and the programs see no error.
# seconds: 100
# ci: module fuse
# machine: --cpus 2

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh

has_written_past() { (($(sectors_written "$1") > $2)); }

# usage: half_of FILE first|second
half_of() {
    local half=$(($(stat -c %s "$1") / 2)) part
    [ "$2" = first ] && part=count || part=skip
    dd if="$1" bs=1M iflag=skip_bytes,count_bytes "$part=$half" status=none
}

# Both copies stand half done when the disk fails, with a sync sending their data to the disks.
copy_while_disk_fails() {
    local disk=$1 tree large unpacker syncer written
    written=$(sectors_written "$disk")
    mkdir $VOLUME/tree
    exec {tree}> >(unpack_tree $VOLUME/tree)
    unpacker=$!
    exec {large}>$VOLUME/large
    half_of $TREE_ARCHIVE first >&$tree
    half_of $LARGE_FILE first >&$large

    sync --file-system $VOLUME {tree}>&- &
    syncer=$!
    eventually "$disk has taken 8 MiB" has_written_past "$disk" $((written + 8 * 2048))
    fail_disk "$disk"

    half_of $LARGE_FILE second >&$large
    half_of $TREE_ARCHIVE second >&$tree
    exec {tree}>&- {large}>&-
    wait $unpacker || fail "tar saw an error"
    wait $syncer || fail "the sync that was under way saw an error"
    sync $VOLUME/large
    sync --file-system $VOLUME
}

costs_no_byte() {
    local level=$1 disk=$2
    new_volume "$level"
    copy_while_disk_fails "$disk"
    assert_health degraded
    remount_without "$disk"
    assert_samples $VOLUME
}

reads_go_on() {
    new_volume 5
    sample_bytes 16M >$VOLUME/file
    remount_volume
    {
        dd bs=1M count=2 iflag=fullblock status=none
        fail_disk d1
        cat
    } <$VOLUME/file >/tmp/read
    assert_sample /tmp/read 16M
    assert_at_least "the error count of d1" "$(branch_status d1 errors)" 1
}

all_disks_fail_for_a_moment() {
    local disk
    new_volume 5
    # ext4 would not work again if its own timer made it commit while the disks fail.
    for disk in "${BRANCHES[@]}"; do mount -o remount,commit=600 "/branch/$disk"; done
    echo old >$VOLUME/file
    sync
    DISK_NAMES=${BRANCHES[*]} FILE=$VOLUME/file in_python <<'END'
import ctypes, subprocess
def set_disks(state):
    script = f". /src/tests/guest/lib/disks.sh; for disk in $DISK_NAMES; do {state}_disk $disk; done"
    subprocess.run(["bash", "-ec", script], check=True)
one, other = (os.open(os.environ["FILE"], os.O_WRONLY) for _ in range(2))
os.pwrite(one, b"new", 0)
set_disks("fail")
refused(errno.EIO, os.fsync, one)
set_disks("heal")
refused(errno.EIO, os.fsync, other)
os.fsync(other)
os.fsync(one)
equal([ctypes.CDLL(None).syncfs(one) for _ in range(2)], [-1, 0])
END
}

check_if_full "level 1: the leading name branch fails during the copy" costs_no_byte 1 d1
check_if_full "level 4: a data branch fails during the copy" costs_no_byte 4 d3
check "level 5: the second name branch fails during the copy" costs_no_byte 5 d2
check "level 5: a disk fails during a read" reads_go_on
check "lost writes are reported once to each caller, and syncs work with the disks" all_disks_fail_for_a_moment
finish
