# shellcheck shell=bash
# What `make try` shows, with the raifctl that is built already.

# usage: tells_story [COMMAND THAT RUNS IT]...
tells_story() {
    export TMPDIR=/var/tmp/raif-try-test.$$
    install -d -m 1777 $TMPDIR
    assert_status 0 "$@" scripts/demo-on-directories "$RAIFCTL"
    # shellcheck disable=SC2154 # assert_status sets it.
    assert_contains "the demo" "$printed" 'level 5' 'files are equal' 'volume is degraded' 'not a byte is lost'
    assert_equal "what is left of its mounts" "$(grep -F $TMPDIR /proc/mounts || true)" ''
    assert_equal "what is left of its votes" "$(ls /var/lib/raif)" ''
    rmdir $TMPDIR
}

# Nobody can make a user namespace in the build root, so this goes through fusermount3.
tells_story_to_user() {
    # udev opens the device to all, but a machine may have no udev.
    if [ "$(stat -c %a /dev/fuse)" != 666 ]; then
        mknod -m 666 /mnt/fuse c 10 229
        mount --bind /mnt/fuse /dev/fuse
        covered+=(/dev/fuse)
    fi
    tells_story setpriv --reuid nobody --regid nogroup --clear-groups
}

check "make try tells its story to root, and cleans up" tells_story
check "make try tells its story to a user, and cleans up" tells_story_to_user
