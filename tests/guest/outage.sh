#!/usr/bin/env bash
# More branches go than some files tolerate, and a branch that returns is given only what it missed.
# seconds: 25
# ci: fuse
# machine: --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

beyond_tolerance() {
    new_volume_from < <(branches "${BRANCHES[@]}" && echo 'name-branches d1,d2' &&
        rule spared 1 'branch-ids d2,d4' 'files .spared' && rule default 5)
    mkdir $VOLUME/album
    sample_bytes 2M 1 >$VOLUME/album/file.spared
    sample_bytes 2M 2 >$VOLUME/album/wide
    unmount_volume
    detach_disks d1 d3
    mount_volume -o degraded

    assert_sample $VOLUME/album/file.spared 2M 1
    assert_equal "the listing" "$(ls $VOLUME/album)" $'file.spared\nwide'
    assert_equal "the size of the unreachable file" "$(stat -c %s $VOLUME/album/wide)" $((2 << 20))
    assert_refused 'Input/output error' dd if=$VOLUME/album/wide of=/tmp/read bs=4K
    assert_sample /tmp/read "$(stat -c %s /tmp/read)" 2
    assert_health unreachable

    attach_disk d1
    attach_disk d3
    wait_until_healthy
    assert_sample $VOLUME/album/wide 2M 2
}

keep_changing() {
    until [ -e /run/caught-up ]; do
        sample_bytes 64K 3 | dd of=$VOLUME/busy bs=64K conv=notrunc,fsync status=none
        sleep 0.5
    done
}

# d1 has 16 MiB of the large file and some 1,000 names, and misses a change to few of either.
moves_only_what_changed() {
    local written writer
    new_volume 5
    mkdir $VOLUME/many
    (cd $VOLUME/many && touch {1..1000})
    sample_bytes 48M >/tmp/expected
    cp /tmp/expected $VOLUME/large
    remount_without d1
    for file in /tmp/expected $VOLUME/large; do scribble "$file" $((20 << 20)) 1M; done
    mv $VOLUME/many/{1,renamed}
    rm $VOLUME/many/2
    sync

    keep_changing &
    writer=$!
    written=$(sectors_written d1)
    attach_disk d1
    wait_until_healthy
    touch /run/caught-up
    wait $writer
    sync
    written=$((($(sectors_written d1) - written) / 2048))
    ((written < 8)) || fail "d1 was given $written MiB to catch up"

    remount_without d2
    assert_same_bytes $VOLUME/large /tmp/expected
    assert_sample $VOLUME/busy 64K 3
    assert_same_lines "the listing" "$(ls $VOLUME/many)" "$(printf '%s\n' {3..1000} renamed | sort)"
}

check "with two of four branches gone, damage stays local and ends with their return" beyond_tolerance
check "a branch catches up during use, and gets only what it missed" moves_only_what_changed
finish
