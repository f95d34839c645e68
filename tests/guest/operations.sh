#!/usr/bin/env bash
# Each operation is done on the volume, at every level, and on plain ext4. The results must agree.
# seconds: 40
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

reference=/mnt/ext4

# Each operation starts in a directory with these, stored and no longer cached.
seed() {
    mkdir -p directory/inner
    sample_bytes 700001 | tee file.{0,1,4,5} >/dev/null
    echo small | tee {small,directory/inner/deep}.{0,1,4,5} >/dev/null
}

# usage: write_at FILE OFFSET COUNT [DD_ARGUMENT]...
write_at() {
    dd if=$LARGE_FILE of="$1" bs=1M iflag=skip_bytes,count_bytes oflag=seek_bytes conv=notrunc \
        skip=5000000 seek="$2" count="$3" status=none "${@:4}"
}

create() {
    local size
    for size in 0 1 4095 4096 4097 65536 196608 196609; do
        sample_bytes $size | tee "new-$size".{0,1,4,5} >/dev/null
    done
    touch 'with space' $'new\nline' 日本語 $'\xff\xfe' "$(printf %0255d 0)"
}

overwrite() {
    local file
    for file in file.?; do
        write_at "$file" 5 3
        write_at "$file" 65000 200000
    done
    echo replaced | tee small.? >/dev/null
}

append() { sample_bytes 70000 1 | tee --append file.? small.? >/dev/null; }

write_past_the_end() {
    local file
    for file in small.?; do write_at "$file" 1000000 10; done
}

write_and_fsync() {
    local file
    for file in file.?; do write_at "$file" 699000 5000 conv=notrunc,fsync; done
    sync . directory
}

shrink_and_grow() {
    truncate --size 100001 file.?
    sync file.?
    truncate --size 400000 file.?
    truncate --size 0 small.?
}

rename() {
    mv file.? directory/inner/
    mv directory moved
    mv small.1 moved/inner/file.1
    mv small.5 other-rule.0
}

link() {
    ln file.? directory/
    echo through the link | tee --append directory/file.? >/dev/null
    rm file.0 file.1
}

symlink() {
    ln -s file.5 relative
    ln -s /nowhere dangling
    ln -s "$(printf %01000d 0)" long
    echo through the link >>relative
}

remove() {
    local open
    exec {open}<file.5
    rm -r file.? directory
    cat <&$open >read-after-unlink
    echo anew >file.5
}

change_owners_and_modes() {
    chown 1234:5678 file.? directory
    chmod 4751 file.?
    chmod 1777 directory
    chmod 0 small.?
}

fill_a_directory() {
    touch directory/entry-with-a-name-of-some-length-{1..400}
    rm directory/entry-*{3,7}
}

refuse_mistakes() {
    assert_refused 'Directory not empty' rmdir directory
    assert_refused 'File exists' mkdir directory
    assert_refused 'Not a directory' touch file.5/below
    assert_refused 'No such file' cat missing
    assert_refused 'File name too long' touch "$(printf %0256d 0)"
}

operations=(create overwrite append write_past_the_end write_and_fsync shrink_and_grow rename link
    symlink remove change_owners_and_modes fill_a_directory refuse_mistakes)

describe() (
    cd "$1"
    {
        find . -mindepth 1 -type d -printf '%p %y %m %U:%G\n' -o ! -type d -printf '%p %y %m %U:%G %s %n %l\n'
        find . -type f ! -empty -exec cksum {} +
    } | LC_ALL=C sort
)

assert_like_ext4() { assert_same_lines "$VOLUME/$1" "$(describe "$VOLUME/$1")" "$(describe "$reference/$1")"; }

# Level 0 keeps off d1, so that every file survives its loss.
set_up() {
    local operation
    new_volume_from < <(
        branches "${BRANCHES[@]}"
        rule stripe 0 'files .0' 'stripe-unit 64K' 'branch-ids d2,d3,d4'
        rule mirror 1 'files .1' 'branch-ids d1,d2'
        rule fixed 4 'files .4' 'stripe-unit 64K'
        rule default 5 'stripe-unit 64K'
    )
    truncate --size 200M /tmp/reference.img
    mkfs.ext4 -q /tmp/reference.img
    mount --mkdir /tmp/reference.img $reference
    mkdir -p /tmp/seed {$VOLUME,$reference}/work
    (cd /tmp/seed && seed)
    for operation in "${operations[@]}"; do
        cp -r /tmp/seed "$VOLUME/work/$operation"
        cp -r /tmp/seed "$reference/work/$operation"
    done
    remount_volume
}

needs_volume() { [ -e /tmp/seed ] || set_up; }

agrees_with_ext4() {
    needs_volume
    (cd "$reference/work/$1" && "$1")
    (cd "$VOLUME/work/$1" && "$1")
    assert_like_ext4 "work/$1"
}

all_agree_after() {
    needs_volume
    local before
    before=$(find $VOLUME/work -printf '%p %i %T@ %C@\n' | LC_ALL=C sort)
    "$@"
    assert_same_lines "the list of inode numbers and times" \
        "$(find $VOLUME/work -printf '%p %i %T@ %C@\n' | LC_ALL=C sort)" "$before"
    assert_like_ext4 work
}

times_are_kept() {
    needs_volume
    local time=1000000000.123456789 path
    mkdir $VOLUME/dated
    echo data | tee $VOLUME/dated/{kept,written} >/dev/null
    touch --date @$time $VOLUME/dated{/kept,/written,}
    echo more >>$VOLUME/dated/written
    remount_volume
    for path in dated dated/kept; do
        assert_equal "the times of $path" "$(stat -c '%.9X %.9Y' $VOLUME/$path)" "$time $time"
    done
    assert_at_least "the time of a file written to later" "$(stat -c %Y $VOLUME/dated/written)" 1000000001
}

free_space_follows_use() {
    needs_volume
    local total before
    sync
    read -r total before < <(df --block-size=1M --output=size,avail $VOLUME | tail -n 1)
    assert_at_least "the size in MiB" "$total" "$before"
    sample_bytes 24M >$VOLUME/bulk
    sync
    assert_at_least "the fall in free MiB" $((before - $(df --block-size=1M --output=avail $VOLUME | tail -n 1))) 23
}

own_directory_is_hidden() {
    needs_volume
    assert_equal "the hidden names in the root" "$(find $VOLUME -mindepth 1 -maxdepth 1 -name '.*')" ''
    assert_refused .raif mkdir $VOLUME/.raif
    assert_absent $VOLUME/.raif
}

for operation in "${operations[@]}"; do check "${operation//_/ }" agrees_with_ext4 "$operation"; done
check "all of it survives a remount" all_agree_after remount_volume
check "times are kept to the nanosecond" times_are_kept
check "free space follows use" free_space_follows_use
check ".raif cannot be seen or made" own_directory_is_hidden
check "all of it survives the loss of the leading branch" all_agree_after remount_without d1
finish
