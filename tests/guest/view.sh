#!/usr/bin/env bash
# Without a mount, a mirrored file is a plain file at its own path on each of its branches.
# seconds: 20
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

new_mirror() {
    new_volume 1 'branch-ids d2,d4'
    mkdir -p $VOLUME/photos/2024
    sample_bytes 1000001 >$VOLUME/photos/2024/a.jpg
    echo note >$VOLUME/note
}

# usage: assert_view DISK [PATH]...
assert_view() {
    assert_same_lines "the list of files on $1" \
        "$(find "/branch/$1" -name .raif -prune -o -type f -printf '%P\n' | sort)" "$(printf '%s\n' "${@:2}")"
}

plain_after_unmount() {
    local disk
    new_mirror
    unmount_volume
    for disk in d2 d4; do
        assert_view $disk note photos/2024/a.jpg
        assert_sample /branch/$disk/photos/2024/a.jpg 1000001
        assert_equal "the note on $disk" "$(</branch/$disk/note)" note
    done
    assert_view d1
    assert_view d3
}

# usage: follows_changes COMMAND, which must bring the view up to date
follows_changes() {
    local disk
    new_mirror
    remount_volume
    sample_bytes 5000 1 >$VOLUME/photos/2024/a.jpg
    mv $VOLUME/photos $VOLUME/pictures
    mv $VOLUME/pictures/2024/{a,b}.jpg
    ln $VOLUME/pictures/2024/b.jpg $VOLUME/linked.jpg
    rm $VOLUME/note
    "$1"
    for disk in d2 d4; do
        assert_view $disk linked.jpg pictures/2024/b.jpg
        assert_sample /branch/$disk/pictures/2024/b.jpg 5000 1
        assert_sample /branch/$disk/linked.jpg 5000 1
        assert_absent /branch/$disk/photos
    done
}

# usage: assert_directories DISK [PATH]...
assert_directories() {
    assert_same_lines "the directories on $1" \
        "$(find "/branch/$1" -mindepth 1 \( -name .raif -o -name lost+found \) -prune -o -type d -printf '%P\n' | sort)" "$(printf '%s\n' "${@:2}")"
}

follows_moved_directory() {
    local disk before
    new_mirror
    mkdir -p $VOLUME/archive/old
    echo index >$VOLUME/archive/old/index
    echo index >$VOLUME/photos/index
    sync
    before=$(stat --format %i /branch/d{2,4}/photos/2024)
    mv $VOLUME/photos/2024 $VOLUME/archive/old/
    sync
    for disk in d2 d4; do
        assert_view $disk archive/old/2024/a.jpg archive/old/index note photos/index
        assert_directories $disk archive archive/old archive/old/2024 photos
    done
    assert_equal "the directories' inodes" "$(stat --format %i /branch/d{2,4}/archive/old/2024)" "$before"
}

check "a mirrored file is a plain file on its members alone" plain_after_unmount
check "the view has followed changes after an unmount" follows_changes unmount_volume
check "the view has followed changes after a sync" follows_changes sync
check "a directory that moves to another parent is renamed on the branches" follows_moved_directory
finish
