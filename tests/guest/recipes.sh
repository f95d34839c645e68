#!/usr/bin/env bash
# Each recipe of Documentation/recipes.md, with a mistake at each step. Nothing is lost, and the
# message gives the way on.
# seconds: 20
# ci: fuse
# machine: --disks 5 --size 96M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/owner.sh
. /src/tests/guest/lib/owner.sh

POOL=/mnt/pool

store_files() {
    mkdir "$1/films"
    sample_bytes 1M >"$1/films/one"
    sample_bytes 900K 1 >"$1/films/two"
    sample_bytes 50K 2 >"$1/only.bare"
    sync
}

assert_files_in() {
    assert_sample "$1/films/one" 1M
    assert_sample "$1/films/two" 900K 1
    assert_sample "$1/only.bare" 50K 2
}

# One file has no redundancy, and lies on d3.
rules() { rule bare 0 'files .bare' 'branch-ids d3' && rule default 5; }

three_disks() {
    write_fstab
    new_volume_from < <(branches d1 d2 d3 && rules)
    store_files $VOLUME
}

# usage: mistake PART COMMAND [ARGUMENT]...
# Whether or not the command goes ahead, it must say PART.
mistake() {
    echo "mistake: ${*:2}"
    assert_contains "what '${*:2}' says" "$("${@:2}" 2>&1 </dev/null || true)" "$1"
}

# Runs a command whose job is held back, presses Ctrl-C, and reboots.
interrupt() {
    raifctl limit $VOLUME 64K
    assert_status 124 timeout --signal INT 2 "$@"
    remount_volume
    mistake "raifctl wait $VOLUME" raifctl status $VOLUME
    raifctl limit $VOLUME off
}

# usage: ends_well [DISK]
# The volume has no complaint, and can do without DISK.
ends_well() {
    raifctl wait $VOLUME
    raifctl status --strict $VOLUME
    remount_without "${1:-d1}"
    assert_files_in $VOLUME
}

point() { sed -i "/^raif-branch $1\$/{n;s,.*,branch /branch/$2,}" $RAIFTAB; }

a_disk_died() {
    three_disks
    remount_without d2
    mistake 'mount the new disk there' raifctl replace $VOLUME d2
    put_in_blank_disk d2
    mistake "the volume has 'd1'" raifctl replace $VOLUME disk2
    mistake 'not empty' raifctl replace $VOLUME d1
    remount_volume
    mistake "raifctl replace $VOLUME d2" raifctl status $VOLUME
    interrupt raifctl replace $VOLUME d2
    mistake 'not empty' raifctl replace $VOLUME d2
    ends_well
}

# The disk with the only copy had just a loose cable.
the_wrong_disk_was_given_up() {
    three_disks
    remount_without d3
    detach_disks d4
    attach_disk d4 /branch/d3
    mistake only.bare raifctl replace $VOLUME d3
    mistake 'raifctl offer' raifctl status $VOLUME
    attach_disk d3 /branch/d4
    mistake 'mount the old disk' raifctl offer $VOLUME /branch/d5
    raifctl offer $VOLUME /branch/d4
    raifctl wait $VOLUME
    raifctl status --strict $VOLUME
    assert_files_in $VOLUME
    unmount_volume
    detach_disks d3 d4
}

a_disk_is_back() {
    three_disks
    remount_without d2
    sample_bytes 1M | dd of=$VOLUME/films/one conv=notrunc,fsync bs=1M iflag=fullblock status=none
    detach_disks d4
    attach_disk d4 /branch/d2
    mistake 'mount its disk' raifctl status $VOLUME
    umount /branch/d2
    attach_disk d2 /branch/d4
    mistake 'mount /branch/d2' raifctl status $VOLUME
    umount /branch/d4
    attach_disk d2
    ends_well
}

a_working_disk_is_replaced() {
    three_disks
    mistake "the volume has 'd1'" raifctl replace $VOLUME d4 /branch/d4
    mistake "branch 'd2'" raifctl replace $VOLUME d3 /branch/d2
    detach_disks d4
    mistake 'mount the new disk there' raifctl replace $VOLUME d3 /branch/d4
    attach_disk d4
    interrupt raifctl replace $VOLUME d3 /branch/d4
    raifctl replace $VOLUME d3 /branch/d4
    remount_volume
    mistake 'raifctl reload' raifctl status $VOLUME
    point d3 d44
    mistake /branch/d44 raifctl reload $VOLUME
    point d3 d4
    raifctl reload $VOLUME
    detach_disks d3
    ends_well
}

small_disk() {
    detach_disks "$1"
    mkfs.ext4 -qF "/dev/mapper/$1" "$2"
    attach_disk "$1"
}

a_volume_grows() {
    local disk before
    start_afresh
    for disk in d1 d2 d3; do small_disk $disk 48M; done
    { branches d1 d2 d3 && rules; } >$RAIFTAB
    mount_volume -o create
    store_files $VOLUME
    fallocate --length 30M $VOLUME/large
    before=$(volume_status .total_bytes)
    small_disk d4 16M
    mistake 'too small' raifctl replace $VOLUME d1 /branch/d4
    put_in_blank_disk d4
    raifctl pause $VOLUME drain
    raifctl replace --no-wait $VOLUME d1 /branch/d4
    mistake 'raifctl wait' raifctl replace $VOLUME d2 /branch/d5
    raifctl resume $VOLUME
    raifctl wait $VOLUME
    assert_equal "the files copied" "$(raifctl replace --json $VOLUME d2 /branch/d5 | jq '.jobs[0].files')" 3
    point d1 d4 && point d2 d5
    raifctl reload $VOLUME
    assert_at_least "the size after two disks" "$(volume_status .total_bytes)" $((before * 5 / 4))
    mistake 'not empty' raifctl replace $VOLUME d3 /branch/d1
    put_in_blank_disk d1
    raifctl replace $VOLUME d3 /branch/d1
    point d3 d1
    raifctl reload $VOLUME
    assert_at_least "the size after three" "$(volume_status .total_bytes)" $((before * 2))
    ends_well d4
}

ssd_rules() {
    echo 'name-branches d4, d1, d2'
    branches d1 d2 d3 d4
    rule bare 0 'files .bare' 'branch-ids d3'
    rule cold 5 'idle-for 7d' 'branch-ids d1, d2, d3'
    rule default "$@" 'overflow cold'
}

an_ssd_goes_in_front() {
    three_disks
    ssd_rules 1 'branch-ids ssd, d1' >$RAIFTAB
    mistake 'ssd' raifctl reload $VOLUME
    ssd_rules 0 'branch-ids d4' >$RAIFTAB
    mistake 'rule default' raifctl reload --dry-run $VOLUME
    ssd_rules 1 'branch-ids d4, d1' >$RAIFTAB
    mistake 'raifctl reload' raifctl status $VOLUME
    raifctl reload $VOLUME
    raifctl reload $VOLUME
    sample_bytes 100K >$VOLUME/new
    sync
    assert_layout $VOLUME/new 'default 1 d1,d4'
    touch --date '8 days ago' $VOLUME/new
    raifctl wait $VOLUME
    assert_layout $VOLUME/new 'cold 5 d1,d2,d3'
    ends_well d4
}

a_disk_is_added() {
    three_disks
    detach_disks d4
    { branches d1 d2 d3 d4 && rules; } >$RAIFTAB
    mistake 'root file system' raifctl reload --dry-run $VOLUME
    attach_disk d4
    unmount_volume
    mistake 'raifctl reload' mount_volume
    { branches d1 d2 d3 && rules; } >$RAIFTAB
    mount_volume
    { branches d1 d2 d3 d4 && rules; } >$RAIFTAB
    mistake 'raifctl reload' raifctl rebalance $VOLUME
    raifctl reload $VOLUME
    interrupt raifctl apply $VOLUME
    raifctl apply $VOLUME
    assert_layout $VOLUME/films/one 'default 5 d1,d2,d3,d4'
    ends_well
}

a_disk_is_removed() {
    write_fstab
    new_volume_from < <(branches d1 d2 d3 d4 && rules)
    store_files $VOLUME
    { branches d1 d2 d3 && rules; } >$RAIFTAB
    mistake "raifctl drain" raifctl reload $VOLUME
    { branches d1 d2 d3 d4 && rules; } >$RAIFTAB
    mistake 'give it another' raifctl drain $VOLUME d3
    raifctl drain $VOLUME d2
    raifctl cancel $VOLUME drain
    raifctl apply $VOLUME
    interrupt raifctl drain $VOLUME d4
    raifctl drain $VOLUME d4
    remount_without d4
    assert_files_in $VOLUME
    { branches d1 d2 d3 && rules; } >$RAIFTAB
    raifctl reload $VOLUME
    ends_well
}

the_machine_died() {
    three_disks
    unmount_volume
    rm -rf $RAIFTAB /var/lib/raif/*
    mistake 'give a directory that has' raifctl raiftab /branch/d4
    mistake 'raifctl raiftab /branch/d1' raifctl init --output $RAIFTAB /branch/d{1,2,3}
    { branches d3 d1 d2 | sed 's/raif-branch d/raif-branch disk/' && rule all 0; } >$RAIFTAB
    mistake 'mount that volume' raifctl adopt $RAIFTAB
    mount_volume -o create
    mistake 'raifctl raiftab' raifctl status $VOLUME
    raifctl wait $VOLUME
    unmount_volume
    mistake 'empty' raifctl extract $RAIFTAB /branch
    raifctl raiftab --number 1 /branch/d2 >$RAIFTAB
    mount_volume
    assert_layout $VOLUME/only.bare 'bare 0 d3'
    ends_well
}

mount_pool() { mkdir -p $POOL && mergerfs -o minfreespace=1M /branch/d1:/branch/d2:/branch/d3 $POOL; }

mergerfs_is_left() {
    start_afresh
    write_fstab
    echo "/branch/d[123] $VOLUME fuse.mergerfs defaults,minfreespace=1M 0 0" >/tmp/fstab
    mount_pool
    store_files /branch/d2
    rm -f $RAIFTAB
    mistake 'mergerfs' raifctl init --from /etc/fstab --output $RAIFTAB
    raifctl init --from /tmp/fstab --output $RAIFTAB
    mistake "umount $POOL" raifctl adopt $RAIFTAB
    assert_files_in $POOL
    umount $POOL
    mistake 'raifctl adopt' mount_volume -o create
    raifctl adopt $RAIFTAB
    mistake 'mount' raifctl adopt $RAIFTAB
    mount_volume
    mistake "raifctl apply $VOLUME" raifctl status $VOLUME
    interrupt raifctl apply $VOLUME
    ends_well d2
}

a_full_disk_is_added() {
    write_fstab
    new_volume_from < <(branches d1 d2 d3 && rule default 5)
    store_files /branch/d4
    mistake 'raifctl reload' raifctl import $VOLUME /branch/d4
    { branches d1 d2 d3 d4 && rule default 5; } >$RAIFTAB
    raifctl reload $VOLUME
    remount_volume
    mistake 'raifctl import' raifctl status $VOLUME
    raifctl import $VOLUME /branch/d4
    raifctl import $VOLUME /branch/d4
    mistake 'raifctl apply' raifctl status $VOLUME
    raifctl apply $VOLUME
    ends_well d4
}

# usage: type_from_recipe START...
# Types the lines of "Leave RAIF" that have these starts.
type_from_recipe() {
    local start line
    for start; do
        line=$(sed -n '/^## Leave RAIF/,$p' /src/Documentation/recipes.md |
            sed -z 's/\\\n//g; s,/srv/disk,/branch/d,g' | sed -n "/^# $start/s/^# //p")
        [ -n "$line" ] || fail "the recipe has no line that starts with '$start'"
        echo "typing: $line"
        bash -c "$line" || return
    done
}

whole_files_in_the_raiftab() { { branches d1 d2 d3 && rule default 0 'width 1'; } >$RAIFTAB; }

# The import is skipped, the move to whole files is cancelled half-way, and nobody notices.
raif_is_left() {
    three_disks
    setfattr --name user.note --value kept $VOLUME/films/two
    echo 'set aside' >/branch/d3/clash.bare
    echo 'in the volume' | tee $VOLUME/{clash,shadowed}.bare
    mkfifo $VOLUME/fifo
    sync
    echo 'in front' >/branch/d1/shadowed.bare
    whole_files_in_the_raiftab
    mistake 'raifctl reload' raifctl apply $VOLUME
    raifctl reload $VOLUME
    raifctl limit $VOLUME 64K
    mistake films/one timeout --signal INT 2 raifctl apply $VOLUME
    raifctl cancel $VOLUME
    type_from_recipe 'mount -o' mkdir mergerfs mountpoint
    mistake 'not empty' type_from_recipe rmdir
    ! diff --brief --recursive $VOLUME/films $POOL/films || fail "the move has ended too soon"
    type_from_recipe rsync mountpoint
    mistake "/branch/d3/.raif': Directory not empty" type_from_recipe rmdir
    type_from_recipe find || true
    assert_files_in $POOL
    [ -p $POOL/fifo ] || fail "the FIFO is missing"
    assert_equal "the attributes" "$(getfattr --absolute-names --dump --match - $POOL/films/two /branch/d3/only.bare | grep '=')" 'user.note="kept"'
    assert_equal "the files of one name" \
        "$(cat $POOL/{clash,shadowed}.bare /branch/d3/.raif/strays/clash.bare $POOL/.replaced/shadowed.bare | xargs)" \
        'in the volume in the volume set aside in front'
    umount $POOL
}

raif_is_nearly_left() {
    three_disks
    ln -s films $VOLUME/link
    whole_files_in_the_raiftab
    type_from_recipe raifctl 'mount -o' mkdir mergerfs rsync
    umount $POOL
    chmod 700 /branch/d[123]
    { branches d1 d2 d3 && rule default 5; } >$RAIFTAB
    mount_volume
    raifctl reload $VOLUME
    raifctl apply $VOLUME
    raifctl scrub $VOLUME
    ends_well
}

check "a disk died" a_disk_died
check "replace a working disk" a_working_disk_is_replaced
check_if_full "a disk died, but it was only its cable" the_wrong_disk_was_given_up
check_if_full "a disk is back" a_disk_is_back
check_if_full "grow by swapping disks" a_volume_grows
check_if_full "an SSD in front" an_ssd_goes_in_front
check_if_full "add a disk" a_disk_is_added
check_if_full "remove a disk" a_disk_is_removed
check_if_full "the machine died" the_machine_died
check_if_full "leave mergerfs" mergerfs_is_left
check_if_full "add a full disk" a_full_disk_is_added
check_if_full "leave RAIF" raif_is_left
check_if_full "leave RAIF, but go back after the rsync" raif_is_nearly_left
finish
