# shellcheck shell=bash
# The machine's disks as d1, d2 and so on: ext4 at /branch/dN, on a device /dev/mapper/dN that
# can fail, slow down, hang and come back.

declare -A device_of
BRANCHES=()
for device in ${DISKS?}; do
    BRANCHES+=("d$((${#BRANCHES[@]} + 1))")
    device_of[${BRANCHES[-1]}]=${device#/dev/}
done

sectors_of() { echo "$(<"/sys/block/${device_of[$1]}/size")"; }

if [ -n "${NATIVE:-}" ]; then
    # shellcheck source=tests/guest/lib/loops.sh
    . /src/tests/guest/lib/loops.sh
else
    # shellcheck source=tests/guest/lib/mapper.sh
    . /src/tests/guest/lib/mapper.sh
fi

# usage: attach_disk DISK [MOUNT_POINT]
# Without noinit_itable, ext4 would write on its own and spoil the counts of written sectors.
attach_disk() { mount -t ext4 -o noinit_itable "/dev/mapper/$1" "${2:-/branch/$1}"; }

# Leaves the bare mount points behind.
detach_disks() { umount "${@/#//branch/}"; }

attached_disks() {
    local source target
    while read -r source target _; do
        [[ $source != /dev/mapper/* || $target != /branch/* ]] || echo "${target#/branch/}"
    done </proc/mounts
}

# Empties the caches of the attached disks.
reattach_disks() {
    local disks disk
    mapfile -t disks < <(attached_disks)
    detach_disks "${disks[@]}"
    for disk in "${disks[@]}"; do attach_disk "$disk"; done
}

# Gives every disk a new file system, whatever state it was in.
blank_disks() {
    local disks disk
    mapfile -t disks < <(attached_disks)
    [ ${#disks[@]} = 0 ] || detach_disks "${disks[@]}"
    rm -rf /branch
    mkdir -p "${BRANCHES[@]/#//branch/}"
    for disk in "${BRANCHES[@]}"; do
        [ -e "/dev/mapper/$disk" ] || present_disk "$disk"
        [ ! -e "/run/altered-$disk" ] || heal_disk "$disk"
        mkfs.ext4 -qF -E lazy_itable_init=1,lazy_journal_init=1 "/dev/mapper/$disk"
        attach_disk "$disk"
    done
}

# usage: sum_statistic FIELD DISK...
sum_statistic() {
    local disk fields sum=0
    for disk in "${@:2}"; do
        read -ra fields <"/sys/block/${device_of[$disk]}/stat"
        sum=$((sum + fields[$1]))
    done
    echo $sum
}

sectors_read() { sum_statistic 2 "$@"; }

sectors_written() { sum_statistic 6 "$@"; }

# Any change to a file or directory on a branch, or on a bare mount point, changes this.
branch_contents() { find /branch -printf '%p %i %s %C@\n'; }
