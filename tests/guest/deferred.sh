#!/usr/bin/env bash
# The views and the frees keep up with deep trees, storms of renames, slow disks and bad inodes.
# seconds: 50
# ci: fuse
# machine: --disks 2 --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

names_in() { find "$1" -mindepth 1 -name .raif -prune -o -name lost+found -prune -o -printf '%y %P\n' | sort; }

assert_exact_views() {
    local disk
    for disk in "${BRANCHES[@]}"; do
        assert_same_lines "the view of $disk" "$(names_in "/branch/$disk")" "$(names_in $VOLUME)"
        assert_equal "the pieces on $disk that are not shown" "$(find "/branch/$disk/.raif/pieces" -type f -links 1)" ''
    done
}

assert_none_set_aside() {
    assert_health healthy
    [[ $(kernel_log) != *'it rejoins by itself'* ]] || fail "a branch was set aside"
}

# usage: fill DIRECTORY FILES
fill() {
    local number
    mkdir -p "$1"
    for ((number = 0; number < $2; number++)); do echo $number >"$1/$number"; done
}

# usage: at_bottom TOP DEPTH make|read
# Goes down a chain of directories with the longest names, whose path no call would take.
at_bottom() {
    python3 -I -S - "$@" <<'END'
import os, sys
top, depth, action = sys.argv[1:]
os.chdir(top)
for _ in range(int(depth)):
    if action == "make":
        os.mkdir("n" * 255)
    os.chdir("n" * 255)
if action == "make":
    with open("file", "w") as file:
        file.write("deep")
else:
    print(open("file").read())
END
}

# Only changes in this count. Natively the machine's own figure would follow other programs.
available_kilobytes() {
    if is_fuse; then
        echo $((-$(server_figure "$server" VmRSS)))
    else
        sed -n 's/^MemAvailable: *\([0-9]*\) kB/\1/p' /proc/meminfo
    fi
}

# Syncs, and prints the most kilobytes that this was seen to take.
watched_sync() {
    local first least now server
    ! is_fuse || server=$(server_of_volume)
    first=$(available_kilobytes) least=$first
    sync &
    while kill -0 $! 2>/dev/null; do
        now=$(available_kilobytes) least=$((now < least ? now : least))
        sleep 0.2
    done
    wait $!
    echo $((first - least))
}

# usage: deep_chain DEPTH
deep_chain() {
    new_volume 1
    mkdir $VOLUME/old
    at_bottom $VOLUME/old "$1" make
    assert_at_most "the memory for showing the chain" "$(watched_sync)" $((16384 + 16 * $1))
    mv $VOLUME/{old,new}
    assert_at_most "the memory for renaming it" "$(watched_sync)" $((16384 + 16 * $1))
    assert_equal "the file in the view" "$(at_bottom /branch/d2/new "$1" read)" deep
    assert_absent /branch/d2/old
    rm -r $VOLUME/new
    sync
    assert_exact_views
    assert_none_set_aside
}

storm_of_renames() {
    local before
    new_volume 1
    fill $VOLUME/0 50
    sync
    before=$(sectors_written d1)
    python3 -S -c 'import os, sys
os.chdir(sys.argv[1])
for step in range(3000): os.rename(str(step), str(step + 1))' $VOLUME
    sync
    # The deferred operations of each rename, or its 50 new links, would take more than this.
    assert_at_most "the sectors written to d1" $(($(sectors_written d1) - before)) 3000
    assert_exact_views
    assert_none_set_aside
}

# Each change to a directory waits for the disk, so that the batch outlasts several time-outs.
slow_batch() {
    new_volume 1
    fill $VOLUME/old 120
    unmount_volume
    detach_disks d2
    mount -t ext4 -o noinit_itable,dirsync /dev/mapper/d2 /branch/d2
    mount_volume -o timeout=1
    delay_disk d2 20
    mv $VOLUME/{old,new}
    sync
    heal_disk d2
    assert_exact_views
    assert_none_set_aside
}

# usage: bad_inode PICKER, which prints a path on d1
bad_inode() {
    local inode errors
    new_volume 1
    fill $VOLUME/old/a 5
    fill $VOLUME/old/b 5
    # Each mount has directories of pieces of its own.
    remount_volume
    fill $VOLUME/doomed 5
    sync
    local doomed
    doomed=$(piece_of $VOLUME/doomed/0 d1)
    inode=$(stat -c %i "$("$1")")
    unmount_volume
    detach_disks d1
    debugfs -w -R "clri <$inode>" /dev/mapper/d1
    attach_disk d1
    mount_volume

    mv $VOLUME/{old,new}
    rm -r $VOLUME/new/a/0 $VOLUME/doomed
    fill $VOLUME/later 1
    sync
    assert_equal "a later file in the view" "$(</branch/d1/later/0)" 0
    assert_absent "$doomed"
    assert_absent /branch/d1/doomed
    assert_contains "the kernel log" "$(kernel_log)" "branch 'd1' cannot" "check its file system"
    errors=$(branch_status d1 errors)
    assert_at_least "the errors of d1" "$errors" 1
    assert_none_set_aside
    unmount_volume
}

a_piece() { piece_of $VOLUME/old/a/0 d1; }
a_shelf() { dirname "$(a_piece)"; }
a_directory() { echo /branch/d1/old/a; }

check "a chain of 600 directories takes little memory" deep_chain 600
check_if_full "a chain of 10,000 directories takes little memory" deep_chain 10000
check "3,000 renames of a directory cost the disks little" storm_of_renames
check_if_full "a long batch on a slow disk does not run into the time-out" slow_batch
check "a bad directory of the view holds up nothing else" bad_inode a_directory
check_if_full "a bad piece holds up nothing else" bad_inode a_piece
check_if_full "a bad directory of pieces holds up nothing else" bad_inode a_shelf
finish
