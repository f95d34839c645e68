#!/usr/bin/env bash
# A user without root mounts a volume on own directories, and runs every command on it.
# seconds: 40
# only: fuse
# machine: --disks 5 --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh
# shellcheck source=tests/guest/lib/user.sh
. /src/tests/guest/lib/user.sh

write_raiftab() { { own_branches "$@" && rule mirror 1 'files .c' 'width 2' && rule default 5; } >"$RAIFTAB"; }

assert_files_in() {
    assert_sample "$1/films/heat" 2M
    assert_sample "$1/main.c" 70001 1
}

first_steps() {
    raifctl init --output "$RAIFTAB" /branch/d{1,2,3}/own
    raifctl lint "$RAIFTAB"
    write_raiftab d1 d2 d3
    assert_contains "the rule" "$(raifctl explain "$RAIFTAB" main.c)" 'gets rule mirror'
    mkdir /branch/d1/own/films
    sample_bytes 2M >/branch/d1/own/films/heat
    raifctl adopt "$RAIFTAB"
    assert_equal "the user's votes" "$(find ~/.local/state/raif -type f | wc -l)" 1
    mount_own_volume
    sample_bytes 70001 1 >"$VOLUME/main.c"
    raifctl apply "$VOLUME"
    assert_layout "$VOLUME/films/heat" 'default 5 d1,d2,d3'
    assert_files_in "$VOLUME"
    assert_equal "the owners" "$(stat -c %U "$VOLUME"/{,main.c,films/heat} | sort -u)" "$USER"
    assert_equal "what others own on the branches" "$(find /branch/d?/own ! -user "$USER")" ''
}

commands_that_look() {
    assert_health healthy
    assert_same_bytes <(raifctl raiftab "$VOLUME") "$RAIFTAB"
    assert_contains "the metrics" "$(raifctl status --prometheus "$VOLUME")" '# TYPE raif_health gauge'
    assert_contains "the screen" "$(raifctl top --count 1 "$VOLUME")" healthy d3
    assert_contains "the events" "$(raifctl events "$VOLUME")" apply
    assert_equal "the files" "$(raifctl usage --json "$VOLUME" | jq '[.rules[].files] | add')" 2
    assert_contains "the rule" "$(raifctl explain "$VOLUME" "$VOLUME/main.c")" 'gets rule mirror'
    assert_equal "the health for monitors" "$(<"$XDG_RUNTIME_DIR/raif/$(volume_status .volume)/health")" healthy
}

job_state() { volume_status ".jobs[] | select(.name == \"$1\") | .state"; }

commands_for_jobs() {
    scribble "$(piece_of "$VOLUME/films/heat" d2)" 0
    raifctl pause "$VOLUME" scrub
    raifctl limit "$VOLUME" 64K scrub
    raifctl scrub --no-wait "$VOLUME"
    assert_equal "the state of the scrub" "$(job_state scrub)" paused
    raifctl cancel "$VOLUME" scrub
    raifctl resume "$VOLUME"
    raifctl limit "$VOLUME" off
    raifctl scrub "$VOLUME"
    assert_equal "the repairs of d2" "$(branch_status d2 repairs)" 1
    raifctl events --acknowledge "$VOLUME"
    raifctl set "$VOLUME/films/heat" mirror
    raifctl wait "$VOLUME"
    assert_equal "the level" "$(file_layout "$VOLUME/films/heat" .level)" 1
    assert_equal "an upgrade of a new volume" "$(raifctl upgrade --json "$VOLUME" | jq .upgraded)" false
    echo stray >/branch/d2/own/stray
    raifctl import "$VOLUME"
    assert_equal "the imported file" "$(<"$VOLUME/stray")" stray
}

commands_for_disks() {
    write_raiftab d1 d2 d3 d4
    raifctl reload "$VOLUME"
    raifctl rebalance "$VOLUME"
    raifctl drain "$VOLUME" d1
    write_raiftab d2 d3 d4
    raifctl reload "$VOLUME"
    raifctl replace "$VOLUME" d2 /branch/d5/own
    sed -i s,/branch/d2/,/branch/d5/, "$RAIFTAB"
    raifctl reload "$VOLUME"
    raifctl offer "$VOLUME" /branch/d2/own
    assert_equal "the paths" "$(volume_status '[.branches[].path] | sort | join(" ")')" "$(echo /branch/d{3,4,5}/own)"
    assert_health healthy
    assert_files_in "$VOLUME"
}

offline_commands() {
    assert_refused 'unmount it first' raifctl fsck "$RAIFTAB"
    raifctl unmount "$VOLUME"
    raifctl fsck "$RAIFTAB"
    mv /branch/d3/own/.raif{,-away}
    raifctl extract "$RAIFTAB" ~/extracted
    assert_files_in ~/extracted
    mount_own_volume
    assert_health degraded
    assert_files_in "$VOLUME"
    raifctl unmount "$VOLUME"
}

pair_mounts_with_the_users_vote() {
    mkdir -p ~/.local/state/raif
    new_own_volume 1 d1 d2
    sample_bytes 1M >"$VOLUME/file"
    raifctl unmount "$VOLUME"
    mv /branch/d1/own/.raif{,-away}
    mount_own_volume
    assert_sample "$VOLUME/file" 1M
    echo more | dd of="$VOLUME/other" conv=fsync status=none
    raifctl unmount "$VOLUME"
}

in_own_namespace() {
    { own_branches d1 d2 d3 && rule default 5; } >"$RAIFTAB"
    # shellcheck disable=SC2016 # The inner shell expands them.
    sample_bytes 1M | unshare --map-root-user --mount sh -ec '
        raifctl mount "$1" "$2" -o create
        cat >"$2/file"
        raifctl scrub "$2"
        raifctl unmount "$2"
        raifctl extract "$1" ~/from-namespace' sh "$RAIFTAB" "$VOLUME"
    assert_sample ~/from-namespace/file 1M
}

others_stay_out() {
    prepare_owner
    chmod 755 /home/$OWNER
    as_owner new_own_volume 5 d1 d2 d3
    assert_refused 'Permission denied' as_user ls /home/$OWNER/volume
    assert_refused '' as_user raifctl pause /home/$OWNER/volume
    assert_refused '' as_user raifctl unmount /home/$OWNER/volume
    as_owner assert_health healthy
    assert_equal "the paused jobs" "$(as_owner volume_status '[.jobs[] | select(.state == "paused")] | length')" 0
    as_owner raifctl unmount /home/$OWNER/volume
}

links_are_not_followed() {
    { own_branches d1 d2 && rule default 1; } >"$RAIFTAB"
    mount_own_volume -o create,nosymfollow
    echo data >"$VOLUME/file"
    ln -s file "$VOLUME/link"
    assert_refused 'Too many levels' cat "$VOLUME/link"
    raifctl unmount "$VOLUME"
}

mount_for_all() {
    { own_branches d1 d2 && rule default 1; } >"$RAIFTAB"
    mount_own_volume -o create,allow_other
    sample_bytes 20M >"$VOLUME/file"
}

# A user's server can answer anything, so root's programs must not be sent there unawares.
root_binds_no_mount_of_a_users() {
    echo user_allow_other >/etc/fuse.conf
    for_owner mount_for_all
    RAIFTAB=/home/$OWNER/raiftab assert_refused '' mount_volume
    assert_equal "the type of root's mount" "$(volume_type)" ''
    assert_sample /home/$OWNER/volume/file 20M
    as_owner raifctl unmount /home/$OWNER/volume
}

write_own_file() {
    new_own_volume 5 d1 d2 d3
    sample_bytes 20M >"$VOLUME/file"
}

# That is what happens when the machine shuts down.
roots_unmount_waits_for_the_server() {
    for_owner write_own_file
    umount /home/$OWNER/volume
    reattach_disks
    as_owner mount_own_volume
    as_owner assert_sample /home/$OWNER/volume/file 20M
    as_owner raifctl unmount /home/$OWNER/volume
}

owner_is_told_to_chown() {
    assert_refused 'sudo chown -R' raifctl mount "$RAIFTAB" "$VOLUME"
    assert_refused 'sudo chown -R' raifctl fsck "$RAIFTAB"
}

owner_has_both_files() {
    raifctl fsck "$RAIFTAB"
    mount_own_volume
    assert_sample "$VOLUME/file" 20M
    assert_sample "$VOLUME/roots" 1M 1
    assert_health healthy
    raifctl unmount "$VOLUME"
}

root_has_had_the_volume() {
    for_owner write_own_file
    as_owner raifctl unmount /home/$OWNER/volume
    RAIFTAB=/home/$OWNER/raiftab mount_volume
    sample_bytes 1M 1 >$VOLUME/roots
    unmount_volume
    as_owner owner_is_told_to_chown
    chown -R $OWNER /branch/d?/own
    as_owner owner_has_both_files
}

users_cannot_change_a_mount_of_roots() {
    local command before
    new_volume_from < <(branches d1 d2 d3 && rule mirror 1 'files .c' && rule default 5)
    chmod 1777 $VOLUME
    as_user sh -c "echo mine >$VOLUME/mine"
    chown 1000 /branch/d4
    raifctl pause $VOLUME scrub
    raifctl scrub --no-wait $VOLUME
    before=$(raifctl events $VOLUME)
    for command in pause resume scrub apply rebalance reload upgrade cancel import 'limit 1M' 'drain d1' \
        'replace d1 /branch/d4' 'offer /branch/d4' 'events --acknowledge'; do
        read -ra command <<<"$command"
        assert_refused 'needs root' as_user raifctl "${command[0]}" $VOLUME "${command[@]:1}"
    done
    assert_refused 'needs root' as_user raifctl set $VOLUME/mine mirror
    assert_refused '' as_user raifctl unmount $VOLUME
    assert_refused '' as_user mount -o remount,ro $VOLUME
    assert_same_lines "the events" "$(raifctl events $VOLUME)" "$before"
    assert_equal "what the user's status says" "$(as_user raifctl status --json $VOLUME | jq -c '[.health, .read_only]')" \
        '["healthy",false]'
}

check "init, lint, adopt, mount and apply" for_owner first_steps
check "the commands that look" as_owner commands_that_look
check "the commands for jobs and files" as_owner commands_for_jobs
check "the commands that change disks" as_owner commands_for_disks
check "fsck, extract and a mount without a branch" as_owner offline_commands
check "half of a pair mounts with the user's own vote" for_owner pair_mounts_with_the_users_vote
check "a volume mounts in a user namespace" for_owner in_own_namespace
check "another user cannot enter or change the mount" others_stay_out
check "nosymfollow holds" for_owner links_are_not_followed
check "root's mount is not bound to a user's server" root_binds_no_mount_of_a_users
check "root's umount waits for a user's server" roots_unmount_waits_for_the_server
check "after root has had the volume, its owner is told to chown" root_has_had_the_volume
check "a user cannot change a mount of root's" users_cannot_change_a_mount_of_roots
finish
