# shellcheck shell=bash
# The story that `make try` and `make demo` both tell. Whoever calls tell_story provides:
#
#   RAIFTAB, VOLUME, DISKS_DIR    paths; the branches are d1 to d4 below the last
#   TREE_ARCHIVE, LARGE_FILE      what is copied in
#   create_volume, sync_volume, kill_disk2, empty_caches, mount_again, unmount_volume

bold='' reset=''

use_bold() { bold=$'\e[1m' reset=$'\e[0m'; }

step() { printf '\n%s%s%s\n' "$bold" "$*" "$reset"; }

say() { printf '   %s\n' "$@"; }

show() {
    printf '\n   %s$ %s%s\n' "$bold" "$*" "$reset"
    "$@" | sed 's/^/   /'
}

write_story_raiftab() {
    cat >"$RAIFTAB" <<END
raif-branch disk1
    branch      "$DISKS_DIR/d1"
raif-branch disk2
    branch      "$DISKS_DIR/d2"
raif-branch disk3
    branch      "$DISKS_DIR/d3"
raif-branch disk4
    branch      "$DISKS_DIR/d4"

raif-rule source            # a whole copy on each of two disks
    raif-level  1
    branch-ids  disk1, disk2
    files       ".c", ".h", ".rs", "Makefile*"
raif-rule scratch           # striped for speed, with no redundancy
    raif-level  0
    branch-ids  disk3, disk4
    files       ".tmp"
raif-rule default           # rotating parity over all four
    raif-level  5
END
}

# usage: part_of_large_file NUMBER
part_of_large_file() { dd if="$LARGE_FILE" bs=8M skip="$1" count=1 status=none; }

# usage: tell_story WHAT_THE_DISKS_ARE WHAT_THE_TREE_IS SOURCE_FILE_IN_THE_TREE
tell_story() {
    local file files
    step "1. Four $1, and a raiftab with three rules"
    write_story_raiftab
    show cat "$RAIFTAB"
    mkdir -p "$VOLUME"
    create_volume

    files=$(tar --list --file "$TREE_ARCHIVE" | grep -vc '/$')
    step "2. Copy in $files files of $2, a $(($(stat -c %s "$LARGE_FILE") >> 20)) MiB file and a scratch file"
    mkdir "$VOLUME/tree"
    tar --extract --blocking-factor 512 --directory "$VOLUME/tree" --file "$TREE_ARCHIVE"
    cp "$LARGE_FILE" "$VOLUME/large"
    part_of_large_file 1 >"$VOLUME/build.tmp"
    sync_volume
    show df -h "$VOLUME"

    step "3. Each file has its own RAID level"
    for file in "tree/$3" build.tmp large; do show raifctl where "$VOLUME/$file"; done

    step "4. Kill disk2 under the mounted volume"
    say "It holds a copy of the source and a quarter of everything under parity." \
        "The scratch file is not on it: at level 0, losing disk3 or disk4 would lose that file."
    kill_disk2

    step "5. Empty the caches, and compare every byte with the original"
    empty_caches
    tar --compare --blocking-factor 512 --directory "$VOLUME/tree" --file "$TREE_ARCHIVE"
    [ "$(find "$VOLUME/tree" ! -type d | wc -l)" = "$files" ]
    cmp "$VOLUME/large" "$LARGE_FILE"
    part_of_large_file 1 | cmp "$VOLUME/build.tmp"
    say "All $((files + 2)) files are equal."

    step "6. The volume still takes writes, and says what happened"
    part_of_large_file 2 >"$VOLUME/written-later"
    sync "$VOLUME/written-later"
    # Status 1 means degraded.
    if show raifctl status "$VOLUME"; then false; else [ $? = 1 ]; fi
    mount_again
    part_of_large_file 2 | cmp "$VOLUME/written-later"
    unmount_volume

    step "One disk of four is dead, and not a byte is lost."
}
