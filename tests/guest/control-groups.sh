#!/usr/bin/env bash
# The memory that a program causes in the module is charged to its control group, and fits in it.
# seconds: 15
# only: module
# machine: --disks 2 --size 512M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

GROUP=/sys/fs/cgroup/writer

# usage: store_attributes LIMIT FILES
# Gives each new file 60 KB of attributes, and prints the most that the group could not reclaim.
store_attributes() (
    mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup
    echo +memory >/sys/fs/cgroup/cgroup.subtree_control
    [ ! -d $GROUP ] || rmdir $GROUP
    mkdir $GROUP
    echo "$1" >$GROUP/memory.max
    echo $BASHPID >$GROUP/cgroup.procs
    exec python3 -S -c 'import os, sys
most = 0
for number in range(int(sys.argv[1])):
    path = f"'$VOLUME'/{number}"
    os.mknod(path)
    os.setxattr(path, "user.bulk", bytes(60000))
    figures = dict(line.split() for line in open("'$GROUP'/memory.stat"))
    most = max(most, int(figures["slab_unreclaimable"]))
print(most)' "$2"
)

changes_are_charged() {
    new_volume 1
    assert_at_least "the group's kernel memory" "$(store_attributes max 50)" $((50 * 60000 * 2 / 3))
}

# Left to itself, the catalog would gather more changes than the group may hold.
small_group_survives() {
    local most
    new_volume 1
    most=$(store_attributes 12M 300)
    assert_at_most "the group's kernel memory" "$most" $((6 << 20))
    remount_volume
    assert_equal "the last attribute's length" "$(getfattr --only-values -n user.bulk $VOLUME/299 | wc -c)" 60000
}

check "changes to the catalog are charged to the group that makes them" changes_are_charged
check_if_full "a small group can store more than its limit" small_group_survives
finish
