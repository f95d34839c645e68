#!/usr/bin/env bash
# adopt, extract and fsck, on what mergerfs and a mount really leave on the disks.
# seconds: 45
# ci: fuse
# machine: --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# usage: describe DIRECTORY
describe() (
    cd "$1"
    find . ! -type d -printf '%p %y %m %U:%G %n %s %T@ %l\n' | sort
    find . -type f -exec cksum {} + | sort
    getfattr --recursive --dump films
)

a_pool_is_adopted_and_protected() {
    local index
    start_afresh
    mkdir -p /mnt/pool
    mergerfs -o category.create=mfs,minfreespace=1M,cache.attr=0 /branch/d1:/branch/d2:/branch/d3:/branch/d4 /mnt/pool
    mkdir /mnt/pool/films
    for index in 1 2 3 4 5; do sample_bytes $((index * 300001)) $index >/mnt/pool/films/$index; done
    ln /mnt/pool/films/1 /mnt/pool/linked
    ln -s films/2 /mnt/pool/link
    chown 5:6 /mnt/pool/films/3
    setfattr -n user.by -v someone /mnt/pool/films/4
    describe /mnt/pool >/tmp/pool
    umount /mnt/pool

    { branches "${BRANCHES[@]}" && rule default 5; } >$RAIFTAB
    raifctl adopt $RAIFTAB
    mount_volume
    assert_equal "the bytes written" "$(volume_status '[.branches[].written_bytes] | add')" 0
    raifctl apply $VOLUME
    assert_refused 'unmount it first' raifctl fsck $RAIFTAB
    remount_without d3
    assert_same_lines "the tree" "$(describe $VOLUME)" "$(</tmp/pool)"
}

extract_does_without_a_branch() {
    unmount_volume
    raifctl extract $RAIFTAB /tmp/out
    assert_same_lines "the extracted tree" "$(describe /tmp/out)" "$(</tmp/pool)"
}

names_are_rebuilt_from_the_pieces() {
    local status=0
    new_volume_from < <(echo 'name-branches d1, d2' && branches "${BRANCHES[@]}" && rule default 5 'branch-ids d2,d3,d4')
    mkdir $VOLUME/directory
    sample_bytes 1000001 >$VOLUME/directory/large
    sample_bytes 5000 1 >$VOLUME/small
    unmount_volume
    raifctl fsck $RAIFTAB
    detach_disks d1 d2
    raifctl fsck --repair $RAIFTAB || status=$?
    assert_equal "the exit status of fsck" $status 1
    mount_volume
    assert_sample $VOLUME/directory/large 1000001
    assert_sample $VOLUME/small 5000 1
}

mounts_and_offline_commands_exclude_each_other() {
    unmount_volume
    assert_refused "/branch/d3 is locked" flock /branch/d3 mount -t "$(mount_type)" $RAIFTAB $VOLUME
    mount_volume
    exec {held}<$VOLUME/small
    umount --lazy $VOLUME
    assert_refused 'unmount it first' raifctl fsck --repair $RAIFTAB
    exec {held}<&-
    raifctl fsck $RAIFTAB
}

check "a mergerfs pool is adopted, protected, and outlasts a disk" a_pool_is_adopted_and_protected
check "extract does without that disk" extract_does_without_a_branch
check "fsck rebuilds the names when both name branches are gone" names_are_rebuilt_from_the_pieces
check "a volume is never mounted and checked at once" mounts_and_offline_commands_exclude_each_other
finish
