#!/usr/bin/env bash
# The kernel's NFS server and Samba serve the volume.
# seconds: 35
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh
# shellcheck source=tests/guest/lib/servers.sh
. /src/tests/guest/lib/servers.sh

serve_by_nfs() {
    start_nfs_server
    export_by_nfs $VOLUME "no_root_squash,fsid=1"
}

# The client keeps its handles, while the server's volume comes back without its leading branch.
nfs_across_a_remount() {
    local file
    new_volume 5
    serve_by_nfs
    mount_nfs $VOLUME /mnt/client 3
    mkdir -p /mnt/client/one/two
    cd /mnt/client/one/two
    sample_bytes 1M >file
    touch entry-with-a-name-that-is-long-enough-to-need-several-replies-{100..199}
    exec {file}<>file
    stop_nfs_server
    remount_without d1
    serve_by_nfs
    forget_cached_data
    assert_sample <(cat <&$file) 1M
    echo more >&$file
    exec {file}>&-
    mv file ../moved
    assert_equal "the number of entries" "$(find . -name 'entry-*' | sort -u | wc -l)" 100
    assert_same_bytes $VOLUME/one/moved <(sample_bytes 1M && echo more)
    cd /
    umount /mnt/client
    stop_nfs_server
}

samba_client() {
    new_volume 5
    sample_bytes 1M >/tmp/sent
    start_smb_server $VOLUME
    smbclient --no-pass //127.0.0.1/share --command \
        'mkdir folder; put /tmp/sent folder/file; rename folder/file folder/Renamed; setmode folder/renamed +h; get folder/RENAMED /tmp/received'
    stop_smb_server
    assert_same_bytes /tmp/received /tmp/sent
    remount_volume
    assert_same_bytes $VOLUME/folder/Renamed /tmp/sent
    getfattr -n user.DOSATTRIB $VOLUME/folder/Renamed
}

in_machine check "an NFS client goes on across a remount of the server" nfs_across_a_remount
check "a Samba client stores, renames and fetches a file" samba_client
finish
