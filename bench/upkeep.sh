# shellcheck shell=bash
# The workloads that rebuild a lost disk.

# shellcheck source=bench/measure.sh
. "$(dirname "${BASH_SOURCE[0]}")/measure.sh"

rebuild_md() {
    mdadm --quiet --zero-superblock "${disks[-1]}"
    mdadm --quiet "$ARRAY" --add "${disks[-1]}"
    mdadm --wait "$ARRAY"
}

# Leaves the time in `took`, and what the new disk was given in `moved`.
rebuild() {
    local before
    lose_disk "$series"
    [ "$series" = md5 ] || put_in_new_disk
    before=$(written_mib "${disks[-1]}")
    if [ "$series" = md5 ]; then timed rebuild_md; else timed raifctl replace "$MOUNT" "$lost" &>/dev/null; fi
    moved="(($(written_mib "${disks[-1]}") - $before) * 1024)"
}

record_seconds() { record "$took / 1e6"; }

workload_rebuild() {
    set_up "$1"
    write_data $(($(blockdev --getsize64 "${disks[0]}") * (${#disks[@]} - 1) / 10 >> 20))
    if [ "$1" = md5 ]; then once after rebuild record_seconds; else repeatedly after rebuild record_seconds; fi
}

workload_rebuild_rate() {
    if [ "$1" = ext4 ]; then workload_write ext4 && return; fi
    set_up "$1"
    write_data $((LARGE_MIB * 3))
    repeatedly after rebuild record_rate
}

workload_catch_up() {
    local before disk=${disks[-1]}
    set_up raif5
    before=$(written_mib "$disk")
    write_data 900
    if [ "$1" = missed ]; then
        lose_disk raif5
        # In whole stripes, so that the branch misses 1% of what it holds.
        timed_fio --rw randwrite --bs 3M --io_size 9M --end_fsync 1
        sync_volume
        before=$(written_mib "$disk")
        mount -t ext4 -o noinit_itable "$disk" "$WORK/d$((${#disks[@]} - 1))"
        until raifctl wait "$MOUNT" &>/dev/null && raifctl status "$MOUNT" >/dev/null; do sleep 1; done
        sync_volume
    fi
    once record "$(written_mib "$disk") - $before"
}
