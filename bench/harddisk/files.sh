# shellcheck shell=bash
# What programs do with large and small files on hard disks.

# shellcheck source=bench/harddisk/disks.sh
. "$(dirname "${BASH_SOURCE[0]}")/disks.sh"

measure_streams() {
    set_up_on_hard_disks "$series"
    record_time disk-write write_file one:384
    mount_cold
    record_time disk-read read_file one
    rm "$MOUNT/one"
    mount_cold
    record_time disk-write-four at_once write_file {a,b,c,d}:96
    mount_cold
    record_time disk-read-four at_once read_file a b c d
}

workload_disk_write() { each_round measure_streams; }

# tar reads no data for an archive that is /dev/null.
read_tree() { tar --create --file - --directory "$MOUNT" --sort "$1" . | cat >/dev/null; }

measure_small_files() {
    set_up_on_hard_disks "$series"
    record_time disk-unpack synced tar --extract --file "$WORK/tree.tar" --directory "$MOUNT"
    mount_cold
    record_time disk-read-tree read_tree none
    mount_cold
    record_time disk-read-by-name read_tree name
    mount_cold
    record_time disk-rename synced mv "$MOUNT/include" "$MOUNT/renamed"
    mount_cold
    record_time disk-delete synced rm -rf "$MOUNT/renamed" "$MOUNT/share"
}

workload_disk_unpack() {
    tar --create --file "$WORK/tree.tar" --directory /usr --sort name include/{linux,c++} share/perl
    each_round measure_small_files
}

measure_mirror() {
    set_up_on_hard_disks "$series"
    write_file one:384
    mount_cold
    record_speed disk-mirror 384 read_file one
}

workload_disk_mirror() { each_round measure_mirror; }

# usage: bare_disk MIB if|of
bare_disk() {
    local ends=("if=${disks[0]}" of=/dev/null iflag=direct)
    [ "$2" = if ] || ends=(if=/dev/zero "of=${disks[0]}" oflag=direct conv=fsync)
    dd "${ends[@]}" bs=1M count="$1" status=none
}

# Ten disks keep the one processor busy, so these two spare it work that is only the emulation's. A
# RAM disk allocates at a block's first write, and reading /dev/zero takes an instruction a byte.
allocate_memory() {
    local disk
    for disk in /dev/ram?; do dd if=/dev/ram0 of="$disk" bs=16M count=32 iflag=direct oflag=direct status=none; done
}

# usage: write_from_memory MIB
write_from_memory() {
    perl -MIO::Handle -e 'my ($path, $mib, $bytes) = (@ARGV, "x" x (1 << 20));
        open my $file, ">", $path or die "$path: $!\n";
        syswrite $file, $bytes or die "$path: $!\n" for 1 .. $mib;
        $file->sync or die "$path: $!\n"' "$MOUNT/one" "$1"
}

# A disk with no file system gives the streaming rate.
measure_wide_stripe() {
    if [ "$series" = disk ]; then
        new_hard_disks 1
        record_speed disk-wide-write 256 bare_disk 256 of
        record_speed disk-wide-read 256 bare_disk 256 if
        return
    fi
    set_up_on_hard_disks "$series" 10 allocate_memory
    record_speed disk-wide-write 2048 write_from_memory 2048
    mount_cold
    record_speed disk-wide-read 2048 read_file one
}

workload_disk_wide_write() { each_round measure_wide_stripe; }

# Leaves the seconds of each round in a file.
overwrite_in_rounds() {
    perl -MIO::Handle -MTime::HiRes=time -e 'my ($path, $seed) = @ARGV;
        open my $file, "+<", $path or die "$path: $!\n";
        srand $seed;
        for (1 .. 20) {
            my $start = time;
            for (1 .. 2000) {
                sysseek $file, 4096 * int rand((-s $file) / 4096), 0;
                syswrite $file, "x" x 4096 or die "$path: $!\n";
            }
            $file->sync or die "$path: $!\n";
            print time - $start, "\n";
        }' "$MOUNT/image" "$round" >"$WORK/rounds"
}

measure_overwrites() {
    set_up_on_hard_disks "$series"
    write_file image:1024
    mount_cold
    record_time disk-overwrite synced overwrite_in_rounds
    awk -v slowdown=$SLOWDOWN '{ printf "%.1f ", $1 / slowdown } END { print "s a round" }' "$WORK/rounds" >&2
    record "$(sort --numeric-sort "$WORK/rounds" | tail -n 1) / $SLOWDOWN" disk-overwrite-stall
}

workload_disk_overwrite() { each_round measure_overwrites; }
