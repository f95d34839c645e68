#!/usr/bin/env bash
# One tree moves through branches of every type: each alone, then all mixed and each one lost.
# seconds: 80
# ci: module
# needs-machine: exFAT, dm-crypt, NFS and SMB
# machine: --disks 7 --size 512M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh
# shellcheck source=tests/guest/lib/servers.sh
. /src/tests/guest/lib/servers.sh

types=(ext4 xfs btrfs tmpfs exfat encrypted nfs smb)
read -ra disks <<<"$DISKS"

# Leaves a new file system of that type at /branch/TYPE.
make_branch() {
    local branch=/branch/$1
    mkdir -p "$branch"
    case $1 in
    ext4) mkfs.ext4 -q "${disks[0]}" && mount "${disks[0]}" "$branch" ;;
    xfs) mkfs.xfs -q "${disks[1]}" && mount "${disks[1]}" "$branch" ;;
    btrfs) mkfs.btrfs -q "${disks[2]}" && mount "${disks[2]}" "$branch" ;;
    tmpfs) mount -t tmpfs tmpfs "$branch" ;;
    exfat) mkfs.exfat "${disks[3]}" && mount -t exfat "${disks[3]}" "$branch" ;;
    encrypted)
        cryptsetup open --type plain --cipher aes-xts-plain64 --key-size 256 --key-file /dev/urandom "${disks[4]}" secret
        mkfs.ext4 -q -E lazy_journal_init=1 /dev/mapper/secret && mount /dev/mapper/secret "$branch"
        ;;
    nfs)
        mkfs.ext4 -q "${disks[5]}" && mount --mkdir "${disks[5]}" /srv/nfs
        # Root is squashed, as on most servers.
        chown nobody /srv/nfs
        start_nfs_server
        export_by_nfs /srv/nfs root_squash,fsid=0
        mount_nfs / "$branch" 4.2
        ;;
    smb)
        mkfs.ext4 -q "${disks[6]}" && mount --mkdir "${disks[6]}" /srv/smb
        start_smb_server /srv/smb
        mount_smb "$branch"
        ;;
    esac
    mountpoint "$branch"
}

# The tree comes from the last volume that took it, and so has been through all before.
take_over_tree() {
    [ -e /tmp/tree ] || { make_varied_tree /tmp/tree && ln -s tree /tmp/latest; }
    # By default rsync leaves a time alone that is within a second of the right one.
    rsync -aHAXS --modify-window -1 /tmp/latest/ "$VOLUME/tree/"
    ln -sfn "$VOLUME/tree" /tmp/latest
}

alone() {
    local RAIFTAB=/etc/raiftab.$1 VOLUME=/mnt/$1 part
    make_branch "$1"
    for part in a b c; do
        mkdir "/branch/$1/$part"
        printf 'raif-branch %s\nbranch /branch/%s/%s\n' $part "$1" $part
    done >"$RAIFTAB"
    rule default 5 'stripe-unit 16K' >>"$RAIFTAB"
    mount_volume -o create
    take_over_tree
    fsx -f /src/tests/guest/fsx.toml -N 40 -S 1 -P /tmp "$VOLUME/exercised"
    cp "$VOLUME/exercised" /tmp/exercised
    assert_health healthy
    unmount_volume
    mv "/branch/$1/a" "/branch/$1/away"
    mount_volume
    assert_same_tree "$VOLUME/tree" /tmp/tree
    assert_same_bytes "$VOLUME/exercised" /tmp/exercised
}

mixed() {
    local type
    for type in "${types[@]}"; do
        mkdir "/branch/$type/mixed"
        printf 'raif-branch %s\nbranch /branch/%s/mixed\n' "$type" "$type"
    done >$RAIFTAB
    rule default 5 'stripe-unit 16K' >>$RAIFTAB
    mount_volume -o create
    take_over_tree
    sync --file-system $VOLUME
    assert_health healthy
    # Mounted as here, these two ignore chmod.
    assert_equal "the branches that are said to be open" \
        "$(kernel_log | sed -n "s/.*branch '\(.*\)' has mode 0755, so other users.*/\1/p" | xargs)" 'exfat smb'
    assert_layout $VOLUME/tree/large 'default 5 btrfs,encrypted,exfat,ext4,nfs,smb,tmpfs,xfs'
    unmount_all_volumes
    forget_cached_data
}

# An empty directory covers the branch, as when its mount has failed.
mixed_without() {
    lost=$1
    mount -t tmpfs tmpfs "/branch/$lost"
    trap 'unmount_all_volumes; umount "/branch/$lost"' EXIT
    mount_volume -o ro
    assert_equal "the state of $1" "$(branch_status "$1" state)" absent
    assert_same_tree $VOLUME/tree /tmp/tree
}

# usage: new_bare_volume TYPE [DIRECTORY]
new_bare_volume() {
    local branch=/branch/$1/${2:-bare}
    mkdir "$branch"
    { printf 'raif-branch bare\nbranch %s\n' "$branch" && rule default 0; } >$RAIFTAB
    mount_volume -o create
}

# More pieces are written than stay open, and the client gives a closed file's handle up after a second.
smb_keeps_what_was_closed_unsynced() {
    new_bare_volume smb
    python3 -S -c 'import os
for number in range(150):
    file = os.open(f"'$VOLUME'/{number}", os.O_WRONLY | os.O_CREAT)
    os.write(file, b"%d\n" % number)
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)'
    sleep 2
    unmount_volume
    forget_cached_data
    mount_volume -o ro
    assert_same_lines "the files" "$(cat $VOLUME/{0..149})" "$(seq 0 149)"
    unmount_volume
}

# The client says that a file has one link, if all it knows of it is from a listing.
smb_view_follows_a_rename() {
    new_bare_volume smb renamed
    mkdir -p $VOLUME/old/album
    echo text | tee $VOLUME/old/{one,album/two} >/dev/null
    unmount_volume
    sleep 2
    forget_cached_data
    mount_volume
    mv $VOLUME/old $VOLUME/new
    unmount_volume
    assert_equal "the files in the view" \
        "$(cd /srv/smb/renamed && find ./* -type f | sort | xargs)" './new/album/two ./new/one'
}

nfs_turns_read_only() {
    new_bare_volume nfs
    sample_bytes 100K >$VOLUME/file
    unmount_volume
    mount_volume
    export_by_nfs /srv/nfs root_squash,fsid=0,ro
    exportfs -f
    forget_cached_data
    assert_sample $VOLUME/file 100K
}

for type in "${types[@]}"; do check "$type alone, then with a branch lost" alone "$type"; done
check "all types in one volume" mixed
for type in "${types[@]}"; do check "all types, with $type lost" mixed_without "$type"; done
check "smb: pieces that are closed before a sync are whole" smb_keeps_what_was_closed_unsynced
check "smb: the view follows a rename" smb_view_follows_a_rename
check "nfs: a server that turns read-only is still read" nfs_turns_read_only
finish
