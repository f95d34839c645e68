#!/usr/bin/env bash
# A user without privileges gets no more from the volume than from ext4.
# seconds: 20
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh

set_up() {
    new_volume_from < <(branches "${BRANCHES[@]}" && rule stripe 0 'files .0' && rule mirror 1 'files .1' && rule default 5)
    chmod 1777 $VOLUME
    mkdir -m 700 $VOLUME/private
    echo confidential | tee $VOLUME/private/hidden-name.{0,1,5} $VOLUME/{closed,denied,open}.1 >/dev/null
    chmod 600 $VOLUME/closed.1
    setfacl -m u:1000:- $VOLUME/denied.1
    setfattr -n user.note -v confidential $VOLUME/closed.1
    setfattr -n trusted.note -v confidential $VOLUME/open.1
    remount_volume
}

# usage: assert_denied PART COMMAND [ARGUMENT]...
assert_denied() { assert_refused "$1" as_user "${@:2}" </dev/null; }

permissions_hold() {
    cd $VOLUME
    assert_equal "the open file" "$(as_user cat open.1)" confidential
    for file in closed.1 denied.1 private/hidden-name.1 private/missing; do
        assert_denied 'Permission denied' cat $file
    done
    assert_denied 'Permission denied' ls private
    assert_denied 'Permission denied' tee --append open.1
    assert_denied 'Permission denied' getfattr -n user.note closed.1
    assert_denied 'not permitted' rm -f open.1
    assert_denied 'not permitted' chmod 666 open.1
    assert_denied 'not permitted' mknod device c 1 3
}

# The branches are written with the mounter's credentials, which must not rub off.
own_files_are_ordinary() {
    cd $VOLUME
    as_user sh -c 'echo mine >mine.1 && sync mine.1'
    assert_equal "the owner" "$(stat -c %u:%g mine.1)" 1000:1000
    assert_denied 'not permitted' chown 0 mine.1
    assert_denied 'not permitted' chattr +i mine.1
    assert_denied 'not permitted' setfattr -n trusted.note -v 1 mine.1
    assert_denied 'not permitted' setfattr -n security.note -v 1 mine.1
}

branches_are_closed() {
    sync
    assert_contains "what root finds on the branches" "$(find /branch)" hidden-name.1
    assert_equal "what the user finds there" "$(as_user find /branch -mindepth 2 2>/dev/null || true)" ''
    assert_denied 'Permission denied' cat /branch/d1/closed.1
    assert_denied 'Permission denied' cat /branch/d1/.raif/label
}

own_directory_is_out_of_reach() {
    cd $VOLUME
    as_user touch decoy
    assert_denied 'No such file' ls .raif
    assert_denied .raif mkdir .raif
    assert_denied .raif ln -s private .raif
    assert_denied .raif ln decoy .raif
    assert_denied .raif mv decoy .raif
    assert_absent .raif
    as_user mkdir -p below/.raif
}

own_attributes_are_out_of_reach() {
    cd $VOLUME
    assert_equal "the attributes that the user sees" "$(as_user getfattr -m - open.1)" ''
    as_user sh -c 'echo mine >marked.1 && sync marked.1 && setfattr -n user.raif -v forged marked.1'
    sync
    [[ $(getfattr -R -d -m - --absolute-names /branch) != *forged* ]] || fail "the user's attribute reached a piece"
    from_outside remount_volume
    assert_equal "the file" "$(<marked.1) $(getfattr --only-values -n user.raif marked.1)" 'mine forged'
}

old_bytes_stay_hidden() {
    cd $VOLUME
    sample_bytes 2M >private/deleted
    sync
    rm private/deleted
    sync
    as_user xfs_io -f -c 'falloc 0 1m' -c 'pwrite -q -S 0 5000 1' -c fsync -c 'truncate 2m' fresh
    from_outside remount_without d2
    assert_same_bytes fresh <(head -c 2M /dev/zero)
}

# With d2 gone, the private files are among those at risk.
raifctl_tells_no_secrets() {
    assert_denied 'Permission denied' raifctl where $VOLUME/private/hidden-name.1
    local report
    report=$(as_user raifctl status --json $VOLUME 2>&1 || true)
    assert_contains "the status" "$report" '"health"'
    [[ $report != *hidden-name* ]] || fail "the status names a private file: $report"
}

mounts_are_for_root() {
    assert_denied 'not permitted' fsfreeze --freeze $VOLUME
    unmount_volume
    assert_denied 'permission denied' unshare --map-root-user --mount mount -t "$(mount_type)" $RAIFTAB $VOLUME
}

run_case set-up set_up
check "modes, ACLs and the sticky bit hold" permissions_hold
check "a user's files get none of the mounter's rights" own_files_are_ordinary
check "the branches are closed" branches_are_closed
check ".raif cannot be reached or made" own_directory_is_out_of_reach
check "RAIF's attributes cannot be seen or set" own_attributes_are_out_of_reach
check "a new file shows no deleted bytes" old_bytes_stay_hidden
check "raifctl names no private file" raifctl_tells_no_secrets
check "only root can mount or freeze" mounts_are_for_root
finish
