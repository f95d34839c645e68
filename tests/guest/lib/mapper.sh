# shellcheck shell=bash
# The disks' faults in the test machine, which has device-mapper. loops.sh has the same for native runs.
# shellcheck disable=SC2154 # disks.sh fills device_of.

present_disk() { dmsetup create "$1" --table "0 $(sectors_of "$1") linear /dev/${device_of[$1]} 0"; }

# Takes away /dev/mapper/DISK, with its faults, and leaves the device below.
withdraw_disk() { dmsetup remove "$1"; }

# usage: set_table DISK, with the table on standard input
# The file system above gets no warning, as with a real fault.
set_table() {
    dmsetup load "$1"
    dmsetup resume --nolockfs "$1"
    touch "/run/altered-$1"
}

# usage: set_target DISK TARGET [ARGUMENT]...
set_target() { set_table "$1" <<<"0 $(sectors_of "$1") ${*:2}"; }

fail_disk() { set_target "$1" error; }

# usage: delay_disk DISK MILLISECONDS
delay_disk() { set_target "$1" delay "/dev/${device_of[$1]}" 0 "$2"; }

hang_disk() {
    dmsetup suspend --nolockfs --noflush "$1"
    touch "/run/altered-$1"
}

# usage: spoil_sectors DISK SECTOR:COUNT:dead|unreadable..., in ascending order
# An unreadable sector still takes writes. The disk's earlier faults end.
spoil_sectors() {
    local device=/dev/${device_of[$1]} scar sector count kind done=0
    [[ $* != *unreadable* ]] || modprobe dm_flakey
    for scar in "${@:2}" "$(sectors_of "$1"):0:end"; do
        IFS=: read -r sector count kind <<<"$scar"
        ((sector == done)) || echo "$done $((sector - done)) linear $device $done"
        case $kind in
        dead) echo "$sector $count error" ;;
        unreadable) echo "$sector $count flakey $device $sector 0 1 1 error_reads" ;;
        esac
        done=$((sector + count))
    done | set_table "$1"
}

heal_disk() {
    set_target "$1" linear "/dev/${device_of[$1]}" 0
    rm "/run/altered-$1"
}

is_unused() { [ "$(dmsetup info --columns --noheadings --options open "$1")" -eq 0 ]; }

# Whether a read waits for a disk that is delayed.
is_waiting_for() {
    local delayed_reads
    read -r _ _ _ delayed_reads _ < <(dmsetup status "$1")
    ((delayed_reads > 0))
}

forget_cached_data() { echo 3 >/proc/sys/vm/drop_caches; }
