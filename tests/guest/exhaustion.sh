#!/usr/bin/env bash
# Inodes run out, or the catalog fills the disks: the call is refused, and the room comes back.
# seconds: 20
# ci: fuse
# machine: --disks 2 --size 512M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# usage: mirror_on ext4|xfs|btrfs|exfat|tmpfs MIB [OPTION]...
mirror_on() {
    local disk device
    unmount_all_volumes
    for disk in d1 d2; do
        device=/dev/mapper/$disk
        umount /branch/$disk
        [ ! -e /run/altered-$disk ] || heal_disk $disk
        case $1 in
        ext4) mkfs.ext4 -qF -b 4096 -E lazy_journal_init=1 "${@:3}" $device "$2M" ;;
        xfs) mkfs.xfs -qf -d "size=$2m" $device ;;
        btrfs) mkfs.btrfs -qf --byte-count "$2M" $device ;;
        exfat) set_table $disk <<<"0 $(($2 * 2048)) linear /dev/${device_of[$disk]} 0" && mkfs.exfat $device ;;
        esac
        if [ "$1" = tmpfs ]; then
            mount -t tmpfs -o "size=$2M" "${@:3}" tmpfs /branch/$disk
        else
            mount -t "$1" $device /branch/$disk
        fi
    done
    { branches d1 d2 && rule default 1; } >$RAIFTAB
    mount_volume -o create
}

available_kib() { df -k --output=avail "$1" | tail -n 1 | tr -d ' '; }

available_inodes() { df --output=iavail "$1" | tail -n 1 | tr -d ' '; }

# usage: add_attributes MOST
# Makes files with large attributes, and prints how many. Only ENOSPC may stop it.
add_attributes() {
    python3 - $VOLUME "$1" <<'END'
import errno, os, sys
count = 0
try:
    while count < int(sys.argv[2]):
        path = f"{sys.argv[1]}/noted-{count}"
        os.mknod(path)
        for name in "user.one", "user.two":
            os.setxattr(path, name, b"x" * 64000)
        count += 1
except OSError as error:
    if error.errno != errno.ENOSPC:
        raise
print(count)
END
}

has_room_again() { (($(available_kib $VOLUME) * 10 > $1 * 8)); }

logs_are_at_most() { (($(stat -c %s /branch/d1/.raif/log.? | sort -n | tail -n 1) <= $1)); }

# usage: delete_and_expect_room KIB
delete_and_expect_room() {
    rm $VOLUME/noted-*
    sync
    eventually "the space is back" has_room_again "$1"
    sample_bytes 2M 2 >$VOLUME/successor
    unmount_volume
    raifctl fsck $RAIFTAB
    mount_volume
    assert_health healthy
    assert_sample $VOLUME/kept 1M 1
    assert_sample $VOLUME/successor 2M 2
}

# usage: inodes_run_out TYPE MIB OPTION...
inodes_run_out() {
    mirror_on "$@"
    local counted stored=0 number
    counted=$(available_inodes $VOLUME)
    while echo $stored 2>/tmp/error >$VOLUME/$stored; do stored=$((stored + 1)); done
    assert_contains "the error" "$(</tmp/error)" 'No space left on device'
    assert_at_least "the files stored" $stored $((counted - 2))
    assert_equal "the inodes left" "$(available_inodes $VOLUME)" 0
    echo more >>$VOLUME/0
    sync -f $VOLUME
    unmount_volume
    mount_volume
    assert_health healthy
    assert_equal "the first file" "$(xargs <$VOLUME/0)" '0 more'
    for ((number = 1; number < stored; number++)); do [ "$(<$VOLUME/$number)" = $number ]; done
    rm $VOLUME/?
    echo again >$VOLUME/again
}

# usage: catalog_fills_up TYPE MIB
catalog_fills_up() {
    mirror_on "$@"
    local before count
    before=$(available_kib $VOLUME)
    sample_bytes 1M 1 >$VOLUME/kept
    count=$(add_attributes 100000)
    assert_at_least "the KiB of attributes" $((count * 125)) $((before * 7 / 10))
    sync -f $VOLUME
    assert_health healthy
    assert_equal "the errors" "$(volume_status '[.branches[].errors] | add')" 0
    delete_and_expect_room "$before"
}

copy_without_ballast() {
    local disk
    for disk in d1 d2; do
        rm /branch/$disk/.raif/ballast
        cp -a /branch/$disk/.raif /tmp/stuck-$disk
    done
}

# The log has more than the tree has room for, since something else has taken that.
# usage: catalog_is_stuck TYPE MIB
catalog_is_stuck() {
    mirror_on "$@"
    local before disk left=128
    # exFAT may overlook up to 63 free clusters before the last that it gave out. A frozen log has
    # 256 KiB of zeros at its end, which the mount frees, but a stopped server's has none.
    if [ "$1" = exfat ] && is_fuse; then left=$((left + 256)); fi
    sample_bytes 1M 1 >$VOLUME/kept
    sync
    # Too few to make a checkpoint due. The copy is what a power cut would leave.
    add_attributes 10
    sync $VOLUME/kept
    while_still copy_without_ballast
    unmount_volume
    for disk in d1 d2; do
        rm -r /branch/$disk/.raif
        cp -r /tmp/stuck-$disk /branch/$disk/.raif
        rm -rf /tmp/stuck-$disk /branch/$disk/kept
        assert_refused 'No space left' dd if=/dev/zero of=/branch/$disk/filler bs=64K conv=fsync
        truncate --size -${left}K /branch/$disk/filler
    done
    mount_volume
    assert_refused 'No space left' mkdir $VOLUME/directory
    rm $VOLUME/noted-0
    unmount_volume
    mount_volume
    assert_equal "the files" "$(cd $VOLUME && echo *)" "kept $(echo noted-{1..9})"
    rm $VOLUME/noted-*
    sync -f $VOLUME
    assert_health healthy
    # A log keeps a 32nd of its disk, and no more.
    eventually "the logs are cut" logs_are_at_most $(($2 << 15))
    rm /branch/d{1,2}/filler
    before=$(available_kib $VOLUME)
    add_attributes 1
    delete_and_expect_room "$before"
}

blank_disks >/dev/null
check "inodes run out on ext4: write says so, as df foretold" inodes_run_out ext4 32 -N 200
check_if_full "inodes run out on tmpfs, whose links take some too" inodes_run_out tmpfs 32 -o nr_inodes=400
check "attributes fill ext4, and the space comes back" catalog_fills_up ext4 24
in_machine check_if_full "attributes fill exFAT, which has no holes" catalog_fills_up exfat 24
check_if_full "attributes fill XFS" catalog_fills_up xfs 300
check_if_full "attributes fill btrfs" catalog_fills_up btrfs 256
check_if_full "attributes fill tmpfs" catalog_fills_up tmpfs 24
in_machine check "a volume whose log does not fit into its tree recovers on exFAT" catalog_is_stuck exfat 16
check_if_full "a volume whose log does not fit into its tree recovers on ext4" catalog_is_stuck ext4 24
finish
