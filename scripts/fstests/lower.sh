# shellcheck shell=dash
# xfstests wants a block device as the source. Here one holds ext4 with four branches, so that the
# tests which cut the power or fail the disk work on RAIF too.

# shellcheck source=/dev/null # The guest script writes it.
. /etc/raif-xfstests
: "${device:?}"
lower=/branch/${device##*/}

# While the raiftab is there, umount.raif leaves the device alone.
mount_lower() {
    mkdir -p "$lower"
    trap 'rm -f "$lower.raiftab" "$lower.device"' EXIT
    {
        for branch in d1 d2 d3 d4; do printf 'raif-branch %s\nbranch %s\n' $branch "$lower/$branch"; done
        printf 'raif-rule default\nraif-level %s\n' "${level:?}"
    } >"$lower.raiftab"
    [ ! -e "$lower/lost+found" ] || return 0
    # Under a name of its own, or xfstests would find its device mounted twice.
    cp -aL "$device" "$lower.device"
    mount -i -t ext4 -o noinit_itable "$lower.device" "$lower"
}

release_lower() { grep -q "^$device [^ ]* ${type:?} " /proc/mounts || umount -l "$lower"; }
