# shellcheck shell=bash
# The workloads that compare RAIF with its peers. Each gets a series, and sets it up.

# shellcheck source=bench/measure.sh
. "$(dirname "${BASH_SOURCE[0]}")/measure.sh"

LARGE_MIB=128

# usage: after STEP [ARGUMENT]... RECORDER
after() {
    "${@:1:$#-1}"
    "${@: -1}"
}

run_postmark() {
    timed postmark <<<"$(printf '%s\n' "set location $MOUNT" 'set number 1000' 'set size 512 10240' \
        'set transactions 10000' run quit)" 2>/dev/null
    and_sync
}

workload_postmark() {
    set_up "$1"
    repeatedly after run_postmark record_instructions
}

workload_cached_read() {
    set_up "$1"
    write_data $LARGE_MIB
    read_data
    repeatedly after timed_fio --rw randread --bs 4K --loops 4 record_instructions
}

stat_files() (
    cd "$MOUNT" || return
    xargs -a "$WORK/names" sh -c 'exec find "$@" -maxdepth 0 -size +1M' find
)

workload_cached_stat() {
    set_up "$1"
    mkdir "$MOUNT/d"
    touch "$MOUNT"/d/{1..1000}
    sync_volume
    for _ in {1..100}; do printf 'd/%s\n' {1..1000}; done >"$WORK/names"
    repeatedly after timed stat_files record_instructions
}

workload_write_cost() {
    set_up "$1"
    repeatedly after write_data $LARGE_MIB record_instructions
}

workload_read_cost() {
    set_up "$1"
    write_data $LARGE_MIB
    repeatedly after read_data record_instructions
}

cache_growth() {
    local before
    empty_caches
    before=$(kib_of Cached Buffers)
    timed_fio --rw read --bs 1M
    record "($(kib_of Cached Buffers) - $before) / 1024"
}

workload_page_cache() {
    set_up "$1"
    write_data $LARGE_MIB
    repeatedly cache_growth
}

workload_write() {
    set_up "$1"
    repeatedly after write_data $LARGE_MIB record_rate
}

workload_read() {
    set_up "$1"
    write_data $LARGE_MIB
    repeatedly after read_data record_rate
}

workload_degraded_read() {
    set_up "$1"
    write_data $LARGE_MIB
    lose_disk "$1"
    repeatedly after read_data record_rate
}

# Each reader keeps to its own part and reads no block twice, so that none comes from a cache.
read_at_random() {
    local part=$((LARGE_MIB / 32))M
    empty_caches
    timed_fio --rw randread --bs 4K --numjobs 32 --size $part --offset_increment $part --runtime 6
    record "$moved / 4 / $took * 1e6"
}

workload_random_read() {
    set_up "$1"
    write_data $LARGE_MIB
    repeatedly read_at_random
}

overwrite_at_random() {
    empty_caches
    timed_fio --rw randwrite --bs 4K --fsync 1 --io_size 1600K --randseed "$round"
    and_sync
    record "$moved / 4 / $took * 1e6"
}

workload_overwrite() {
    set_up "$1"
    write_data $LARGE_MIB
    repeatedly overwrite_at_random
}

unpack() {
    mkdir "$MOUNT/$round"
    timed tar --extract --file "$WORK/tree.tar" --directory "$MOUNT/$round"
    and_sync
}

record_files() { record "$files / $took * 1e6"; }

workload_unpack() {
    set_up "$1"
    pack_tree
    repeatedly after unpack record_files
}

workload_unpack_cost() {
    set_up "$1"
    pack_tree
    repeatedly after unpack record_instructions
}

# The slow disk comes first, so that a mirror which prefers its first copy does badly.
workload_unequal_mirror() {
    [ -n "$slow_disk" ] || return 0
    local disks=("$slow_disk" "${disks[0]}")
    [ "$1" != ext4 ] || disks=("${disks[1]}")
    set_up "$1"
    write_data $((LARGE_MIB / 4))
    repeatedly after read_data record_rate
}

workload_bystander() {
    local writer=''
    new_raif 'raif-rule other' 'raif-level 0' 'branch-ids d2' 'files other' \
        'raif-rule default' 'raif-level 0' 'branch-ids d3'
    write_data $((LARGE_MIB / 4))
    if [ "$1" = saturated ]; then
        fio --name other --directory "$MOUNT" --filename other --rw write --bs 1M --size 32M --fsync 8 \
            --time_based --runtime 1h --output /dev/null &
        writer=$!
    fi
    repeatedly after timed_fio --rw read --bs 1M --invalidate 1 record_rate
    [ -n "$writer" ] || return 0
    kill $writer
    wait $writer || true
}
