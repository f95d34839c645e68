# shellcheck shell=bash
# Modelled hard disks, and ways to take a sample on them.

# shellcheck source=bench/measure.sh
. "$(dirname "${BASH_SOURCE[0]}")/../measure.sh"

# The emulated processor runs one instruction a nanosecond. Beside disks that are this much slower
# than real ones, that is a real processor. All figures are in the disks' own time.
SLOWDOWN=4
DISK_SECTORS=$((128 << 20))

# usage: new_hard_disks COUNT
new_hard_disks() {
    local index
    [ -e /sys/module/dm_harddisk ] || { modprobe --all dm_mod ext4 && insmod /src/build/harddisk/dm-harddisk.ko; }
    dmsetup remove_all
    modprobe --remove brd
    modprobe brd rd_nr="$1" rd_size=$((DISK_SECTORS / 2))
    disks=() bytes_per_inode=16384
    for ((index = 0; index < $1; index++)); do
        dmsetup create "disk$index" --table "0 $DISK_SECTORS harddisk /dev/ram$index $SLOWDOWN"
        disks+=("/dev/mapper/disk$index")
    done
    dmsetup mknodes
    # Reading a program in for the first time would count as the workload's.
    cat /usr/bin/{find,dd,rm,mv,sync,tar,perl} >/dev/null
    raifctl --help >/dev/null
}

# The pause lets ext4 finish the reading that it starts at mount, and RAIF what it does when idle. It
# varies by five seconds, or periodic commits would fall at the same point of every sample.
settle() {
    sync
    sleep "$((15 + RANDOM % 5)).$((RANDOM % 10))"
}

# usage: set_up_on_hard_disks SERIES [COUNT [PREPARATION]]
set_up_on_hard_disks() {
    tear_down
    new_hard_disks "${2:-4}"
    ${3:+"$3"}
    set_up "$1"
    settle
}

# Empties the caches by mounting everything anew. Dropping them would drop the programs too.
mount_cold() {
    local index source
    source=$(findmnt --noheadings --output SOURCE "$MOUNT")
    umount "$MOUNT"
    case $series in
    btrfs*) mount -t btrfs "${disks[0]}" "$MOUNT" ;;
    ext4 | md*) mount -t ext4 -o noinit_itable "$source" "$MOUNT" ;;
    *)
        for index in "${!disks[@]}"; do
            umount "$WORK/d$index"
            mount -t ext4 -o noinit_itable "${disks[index]}" "$WORK/d$index"
        done
        mount -t raif "$RAIFTAB" "$MOUNT"
        ;;
    esac
    settle
}

seeks_and_flushes() { dmsetup status | awk '{ seeks += $5; flushes += $6 } END { print seeks, flushes }'; }

# Leaves a command's seconds in `seconds`, and tells the seeks and flushes that it has caused.
# usage: on_hard_disks WORKLOAD COMMAND...
on_hard_disks() {
    local before after
    start_profile
    read -ra before < <(seeks_and_flushes)
    timed "${@:2}"
    read -ra after < <(seeks_and_flushes)
    seconds="($took / $SLOWDOWN / 1e6)"
    echo "$1 $series: $((took / SLOWDOWN / 1000)) ms, $((after[0] - before[0])) seeks, $((after[1] - before[1])) flushes" >&2
    show_profile
}

# usage: record_time WORKLOAD COMMAND...
record_time() {
    on_hard_disks "$@"
    record "$seconds" "$1"
}

# usage: record_speed WORKLOAD MIB COMMAND...
record_speed() {
    on_hard_disks "$1" "${@:3}"
    record "$2 / $seconds" "$1"
}

# Each sample is taken on new disks, so none is needed to warm up.
each_round() { for ((round = 1; round <= repeats; round++)); do "$@"; done; }

synced() {
    "$@"
    sync
}

# usage: at_once COMMAND ARGUMENT...
at_once() {
    local argument job jobs=()
    for argument in "${@:2}"; do
        "$1" "$argument" &
        jobs+=($!)
    done
    for job in "${jobs[@]}"; do wait "$job"; done
}

# usage: write_file NAME:MIB
write_file() { dd if=/dev/zero of="$MOUNT/${1%:*}" bs=1M count="${1#*:}" conv=fsync status=none; }

read_file() { dd if="$MOUNT/$1" of=/dev/null bs=1M status=none; }
