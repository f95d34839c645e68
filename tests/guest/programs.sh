#!/usr/bin/env bash
# Real programs that are hard on a file system, and file systems stacked on the volume.
# seconds: 50
# ci: module fuse
# machine: --cpus 2

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh

git_repository() {
    export GIT_{AUTHOR,COMMITTER}_{NAME=tester,EMAIL=tester@localhost}
    cp -r /usr/include/linux/netfilter_ipv4 origin
    git -C origin init -q
    git -C origin add .
    git -C origin commit -qm first
    git clone -q --no-local origin clone
    sample_bytes 300000 >clone/added
    git -C clone add added
    git -C clone commit -qm second
    git -C clone gc -q --prune=now
    from_outside remount_volume
    git -C clone fsck --full --strict
    assert_equal "the history" "$(git -C clone log --format=%s | xargs)" 'second first'
    # This compares the inode numbers and times in the index, and no contents.
    git -C clone diff-files --exit-code
}

sqlite_with_two_writers() {
    local writer writers=()
    assert_equal "the journal mode" "$(sqlite3 db 'pragma journal_mode=wal; create table t(writer, n, data)')" wal
    for writer in 1 2; do
        printf "insert into t values($writer, %d, randomblob(5000));\n" {1..40} |
            sqlite3 -bail -cmd '.timeout 120000' -cmd 'pragma wal_autocheckpoint=20' -cmd 'pragma mmap_size=1000000' db &
        writers+=($!)
    done
    for writer in "${writers[@]}"; do wait "$writer"; done
    from_outside remount_volume
    assert_equal "the check" "$(sqlite3 db 'pragma integrity_check')" ok
    assert_equal "the rows" "$(sqlite3 db 'select count(*), sum(n), sum(length(data)) from t')" '80|1640|400000'
}

rsync_twice() {
    make_varied_tree /tmp/tree
    rsync -aHAXS --modify-window -1 /tmp/tree/ copy/
    from_outside remount_volume
    assert_equal "what the second run copies" "$(rsync -aHAXS --itemize-changes /tmp/tree/ copy/)" ''
    assert_same_tree copy /tmp/tree
}

compile_and_run() {
    echo 'int puts(const char *); int main(void) { puts("built here"); }' >main.c
    TMPDIR=. gcc -o main main.c
    assert_equal "the output" "$(./main)" 'built here'
    from_outside remount_volume
    assert_equal "the output after a remount" "$(./main)" 'built here'
}

loop_mounted_image() {
    truncate --size 32M image
    mkfs.ext4 -q image
    mount --mkdir -o loop image /mnt/image
    sample_bytes 2M >/mnt/image/file
    umount /mnt/image
    from_outside remount_volume
    e2fsck -fn image
    mount -o loop,ro image /mnt/image
    assert_sample /mnt/image/file 2M
    umount /mnt/image
}

mount_overlay() {
    mount --mkdir -t overlay -o lowerdir=lower,upperdir=upper,workdir=work,index=on,redirect_dir=on overlay /mnt/merged
}

overlay_layers() {
    mkdir -p lower/{moved,emptied} upper work
    echo old | tee lower/{changed,deleted,moved/file,emptied/file} >/dev/null
    mount_overlay
    echo new >>/mnt/merged/changed
    rm -r /mnt/merged/{deleted,emptied}
    mkdir /mnt/merged/emptied
    mv /mnt/merged/{moved,renamed}
    umount /mnt/merged
    from_outside remount_volume
    mount_overlay
    assert_equal "the merged tree" "$(find /mnt/merged -mindepth 1 -printf '%P\n' | sort | xargs)" \
        'changed emptied renamed renamed/file'
    assert_equal "the changed file and its original" "$(cat /mnt/merged/changed lower/changed | xargs)" 'old new old'
    umount /mnt/merged
    # overlayfs only warns when its upper layer lacks a feature.
    assert_equal "the warnings of overlayfs" "$(dmesg | grep 'overlayfs:.*\(not support\|falling back\|missing\)' || true)" ''
}

check_in_directory "git clone, gc and fsck" git_repository
check_in_directory "SQLite in WAL mode with two writers" sqlite_with_two_writers
check_in_directory "rsync copies nothing the second time" rsync_twice
check_in_directory "compile and run a program" compile_and_run
check_in_directory "a loop-mounted image" loop_mounted_image
in_machine check_in_directory "the lower and upper layers of overlayfs" overlay_layers
finish
