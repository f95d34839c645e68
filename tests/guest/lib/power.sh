# shellcheck shell=bash
# Power cuts under the workload of `powercut`. Its journals lie in $KEPT, out of the cut's reach.

declare -A device_of
workers=()

# usage: start_work SEED DIRECTORY...
start_work() {
    local seed=$1 directory
    workers=()
    : >/run/steps
    for directory in "${@:2}"; do
        mkdir -p "$KEPT/${directory##*/}"
        powercut work "$directory" "$KEPT/${directory##*/}" $((seed * 100 + ${#workers[@]})) >>/run/steps &
        workers+=($!)
    done
}

assert_still_working() {
    local worker
    for worker in "${workers[@]}"; do kill -0 "$worker" || fail "the workload saw an error"; done
}

# usage: has_worked STEPS_EACH
has_worked() {
    local dots
    assert_still_working
    mapfile dots </run/steps
    ((${#dots[@]} >= $1 * ${#workers[@]}))
}

# usage: check_work DIRECTORY...
check_work() {
    local directory
    for directory; do
        powercut check "$directory" "$KEPT/${directory##*/}" >>"$KEPT/tallies" || return
    done
}

# usage: attach_with_write_cache DISK [MOUNT_OPTIONS]
# Writes go to a snapshot in memory, and to a log of what was flushed. The disk itself stays as it is.
# Flushes are slow, as on a real disk, so that a cut often finds writes that still wait for one.
attach_with_write_cache() {
    local disk=$1 number=${1#d} log=/dev/mapper/$1-log sectors
    sectors=$(sectors_of "$disk")
    [ -e /sys/module/brd ] || modprobe brd rd_nr=$((2 * ${#BRANCHES[@]} + 2)) rd_size=$((1 << 20))
    dmsetup create "$disk-cache" \
        --table "0 $sectors snapshot /dev/${device_of[$disk]} /dev/ram$((2 * number)) N 8"
    dmsetup create "$disk-log" --table "0 $sectors log-writes /dev/mapper/$disk-cache /dev/ram$((2 * number + 1))"
    set_target "$disk" delay "$log" 0 0 "$log" 0 0 "$log" 0 50
    mount -t ext4 -o "noinit_itable,${2:-}" "/dev/mapper/$disk" "/branch/$disk"
}

has_logged_the_cut() {
    local status
    status=$(dmsetup status "$1-log")
    grep -aq power-cut < <(dd if="/dev/ram$((2 * ${1#d} + 1))" skip="${status##* }" count=1 iflag=direct status=none)
}

# usage: drop_writes_from_now DISK...
# A suspended log confirms nothing, so no sync can return between the first disk's cut and the last's.
drop_writes_from_now() {
    local disk
    dmsetup suspend --nolockfs --noflush "${@/%/-log}"
    if [ ${#workers[@]} != 0 ]; then
        assert_still_working
        kill -KILL "${workers[@]}"
    fi
    for disk; do dmsetup message "$disk-log" 0 mark power-cut; done
    for disk; do
        eventually "the cut is in the log of $disk" has_logged_the_cut "$disk"
        dmsetup load "$disk-log" --table "0 $(sectors_of "$disk") linear /dev/mapper/$disk-cache 0"
        dmsetup load "$disk" --table "0 $(sectors_of "$disk") linear /dev/mapper/$disk-cache 0"
    done
    dmsetup resume --nolockfs "${@/%/-log}" "$@"
    wait 2>/dev/null
    workers=()
}

# usage: restore_power SEED DISK...
# Leaves each disk detached, with all that was flushed before the cut and a random part of the rest.
restore_power() {
    local seed=$1 disk number
    shift
    detach_disks "$@"
    for disk; do
        number=${disk#d}
        heal_disk "$disk"
        dmsetup remove "$disk-log" "$disk-cache"
        powercut replay "/dev/ram$((2 * number + 1))" "/dev/mapper/$disk" $((seed * 101 + number)) >>"$KEPT/dropped"
    done
}

# After a boot, which forgot the mount points and all in /dev/mapper.
find_disks() {
    local disk
    mkdir -p "${BRANCHES[@]/#//branch/}"
    for disk in "${BRANCHES[@]}"; do present_disk "$disk"; done
}

# Prints the sums of what was checked and dropped.
power_tallies() {
    awk '{ operations += $1; synced += $3; old += $6; new += $8 } END {
        printf "%d operations; blocks checked: %d synced, %d unsynced and old, %d unsynced and new\n",
            operations, synced, old, new }' "$KEPT/tallies"
    [ ! -e "$KEPT/dropped" ] || awk '{ n += $1 } END { print n " written blocks dropped" }' "$KEPT/dropped"
}
