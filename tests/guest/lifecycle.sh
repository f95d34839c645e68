#!/usr/bin/env bash
# Loading, mounting, unmounting and unloading, over and over and with several volumes.
# seconds: 25
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

load_anew() {
    rmmod raif
    assert_equal "the count of raif in /proc/filesystems" "$(grep -cw raif /proc/filesystems || true)" 0
    insmod "$RAIF_KO"
}

cycles() {
    local round
    new_volume 5
    for round in 1 2 3 4 5; do
        echo $round >>$VOLUME/rounds
        unmount_volume
        is_fuse || load_anew
        mount_volume
        assert_equal "the file" "$(<$VOLUME/rounds)" "$(seq $round)"
    done
}

stays_loaded_while_mounted() {
    new_volume 1
    assert_refused 'in use' rmmod raif
}

several_volumes() {
    local level disk writers=() writer
    start_afresh
    for level in 0 1 4 5; do
        for disk in "${BRANCHES[@]}"; do
            mkdir "/branch/$disk/$level"
            printf '%s\n' "raif-branch $disk" "branch /branch/$disk/$level"
        done >/etc/raiftab-$level
        rule default $level >>/etc/raiftab-$level
        RAIFTAB=/etc/raiftab-$level VOLUME=/mnt/$level mount_volume -o create
    done
    for level in 0 1 4 5; do
        sample_bytes 3M $level >/mnt/$level/file &
        writers+=($!)
    done
    for writer in "${writers[@]}"; do wait "$writer"; done

    # Each goes and comes back while the others stay.
    for level in 0 1 4 5; do
        umount /mnt/$level
        RAIFTAB=/etc/raiftab-$level VOLUME=/mnt/$level mount_volume
        assert_sample /mnt/$level/file 3M $level
        assert_layout /mnt/$level/file "default $level d1,d2,d3,d4"
        VOLUME=/mnt/$level volume_status .volume >>/tmp/ids
    done
    assert_equal "the number of volume ids" "$(sort -u /tmp/ids | wc -l)" 4
}

mounts_from_fstab() {
    new_volume 5
    echo kept >$VOLUME/file
    unmount_volume
    echo "$RAIFTAB $VOLUME $(mount_type) defaults 0 0" >/etc/fstab
    mount $VOLUME
    assert_equal "the mount" "$(findmnt --noheadings --raw --output SOURCE,FSTYPE $VOLUME)" "$RAIFTAB $(mounted_type)"
    assert_equal "the file" "$(<$VOLUME/file)" kept
}

check "five rounds of mount and umount, with insmod and rmmod for the module" cycles
on_module check "the module cannot be unloaded under a volume" stays_loaded_while_mounted
check "four volumes share the disks at once" several_volumes
check "a volume mounts from fstab" mounts_from_fstab
finish
