#!/usr/bin/env bash
# A piece that is rotten, short, missing or old is rebuilt, written back, counted and logged.
# seconds: 30
# ci: fuse
# machine: --disks 3 --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

HARMS=(rotten short missing old)

# usage: harm KIND PIECE
harm() {
    case $1 in
    rotten) scribble "$2" 5000 ;;
    short) truncate --size 5000 "$2" ;;
    missing) rm "$2" ;;
    old) cp /tmp/old-piece "$2" ;;
    esac
}

# Leaves a file for each harm, with d1's piece harmed.
store_harmed_files() {
    local name
    local -A piece
    new_volume "$@"
    mkdir $VOLUME/album
    for name in "${HARMS[@]}" sound; do sample_bytes 768K 1 >"$VOLUME/album/$name"; done
    sample_bytes 768K 2 | dd of=$VOLUME/album/old bs=1M conv=notrunc status=none
    sync
    cp "$(piece_of $VOLUME/album/old d1)" /tmp/old-piece
    sample_bytes 768K 1 | dd of=$VOLUME/album/old bs=1M conv=notrunc status=none
    sync
    for name in "${HARMS[@]}"; do piece[$name]=$(piece_of "$VOLUME/album/$name" d1); done
    unmount_volume
    for name in "${HARMS[@]}"; do harm "$name" "${piece[$name]}"; done
}

assert_files_whole() {
    local name
    for name in "${HARMS[@]}"; do assert_sample "$VOLUME/album/$name" 768K 1; done
}

is_repaired() {
    local name
    store_harmed_files "$@"
    mount_volume -o balance=off
    assert_files_whole
    assert_at_least "the mismatches of d1" "$(branch_status d1 mismatches)" 4
    assert_at_least "the repairs of d1" "$(branch_status d1 repairs)" 4
    assert_equal "the other mismatches" "$(volume_status '[.branches[1:][].mismatches] | add')" 0
    for name in "${HARMS[@]}"; do assert_contains "the kernel log" "$(kernel_log)" "album/$name; repaired"; done
    wait_until_healthy

    # Had the repairs not reached d1, it could not stand in for d2.
    remount_without d2
    assert_files_whole
    assert_equal "the mismatches of d1 afterwards" "$(branch_status d1 mismatches)" 0
}

gives_eio() {
    local name
    store_harmed_files 0
    mount_volume
    for name in "${HARMS[@]}"; do
        assert_refused 'Input/output error' dd if="$VOLUME/album/$name" of=/tmp/read bs=4K
        assert_sample /tmp/read "$(stat -c %s /tmp/read)" 1
        assert_contains "the kernel log" "$(kernel_log)" "album/$name"
    done
    assert_sample $VOLUME/album/sound 768K 1
}

check "level 1: bad pieces are repaired" is_repaired 1 'branch-ids d1,d2'
check "level 5: bad pieces are repaired" is_repaired 5
check "level 0: bad pieces give EIO, and never a wrong byte" gives_eio
finish
