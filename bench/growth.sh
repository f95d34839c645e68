# shellcheck shell=bash
# The workloads that show how RAIF's costs grow.

# shellcheck source=bench/measure.sh
. "$(dirname "${BASH_SOURCE[0]}")/measure.sh"

# usage: make_files COUNT FILES_PER_DIRECTORY
make_files() {
    perl -e 'my ($root, $count, $each) = @ARGV;
        for my $number (0 .. $count - 1) {
            my $directory = "$root/" . int($number / $each);
            mkdir $directory unless $number % $each;
            open my $file, ">", "$directory/file$number" or die "$directory: $!\n";
            print $file "x" x 2000;
        }' "$MOUNT" "$@"
}

fill() {
    timed make_files "$@"
    and_sync
}

fill_anew() {
    rm -rf "${MOUNT:?}"/*
    sync_volume
    fill "$@"
}

workload_branches() {
    ((${#all_disks[@]} >= $1)) || return 0
    local disks=("${all_disks[@]::$1}")
    new_raif 'raif-rule default' 'raif-level 1' 'width 2'
    repeatedly after fill_anew 2000 100 record_instructions
}

# What reclaim cannot take. Without it, each cached inode of the branches would count too.
memory_in_use() {
    echo 3 >/proc/sys/vm/drop_caches
    kib_of SUnreclaim VmallocUsed
}

stat_all() { find "$MOUNT" -size +1M; }

# The catalog's latest changes stay in memory until the volume falls idle.
record_idle_memory() {
    stat_all
    sleep 20
    record "($(memory_in_use) - $1) / 1024" idle-memory
}

record_job_memory() {
    local before job now most=0
    lose_disk raif5
    put_in_new_disk
    before=$(memory_in_use)
    raifctl replace "$MOUNT" "$lost" &>/dev/null &
    job=$!
    while kill -0 $job 2>/dev/null; do
        now=$(memory_in_use)
        most=$((now > most ? now : most))
        sleep 0.3
    done
    wait $job
    record "($most - $before) / 1024" job-memory
}

mount_again() {
    umount "$MOUNT"
    sync
    timed mount -t raif "$RAIFTAB" "$MOUNT"
    record "$took / 1000" mount
}

workload_directory() {
    local before
    set_up raif5
    before=$(memory_in_use)
    fill "$1" "$1"
    once record "$took / $1"
    once record_idle_memory "$before"
    repeatedly mount_again
    once record_job_memory
}

check_offline() {
    umount "$MOUNT"
    timed raifctl fsck "$RAIFTAB" &>/dev/null
    record "$took / 1000" fsck-cost
    mount -t raif "$RAIFTAB" "$MOUNT"
}

# Filling the volume takes longest, so this measures all that needs a full one.
measure_tree() {
    set_up raif5
    fill "$1" 100
    record "$took / $1"
    echo 3 >/proc/sys/vm/drop_caches
    timed stat_all
    record "$took / $1" lookup
    timed raifctl scrub "$MOUNT" &>/dev/null
    and_sync
    record "$took / 1000" scrub-cost
    check_offline
    lose_disk raif5
    put_in_new_disk
    timed raifctl replace "$MOUNT" "$lost" &>/dev/null
    and_sync
    record "$took / 1000" rebuild-cost
}

workload_tree() { once measure_tree "$1"; }

write_and_read() {
    local writing
    write_data "$1"
    writing=$took
    read_data
    record "($took + $writing) / $1"
}

workload_file_size() {
    local disk
    # A RAM disk allocates at a block's first write, which only the large file would keep paying for.
    for disk in "${disks[@]}"; do dd if=/dev/zero of="$disk" bs=16M count=128 oflag=direct status=none; done
    set_up raif5
    repeatedly write_and_read "$1"
}

# usage: write_parts DISTANCE_IN_MIB
write_parts() {
    perl -e 'my ($path, $distance) = @ARGV;
        open my $file, "+>", $path or die "$path: $!\n";
        for my $part (0 .. 7) {
            sysseek $file, $part * $distance << 20, 0;
            syswrite $file, "x" x (8 << 20) or die "$path: $!\n";
        }
        truncate $file, 8 * $distance << 20' "$MOUNT/data" "$1"
    sync_volume
    raifctl scrub "$MOUNT" &>/dev/null
    rm "$MOUNT/data"
    sync_volume
}

workload_sparse() {
    local distance=8
    [ "$1" = dense ] || distance=$((1 << 17))
    set_up raif5
    repeatedly after timed write_parts $distance record_instructions
}
