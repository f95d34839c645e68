#!/usr/bin/env bash
# A real tree and a large file come back equal at each level, also with any one branch gone.
# seconds: 160
# ci: fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

survives_remount() {
    new_volume "$1"
    copy_samples $VOLUME
    remount_volume
    assert_layout $VOLUME/large "default $1 d1,d2,d3,d4"
    assert_health healthy
    assert_samples $VOLUME
}

# The next case takes another disk away, so this one must be back in service first.
bring_back() {
    unmount_volume
    attach_disk "$1"
    mount_volume
    wait_until_healthy
}

survives_loss_of() {
    remount_without "$1"
    assert_equal "the state of $1" "$(branch_status "$1" state)" absent
    assert_samples $VOLUME
    bring_back "$1"
}

for level in 0 1 4 5; do
    [ $level = 5 ] && run=check || run=check_if_full
    $run "level $level: equal after a remount" survives_remount $level
    [ $level != 0 ] || continue
    for disk in "${BRANCHES[@]}"; do
        $run "level $level: equal with $disk gone" survives_loss_of "$disk"
    done
done
finish
