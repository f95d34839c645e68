#!/usr/bin/env bash
# RAIF hears of each write of its own that a lower file system loses, and of nobody else's.
# seconds: 30
# ci: module fuse
# machine: --disks 2 --size 320M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

# usage: volume_on TYPE
# A mirror of ext4 on d1 and TYPE on d2. Files named *.bare lie on d2 alone.
volume_on() {
    start_afresh
    detach_disks d2
    wipefs --all --quiet /dev/mapper/d2
    case $1 in
    ext4) mkfs.ext4 -q -b 4096 -E lazy_journal_init=1 /dev/mapper/d2 ;;
    *) "mkfs.$1" /dev/mapper/d2 ;;
    esac
    mount -t "$1" /dev/mapper/d2 /branch/d2
    { branches d1 d2 && rule bare 0 'branch-ids d2' 'files .bare' && rule default 1; } >$RAIFTAB
    mount_volume -o create
}

# As the block layer does when a disk is pulled out.
shut_down() {
    python3 -S -c 'import fcntl, os, sys
FS_IOC_SHUTDOWN, NOLOGFLUSH = 0x8004587d, 2
fcntl.ioctl(os.open(sys.argv[1], os.O_RDONLY), FS_IOC_SHUTDOWN, NOLOGFLUSH.to_bytes(4, sys.byteorder))' "$1"
}

# usage: kill_block FILE BLOCK
# Makes one 4 KiB block of a file on d2 fail all I/O.
kill_block() {
    local start
    start=$(filefrag -e -b4096 "$1" | tr -s '.:' ' ' |
        awk -v block="$2" '$1 ~ /^[0-9]+$/ && $2 <= block && block <= $3 { print ($4 + block - $2) * 8 }')
    spoil_sectors d2 "$start:8:dead"
}

# So many files are synced by one barrier for each branch. They have reached the lower cache before.
write_many_files() {
    python3 -S -c 'import os, sys
for number in range(int(sys.argv[1])):
    os.write(os.open(f"'$VOLUME'/{number}", os.O_WRONLY | os.O_CREAT | os.O_DIRECT), b"%d\n" % number)' "$1"
}

shutdown_before_barrier() {
    volume_on "$1"
    write_many_files 16
    shut_down /branch/d2
    sync --file-system $VOLUME
    assert_state d2 failed
    unmount_volume
    detach_disks d2
    mount -t "$1" /dev/mapper/d2 /branch/d2
    mount_volume
    wait_until_healthy
    unmount_volume
    detach_disks d1
    mount_volume -o ro
    assert_same_lines "the files without d1" "$(cat $VOLUME/{0..15})" "$(seq 0 15)"
}

failed_write_of_another_program() {
    volume_on ext4
    sample_bytes 4K | dd of=/branch/d2/foreign conv=fsync status=none
    kill_block /branch/d2/foreign 0
    assert_refused 'Input/output error' dd if=/dev/zero of=/branch/d2/foreign bs=4K count=1 conv=notrunc,fsync
    sample_bytes 8K 1 | dd of=$VOLUME/file.bare conv=fsync status=none
    write_many_files 16
    sync --file-system $VOLUME
    assert_health healthy
    assert_equal "the errors of d2" "$(branch_status d2 errors)" 0
}

# usage: block_of FILE NUMBER [COUNT]
block_of() { dd if="$1" bs=4K skip="$2" count="${3:-1}" status=none; }

# Readahead has grown to its largest folios by the time that it reaches the block.
lost_block_costs_one_block() {
    local file=$VOLUME/file.bare lost=1900
    volume_on ext4
    sample_bytes 8M | tee /tmp/expected | dd of=$file bs=1M conv=fsync status=none
    kill_block "$(piece_of $file d2)" $lost
    forget_cached_data
    assert_refused 'Input/output error' dd if=$file of=/tmp/read bs=4K
    assert_equal "the bytes before the error" "$(stat -c %s /tmp/read)" $((lost * 4096))
    assert_same_bytes <(block_of $file $((lost + 1)) 200) <(block_of /tmp/expected $((lost + 1)) 200)

    forget_cached_data
    python3 -S -c 'import mmap, sys
file, expected, lost = open(sys.argv[1], "rb"), open("/tmp/expected", "rb").read(), int(sys.argv[2]) * 4096
mapped = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
mapped.madvise(mmap.MADV_HUGEPAGE)
assert mapped[:lost] == expected[:lost] and mapped[lost + 4096:] == expected[lost + 4096:]' $file $lost

    forget_cached_data
    block_of $file 0 $((lost - 100)) >/dev/null
    printf new | dd of=$file bs=4K seek=$((lost + 1)) conv=notrunc,fsync status=none
    assert_equal "the block after the lost one" "$(block_of $file $((lost + 1)) | head -c 3 || true)" new
}

# A real disk reports a bad sector as ENODATA, which no device-mapper target does.
bad_sector_in_a_label() {
    local disk block
    start_afresh
    modprobe scsi_debug dev_size_mb=32 sector_size=4096
    modprobe sd_mod
    eventually "the disk is there" test -b /dev/sda
    disk=/sys/module/scsi_debug/parameters
    mkfs.ext4 -qF -b 4096 /dev/sda
    mount --mkdir /dev/sda /mnt/scsi
    { printf 'raif-branch scsi\nbranch /mnt/scsi\n' && rule default 0; } >$RAIFTAB
    mount_volume -o create
    sample_bytes 1M >$VOLUME/file
    unmount_volume
    umount /mnt/scsi
    block=$(debugfs -R 'bmap /.raif/label 2' /dev/sda 2>/dev/null)
    mount /dev/sda /mnt/scsi
    echo "$block" >$disk/medium_error_start
    echo 1 >$disk/medium_error_count
    echo 2 >/sys/bus/pseudo/drivers/scsi_debug/opts
    assert_refused 'No data available' dd if=/mnt/scsi/.raif/label of=/dev/null bs=4K iflag=direct
    mount_volume -o ro
    assert_sample $VOLUME/file 1M
}

in_machine check "exfat shuts down before a barrier, and later catches up" shutdown_before_barrier exfat
for type in ext4 xfs btrfs; do
    check_if_full "$type shuts down before a barrier, and later catches up" shutdown_before_barrier $type
done
check "another program's failed write is not the branch's" failed_write_of_another_program
check "a lost block fails no read or write beside it" lost_block_costs_one_block
in_machine check "a bad sector in one slot of a label does no harm" bad_sector_in_a_label
finish
