#!/usr/bin/env bash
# A mirror's cold reads go to the faster side. The disks' own counters are the judge.
# seconds: 60
# ci: fuse
# alone: a second machine on the same cores would add delays of its own

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

new_mirror() {
    new_volume_from < <(branches d1 d2 && rule default 1)
    cp $LARGE_FILE $VOLUME/large
    remount_volume
}

read_in_order() {
    assert_equal "the checksum" "$(cksum <$VOLUME/large)" "$(</src/build/samples/large.cksum)"
}

read_at_random() {
    fio --name=random --filename=$VOLUME/large --readonly --rw=randread --bs=16K --io_size=16M \
        --ioengine=psync --output=/dev/null
}

# usage: measure READER
# Leaves each disk's percentage of the sectors read in $share.
measure() {
    local first second
    forget_cached_data
    first=$(sectors_read d1) second=$(sectors_read d2)
    "$1"
    first=$(($(sectors_read d1) - first)) second=$(($(sectors_read d2) - second))
    assert_at_least "the number of sectors read" $((first + second)) $((16 * 2048))
    declare -gA share=([d1]=$((100 * first / (first + second))) [d2]=$((100 * second / (first + second))))
    echo "<4>balance: d1 ${share[d1]}%, d2 ${share[d2]}%" >>/dev/kmsg
}

equal_disks_share() {
    new_mirror
    measure "$1"
    assert_at_least "the percentage that d1 served" "${share[d1]}" 40
    assert_at_least "the percentage that d2 served" "${share[d2]}" 40
}

faster_disk_serves() {
    local reader=$1 fast=$2 slow=$3
    heal_disk "$fast"
    delay_disk "$slow" 20
    measure "$reader"
    assert_at_least "the percentage that $fast served" "${share[$fast]}" 85
    assert_at_least "the delay that status gives for $slow" \
        "$(branch_status "$slow" delay_microseconds)" "$(branch_status "$fast" delay_microseconds)"
}

balancing_can_be_off() {
    new_volume_from < <(branches d1 d2 && rule default 1)
    sample_bytes 16M >$VOLUME/file
    remount_with balance=off
    local first
    first=$(file_layout $VOLUME/file '.members[0].branch')
    delay_disk "$first" 20
    assert_sample $VOLUME/file 16M
    assert_equal "the branches that were read" \
        "$(volume_status '.branches[] | select(.read_bytes > 0) | .label')" "$first"
}

for reader in read_in_order read_at_random; do
    [ $reader = read_in_order ] && run=check || run=check_if_full
    $run "${reader//_/ }: equal disks serve 40% each" equal_disks_share $reader
    $run "${reader//_/ }: d2 serves 85% while d1 is 20 ms late" faster_disk_serves $reader d2 d1
    $run "${reader//_/ }: d1 serves 85% once the delay changes sides" faster_disk_serves $reader d1 d2
done
check "balance=off reads the first copy, however slow" balancing_can_be_off
finish
