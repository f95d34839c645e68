#!/usr/bin/env bash
# The ways to read, write and allocate a file, beyond plain read and write.
# seconds: 35
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh

mapping_is_coherent() {
    sample_bytes 300000 | tee file >/tmp/expected
    from_outside remount_volume
    in_python <<'END'
for path in "file", "/tmp/expected":
    file = os.open(path, os.O_RDWR)
    memory = mmap.mmap(file, 0)
    memory[49150:49156] = b"mapped"
    equal(os.pread(file, 6, 49150), b"mapped")
    os.pwrite(file, b"written", 200000)
    equal(memory[200000:200007], b"written")
    memory.flush()
    os.close(file)
    memory[49151:49153] = b"AP"
    memory[-3:] = b"end"
END
    from_outside remount_volume
    assert_same_bytes file /tmp/expected
}

kernel_copies() {
    sample_bytes 200001 >source
    from_outside remount_volume
    in_python <<'END'
source = os.open("source", os.O_RDONLY)
reader, writer = os.pipe()
def splice(target, done):
    return os.splice(reader, target, os.splice(source, writer, 50000, done))
def sendfile(target, done):
    return os.sendfile(target, source, done, 50000)
def copy_file_range(target, done):
    return os.copy_file_range(source, target, 50000, done)
for copy in splice, sendfile, copy_file_range:
    target, done = os.open(copy.__name__, os.O_WRONLY | os.O_CREAT), 0
    while count := copy(target, done):
        done += count
END
    from_outside remount_volume
    for copy in splice sendfile copy_file_range; do assert_sample $copy 200001; done
}

appenders_lose_nothing() {
    local writer line
    for writer in a b; do
        for line in {1000..1999}; do echo "$writer$line"; done >>log &
    done
    wait
    assert_same_lines "the log" "$(sort log)" "$(printf '%s\n' {a,b}{1000..1999})"
}

# usage: write_reaches_the_disks FLAG
write_reaches_the_disks() {
    local before
    sync
    before=$(sectors_written "${BRANCHES[@]}")
    dd if=$LARGE_FILE of="$1" bs=512K count=2 oflag="$1" status=none
    assert_at_least "the sectors written with $1" $(($(sectors_written "${BRANCHES[@]}") - before)) 2048
}

synchronous_and_direct() {
    write_reaches_the_disks sync
    write_reaches_the_disks dsync
    sample_bytes 1M 1 >direct
    dd if=$LARGE_FILE of=direct bs=256K count=4 oflag=direct conv=notrunc status=none
    assert_sample direct 1M
    assert_sample <(dd if=direct bs=64K iflag=direct status=none) 1M
}

files_without_names() {
    in_python <<'END'
kept, dropped = (os.open(".", os.O_TMPFILE | os.O_RDWR) for _ in range(2))
unlinked = os.open("unlinked", os.O_CREAT | os.O_RDWR)
os.unlink("unlinked")
for file in kept, dropped, unlinked:
    os.write(file, b"data" * 25000)
    os.fsync(file)
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    equal(os.pread(file, 200000, 0), b"data" * 25000)
    equal(os.fstat(file).st_nlink, 0)
equal(os.listdir(), [])
os.link(f"/proc/self/fd/{kept}", "named", src_dir_fd=kept)
END
    from_outside remount_volume
    assert_equal "the directory" "$(stat -c '%n %s %h' ./*)" './named 100000 1'
}

# Prints the offsets at which data and holes begin.
extents() { xfs_io -r -c 'seek -a -r 0' "$1" | tail -n +2 | xargs; }

# usage: assert_allocated FILE LEAST_KIB MOST_KIB
assert_allocated() {
    local kib=$(($(stat -c %b "$1") / 2))
    ((kib >= $2 && kib <= $3)) || fail "$1 takes $kib KiB, but should take $2 to $3"
}

assert_sparse_file() {
    assert_equal "the size" "$(stat -c %s sparse)" $((6 << 30))
    assert_equal "the extents" "$(extents sparse)" "HOLE 0 DATA 1048576 HOLE 1114112 DATA $((5 << 30)) HOLE $(((5 << 30) + 4096))"
    assert_allocated sparse 68 200
    assert_equal "the bytes at 5 GiB" "$(od -An -tx1 -j $(((5 << 30) - 2)) -N 4 sparse)" ' 00 00 5a 5a'
}

sparse_past_4_gib() {
    xfs_io -f -c 'pwrite -q 1m 64k' -c 'pwrite -q -S 0x5a 5g 4k' -c 'truncate 6g' sparse
    assert_sparse_file
    from_outside remount_volume
    assert_sparse_file
    assert_at_least "the KiB left of 100 MiB on the branches" $((102400 - $(du -skc /branch/* | tail -n 1 | cut -f 1))) 0
}

# usage: lacks_shifts FILE
lacks_shifts() {
    local mode
    fuse_lacks 'collapse and insert range' || return
    for mode in collapse insert; do
        assert_refused 'not supported' fallocate --$mode-range --offset 0 --length 4K "$1"
    done
}

# usage: lacks_fiemap FILE
lacks_fiemap() { fuse_lacks FIEMAP && assert_refused 'not supported' xfs_io -r -c fiemap "$1"; }

# Each of the three data columns is a file on ext4, which allows 16 TiB less a block.
length_stops_at_what_the_branches_take() {
    in_python <<'END'
longest = (48 << 40) - (1 << 20)
for name, start in ("new", b""), ("begun", b"data"):
    file = os.open(name, os.O_RDWR | os.O_CREAT)
    os.write(file, start)
    os.fsync(file)
    refused(errno.EFBIG, os.pwrite, file, b"x", longest)
    refused(errno.EFBIG, os.ftruncate, file, longest + 1)
    refused(errno.EFBIG, os.posix_fallocate, file, longest, 1)
    equal(os.fstat(file).st_size, len(start))
    equal(os.pwrite(file, b"last, and too far", longest - 4), 4)
    os.fsync(file)
END
    lacks_shifts begun || assert_equal "the answer to an insertion" "$(xfs_io -c 'finsert 0 4k' begun 2>&1)" 'fallocate: File too large'
    from_outside remount_volume
    assert_equal "the ends of the files" "$(tail -qc 4 new begun)" lastlast
    assert_health healthy
}

seeking_sees_a_mapped_store() {
    truncate --size 8M file
    in_python <<'END'
file = os.open("file", os.O_RDWR)
memory = mmap.mmap(file, 0)
memory[5 << 20] = 1
start = os.lseek(file, 0, os.SEEK_DATA)
assert start <= 5 << 20 < os.lseek(file, start, os.SEEK_HOLE) < 8 << 20
END
}

emptying_an_empty_file_is_a_change() {
    touch --date @1000 file
    : >file
    assert_at_least "the time of the file" "$(stat -c %Y file)" 1001
}

blocks_before_writeback() {
    sample_bytes 64K >overwritten
    fallocate --length 64K allocated
    sync
    for file in overwritten allocated new; do
        dd if=/dev/zero of=$file bs=64K count=1 conv=notrunc status=none
        assert_allocated $file 64 64
    done
}

fallocate_modes() {
    fallocate --length 1M allocated
    touch kept
    fallocate --keep-size --length 1M kept
    sample_bytes 1M | tee punched zeroed >/tmp/expected
    sync
    fallocate --punch-hole --offset 100000 --length 500000 punched
    fallocate --zero-range --offset 100000 --length 500000 zeroed
    fallocate --punch-hole --offset 100000 --length 500000 /tmp/expected
    from_outside remount_volume
    assert_equal "the sizes" "$(stat -c %s allocated kept punched zeroed | xargs)" '1048576 0 1048576 1048576'
    assert_same_bytes allocated <(head -c 1M /dev/zero)
    assert_same_bytes punched /tmp/expected
    assert_same_bytes zeroed /tmp/expected
    for file in allocated kept zeroed; do assert_allocated $file 1024 1500; done
    assert_allocated punched 536 800
    assert_equal "the extents" "$(extents punched)" 'DATA 0 HOLE 102400 DATA 598016 HOLE 1048576'
}

# usage: shift_ranges FILE
shift_ranges() { xfs_io -c 'fcollapse 20k 1m' -c 'pwrite -q 1m 5000' -c 'finsert 8k 100k' "$1"; }

# Leaves in /tmp/expected what ext4 makes of it.
shift_on_ext4() {
    sample_bytes 6000001 >/branch/d1/reference
    shift_ranges /branch/d1/reference
    mv /branch/d1/reference /tmp/expected
}

ranges_collapse_and_insert() {
    sample_bytes 6000001 >file
    if lacks_shifts file; then
        assert_sample file 6000001
        return
    fi
    assert_refused 'Invalid argument' fallocate --collapse-range --offset 512 --length 4K file
    assert_refused 'Invalid argument' fallocate --collapse-range --offset 4K --length 6M file
    assert_refused 'Invalid argument' fallocate --insert-range --offset 6M --length 4K file
    shift_ranges file
    shift_on_ext4
    assert_same_bytes file /tmp/expected
    from_outside remount_volume
    assert_same_bytes file /tmp/expected
    assert_equal "the extents" "$(extents file)" 'DATA 0 HOLE 8192 DATA 110592 HOLE 5053825'
}

absent_branch_catches_up_on_a_shift() {
    shift_on_ext4
    sample_bytes 6000001 >file
    ! lacks_shifts file || return 0
    from_outside remount_without d3
    shift_ranges file
    attach_disk d3
    from_outside remount_volume
    raifctl wait $VOLUME
    from_outside remount_without d4
    assert_same_bytes file /tmp/expected
}

# usage: extent_map FILE [OFFSET LENGTH]
# Prints each extent's sectors and flags: 0x800 is unwritten, 2 has no one place, and 1 is the last.
extent_map() { xfs_io -r -c "fiemap -v ${*:2}" "$1" | awk 'NR > 2 && $3 != "hole" { print $2 $5 }' | xargs; }

fiemap_finds_extents() {
    xfs_io -f -c 'falloc 0 1m' -c 'pwrite -q 64k 64k' -c 'pwrite -q 5g 4k' -c 'falloc -k 6g 8k' file
    local whole='[0..127]:0x802 [128..255]:0x2 [256..2047]:0x802 [10485760..10485767]:0x2 [12582912..12582927]:0x803'
    lacks_fiemap file || assert_equal "the extents" "$(extent_map file)" "$whole"
    from_outside remount_volume
    assert_allocated file 1036 1036
    ! lacks_fiemap file || return 0
    assert_equal "the extents after a remount" "$(extent_map file)" "$whole"
    assert_equal "the extents of a range" "$(extent_map file 96k 64k)" '[192..255]:0x2 [256..319]:0x802'
}

truncation_frees_what_is_reserved() {
    xfs_io -f -c 'falloc -k 0 1m' -c 'pwrite -q 0 64k' -c 'truncate 64k' same
    xfs_io -f -c 'falloc -k 0 1m' -c 'pwrite -q 128k 64k' -c 'truncate 64k' shorter
    xfs_io -f -c 'falloc -k 0 1m' -c 'pwrite -q 0 64k' -c 'truncate 128k' longer
    sync
    assert_equal "the sectors" "$(stat -c %b same shorter longer | xargs)" '128 128 2048'
    ! lacks_fiemap same || return 0
    assert_equal "the extents, cut at the end" "$(extent_map same)" '[0..127]:0x3'
    assert_equal "the extents, cut before the data" "$(extent_map shorter)" '[0..127]:0x803'
    assert_equal "the extents, extended" "$(extent_map longer)" '[0..127]:0x2 [128..2047]:0x803'
}

check_in_directory "a shared mapping agrees with read and write" mapping_is_coherent
check_in_directory "splice, sendfile and copy_file_range" kernel_copies
check_in_directory "O_APPEND from two writers" appenders_lose_nothing
check_in_directory "O_SYNC, O_DSYNC and O_DIRECT" synchronous_and_direct
check_in_directory "O_TMPFILE, and a file unlinked while open" files_without_names
check_in_directory "a sparse file past 4 GiB" sparse_past_4_gib
check_in_directory "a file grows as long as its branches allow, and is refused at once past that" length_stops_at_what_the_branches_take
check_in_directory "SEEK_DATA finds a store through a mapping" seeking_sees_a_mapped_store
check_in_directory "O_TRUNC moves the time of an empty file" emptying_an_empty_file_is_a_change
check_in_directory "st_blocks counts a dirty block once" blocks_before_writeback
check_in_directory "fallocate: allocate, keep size, punch and zero" fallocate_modes
check_in_directory "FIEMAP gives the written and the reserved extents" fiemap_finds_extents
check_in_directory "truncating unwritten data frees what is reserved past it" truncation_frees_what_is_reserved
check_in_directory "fallocate: collapse and insert" ranges_collapse_and_insert
check_in_directory "a branch that missed a collapse catches up" absent_branch_catches_up_on_a_shift
finish
